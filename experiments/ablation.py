"""What each part of the shipped network gives: equal short runs, each without one part.

Every run takes experiments/configs/general-solver.yaml for the same number of steps, and so sees
the same batches. All are scored on held-out training images and on new synthetic scenes.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch

import rlrp_torch as rl
from experiments import datasets
from rlrp_torch.cli import train
from rlrp_torch.comparison.formats import Table
from rlrp_torch.comparison.report import replace_file
from rlrp_torch.metrics import part_psnr
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.simulation.scenes import synthetic_scene

CONFIG = Path(__file__).parent / "configs" / "general-solver.yaml"
_WINDOWS = "--model.method.init_args.windows"
_FIXED_WEIGHTS = '{"*.influence.*": 0, "*.summary.*": 0}'
VARIANTS = {
    "whole": ("The whole design", []),
    "no-shrinkage": ("No spectral shrinkage", [f"{_WINDOWS}=[0, 0, 0]"]),
    "no-influence": ("Data steps left untrained", [f"--model.rate_factors={_FIXED_WEIGHTS}"]),
    "one-stage": ("One stage, not three", [f"{_WINDOWS}=[32]"]),
    "adam": ("Adam, not SOAP", ["--model.optimizer=torch.optim.Adam"]),
}
RESTORATIONS = {
    "Student-t 0.1": "student-t:0.1",
    "Salt and pepper": "salt-and-pepper:0.2",
    "60 % missing": "student-t:0.1,keep=0.4",
    "4 × 4 blur": "student-t:0.01,blur=mean:4",
}


def trained(variant: str, options: argparse.Namespace) -> torch.nn.Module:
    folder = options.runs / variant
    if not (folder / "model.safetensors").exists():
        settings = {
            "config": CONFIG,
            "output": folder,
            "trainer.max_steps": options.steps,
            "trainer.limit_val_batches": 0,
            "model.warmup": options.steps // 8,
            "data.scene_pool": options.steps,
            "data.validation_crop": 32,
            "data.images": f"[{options.data}/train/grey, 6*{options.data}/train/colour]",
        }
        if options.data is None:
            settings |= {"data.images": "null", "data.scenes": 1, "data.batch_size": 1}
        train.main([f"--{key}={value}" for key, value in settings.items()] + VARIANTS[variant][1])
    return rl.load_model(folder / "model.safetensors")


@torch.no_grad()
def scores(network: torch.nn.Module, data: Path | None) -> list[float]:
    clean = torch.stack(list(datasets.tuning_images(data, count=10).values()))
    restored = [
        network(*Degradation.parse(text)(clean, 0)).restored for text in RESTORATIONS.values()
    ]
    generator = torch.Generator().manual_seed(0)
    scenes = [synthetic_scene(clean.shape[-1], generator=generator, textured=True) for _ in clean]
    image, cartoon, _ = map(torch.stack, zip(*scenes, strict=True))
    decibels = [rl.snr(clean, each) for each in restored]
    return [each.mean().item() for each in (*decibels, part_psnr(cartoon, network(image).cartoon))]


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    add = flags.add_argument
    add("--data", type=Path, metavar="DIR", help="see docs/data.md (default: scenes alone)")
    add("--runs", type=Path, default=Path("runs/ablation"), metavar="DIR", help="finished are kept")
    add("--output", type=Path, default=Path("runs/ablation/ablation.md"), metavar="FILE")
    add("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    add("--steps", type=int, default=300)
    options = flags.parse_args(argv)
    rows = []
    for variant in options.variants:
        measured = scores(trained(variant, options), options.data)
        rows.append([VARIANTS[variant][0], *(f"{score:.2f}" for score in measured)])
    columns = ["Variant", *RESTORATIONS, "Cartoon PSNR"]
    title = f"SNR in dB after {options.steps} steps"
    text = Table(title, columns, rows, range(1, len(columns))).markdown()
    replace_file(options.output, text)
    print(text)


if __name__ == "__main__":
    main()
