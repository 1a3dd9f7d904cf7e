"""Write the cartoons of the training photographs, to serve beside drawings as `--data.drawings`.

A network that has seen only flat drawings takes the shading of a face for texture.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch

import rlrp_torch as rl
from experiments import datasets

_FOLDERS = ("train/grey", "train/colour", "free/photographs")


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("model", type=Path, help="the model file that splits them")
    flags.add_argument("output", type=Path, help="the folder to write")
    flags.add_argument("--data", type=Path, default=Path("data"), help="see docs/data.md")
    options = flags.parse_args(argv)
    model = rl.load_model(options.model)
    for folder in _FOLDERS:
        for index, name in enumerate(datasets.listing(options.data, folder), start=1):
            # Every tenth file is held out, and buildings have no soft shading.
            if index % 10 and "urban" not in name:
                with torch.no_grad():
                    cartoon = model(rl.read_image(options.data / name)[:3]).cartoon
                rl.write_image(options.output / Path(name).with_suffix(".png"), cartoon)


if __name__ == "__main__":
    main()
