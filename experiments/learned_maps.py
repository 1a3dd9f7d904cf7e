"""Score the network of configs/maps.yaml on the blends, and draw the maps that it has learned."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib import colormaps
from torch import Tensor

import rlrp_torch as rl
from experiments import datasets, real_cases
from manual.gallery import mural
from rlrp_torch.figures import panels, save_figure
from rlrp_torch.metrics import part_psnr

STORED = Path(__file__).parent / "results" / "maps.safetensors"


def scores(network: Any, data: Path | None) -> tuple[float, float]:
    """The cartoons' mean PSNR on the clean blends and on the noisy ones."""
    found = [
        [
            part_psnr(cartoon, network(seen).cartoon).item()
            for seen in (image, datasets.noisy(image, seed=seed))
        ]
        for seed, (image, cartoon) in enumerate(real_cases.blends(data).values())
    ]
    clean, noisy = torch.tensor(found).mean(0).tolist()
    return clean, noisy


def maps_of(network: Any, image: Tensor) -> dict[str, Tensor]:
    """The image, maps of three layers and the cartoon, by their titles."""
    logs: list[Tensor] = []
    hooks = [
        predictor.register_forward_hook(lambda _, __, answer: logs.append(answer[0][0]))
        for predictor in network.predictors
    ]
    cartoon = network(image).cartoon
    for hook in hooks:
        hook.remove()
    middle, last = len(logs) // 2, len(logs) - 1
    row = {f"τ, layer {layer + 1}": _coloured(logs[layer][0]) for layer in (0, middle, last)}
    row[f"c, layer {middle + 1}"] = _coloured(logs[middle][2:].mean(0))
    return {"input": image, **row, "cartoon": cartoon}


def _coloured(logs: Tensor) -> Tensor:
    low, high = logs.quantile(0.01), logs.quantile(0.99)
    return torch.from_numpy(
        colormaps["viridis"](((logs - low) / (high - low)).numpy())[..., :3]
    ).movedim(-1, 0)


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    add = flags.add_argument
    add("--data", type=Path, metavar="DIR", help="see docs/data.md (default: bundled images)")
    add("--model", type=Path, default=STORED, metavar="FILE", help="default: the stored run's")
    add("--picture", type=Path, default=Path("runs/maps.jpg"), metavar="FILE")
    options = flags.parse_args(argv)
    network, image = rl.load_model(options.model), mural("gravel", 0.6)
    print("cartoon PSNR: {:.2f} dB clean, {:.2f} dB noisy".format(*scores(network, options.data)))
    rows = [maps_of(network, seen) for seen in (image, datasets.noisy(image))]
    save_figure(panels(rows), options.picture, overwrite=True)


if __name__ == "__main__":
    main()
