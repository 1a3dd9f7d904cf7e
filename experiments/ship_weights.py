"""Write the `WeightNetwork` of a trained `UnrolledAutomatic` alone, as the package ships it."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import rlrp_torch as rl
from rlrp_torch.files.models import StoredModel


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("trained", type=Path, help="a checkpoint or a model file")
    flags.add_argument("output", type=Path, help="it is replaced")
    options = flags.parse_args(argv)
    solver = rl.load_model(options.trained)
    if not isinstance(solver, rl.UnrolledAutomatic):
        flags.error(f"{options.trained} holds no UnrolledAutomatic")
    config = StoredModel.read(options.trained).header["config"]
    rl.save_model(solver.network, options.output, config=config, half=True, overwrite=True)


if __name__ == "__main__":
    main()
