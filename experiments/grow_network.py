"""Make the first parameters of a LearnedSolver from those of a trained one with fewer parts."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch.nn.functional import pad

import rlrp_torch as rl
from rlrp_torch.files.text import read_yaml
from rlrp_torch.unrolled.network import LearnedSolver


def grown(
    trained: LearnedSolver, stages: Sequence[int] | None = None, **settings: Any
) -> LearnedSolver:
    """Stage i starts as stage `stages[i]` of `trained`, and gives no weight to any new input."""
    network = LearnedSolver(**settings)
    stages = range(trained.stages) if stages is None else stages
    if len(stages) != network.stages or not all(0 <= stage < trained.stages for stage in stages):
        raise ValueError(f"need {network.stages} stages from 0 to {trained.stages - 1}")
    old = dict(trained.named_parameters())
    for name, new in network.named_parameters():
        part, index, *rest = name.split(".")
        source = ".".join([part, str(stages[int(index)]), *rest]) if index.isdigit() else name
        start = old.get(source, torch.zeros_like(new))
        new.data = pad(start.detach(), (0, new.shape[-1] - start.shape[-1])).clone()
    return network


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("trained", type=Path, help="the model file to start from")
    flags.add_argument("config", type=Path, help="the training config of the grown network")
    flags.add_argument("output", type=Path, help="the model file to write")
    flags.add_argument("--stages", type=int, nargs="+", help="the source of each, if they differ")
    options = flags.parse_args(argv)
    trained = rl.load_model(options.trained)
    if not isinstance(trained, LearnedSolver):
        flags.error(f"{options.trained} holds no LearnedSolver")
    settings = read_yaml(options.config)["model"]["method"]["init_args"]
    rl.save_model(grown(trained, options.stages, **settings), options.output)


if __name__ == "__main__":
    main()
