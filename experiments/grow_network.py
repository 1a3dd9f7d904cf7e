"""Make the first weights of a deeper LearnedSolver by repeating the stages of a trained one."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch.nn.functional import pad

import rlrp_torch as rl
from rlrp_torch.files.text import read_yaml
from rlrp_torch.unrolled.network import LearnedSolver


def grown(trained: LearnedSolver, stages: Sequence[int], **settings: Any) -> LearnedSolver:
    """Stage i starts as stage `stages[i]` of `trained`, and gives no weight to any new input."""
    network = LearnedSolver(**settings)
    if len(stages) != network.stages or not all(0 <= stage < trained.stages for stage in stages):
        raise ValueError(f"need {network.stages} stages from 0 to {trained.stages - 1}")
    old, weights = trained.state_dict(), {}
    for name, new in network.state_dict().items():
        part, index, rest = name.split(".", 2)
        weight = old[f"{part}.{stages[int(index)]}.{rest}" if index.isdigit() else name]
        weights[name] = pad(weight, (0, new.shape[-1] - weight.shape[-1]))
    network.load_state_dict(weights)
    return network


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("trained", type=Path, help="the model file to start from")
    flags.add_argument("config", type=Path, help="the training config of the deeper network")
    flags.add_argument("output", type=Path, help="the model file to write")
    flags.add_argument("--stages", type=int, nargs="+", required=True, help="the source of each")
    options = flags.parse_args(argv)
    trained = rl.load_model(options.trained)
    if not isinstance(trained, LearnedSolver):
        flags.error(f"{options.trained} holds no LearnedSolver")
    settings = read_yaml(options.config)["model"]["method"]["init_args"]
    rl.save_model(grown(trained, options.stages, **settings), options.output)


if __name__ == "__main__":
    main()
