"""Train a CartoonRefiner on what a trained solver makes of synthetic scenes.

The solver costs far more than the refiner, so its results are computed once and kept in --work,
as are the weights so far. The same command resumes.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import trange

import rlrp_torch as rl
from rlrp_torch.atomic import atomic_path
from rlrp_torch.data.dice import Dice
from rlrp_torch.data.text import read_yaml
from rlrp_torch.solvers.noise_level import estimate_noise
from rlrp_torch.training import TrainingData
from rlrp_torch.training.batches import turned
from rlrp_torch.training.losses import LOSSES
from rlrp_torch.training.schedule import rate_share
from rlrp_torch.training.soap import SOAP
from rlrp_torch.unrolled.network import LearnedSolver
from rlrp_torch.unrolled.network.observation import Observation
from rlrp_torch.unrolled.network.refiner import CartoonRefiner, removed_noise

CONFIG = Path(__file__).parent / "configs" / "pretrained-refiner.yaml"
_WARMUP, _SAVE_EVERY = 100, 1000
# Either part may hold a constant, but a little of its error keeps the texture's mean near zero.
_FORGIVEN_MEAN = 0.7


class Example(NamedTuple):
    images: Tensor
    """(3, C, H, W) in the solver's units: its restored image, its cartoon and the true cartoon."""
    removed: Tensor
    unit: Tensor


@torch.no_grad()
def solved_scenes(solver: LearnedSolver, config: dict[str, Any]) -> list[Example]:
    data = TrainingData(**config["data"], batch_size=1, validation_batches=1)
    data.setup()
    examples = []
    for index in trange(config["examples"], desc="solving", mininterval=5):
        observed, operator, _, truth, _ = data.training[index]
        noise = estimate_noise(observed, operator)
        with torch.autocast("cpu", torch.bfloat16):
            seen = Observation(observed, operator, noise, colour=observed.shape[1] == 3)
            restored, cartoon = solver.estimate(seen)
        images = torch.cat([restored, cartoon, truth / seen.unit])
        centred = (images - restored.mean()).half()
        if centred.isfinite().all():
            examples.append(Example(centred, removed_noise(seen, restored), seen.unit))
    return examples


def batch_loss(refiner: CartoonRefiner, examples: list[Example], crop: int, dice: Dice) -> Tensor:
    def window(images: Tensor) -> Tensor:
        top, left = (dice.integer(0, side - crop) for side in images.shape[-2:])
        return turned(images[..., top : top + crop, left : left + crop].float(), dice)

    images, removed, units = zip(*examples, strict=True)
    restored, cartoon, truth = torch.stack([window(each) for each in images], 1)
    with torch.autocast("cpu", torch.bfloat16):
        error = refiner(restored, cartoon, torch.cat(removed), truth.shape[1] == 3) - truth
    error = error - _FORGIVEN_MEAN * error.mean((2, 3), keepdim=True)
    return LOSSES["snr"](error * torch.cat(units)).mean()


def train(examples: list[Example], config: dict[str, Any], progress: Path) -> CartoonRefiner:
    torch.manual_seed(0)
    refiner, first = CartoonRefiner(), 0
    optimizer = SOAP(refiner.parameters(), betas=(0.93, 0.99), weight_decay=0.02, refresh=30)
    if progress.exists():
        first, weights, moments = torch.load(progress)
        refiner.load_state_dict(weights)
        optimizer.load_state_dict(moments)
    by_channels = {c: [each for each in examples if each.images.shape[1] == c] for c in (1, 3)}
    for step in trange(first, config["steps"], desc="training", mininterval=5):
        dice = Dice(torch.manual_seed(step))
        alike = by_channels[dice.choice(examples).images.shape[1]]
        batch = [dice.choice(alike) for _ in range(config["batch_size"])]
        optimizer.zero_grad()
        batch_loss(refiner, batch, config["crop"], dice).backward()
        torch.nn.utils.clip_grad_norm_(refiner.parameters(), 1.0, error_if_nonfinite=True)
        share = rate_share(step, step / config["steps"], min(_WARMUP, config["steps"] // 10))
        optimizer.param_groups[0]["lr"] = config["learning_rate"] * share
        optimizer.step()
        if (step + 1) % _SAVE_EVERY == 0:
            _keep((step + 1, refiner.state_dict(), optimizer.state_dict()), progress)
    return refiner


def _keep(content: object, path: Path) -> None:
    with atomic_path(path, overwrite=True) as temporary:
        torch.save(content, temporary)


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("solver", type=Path, help="the model file of a trained LearnedSolver")
    flags.add_argument("--config", type=Path, default=CONFIG)
    flags.add_argument("--work", type=Path, default=Path("runs/refiner"), metavar="DIR")
    options = flags.parse_args(argv)
    config, solver = read_yaml(options.config), rl.load_model(options.solver)
    if not isinstance(solver, LearnedSolver):
        flags.error(f"{options.solver} holds no LearnedSolver")
    options.work.mkdir(parents=True, exist_ok=True)
    solved = options.work / "examples.pt"
    if not solved.exists():
        _keep([tuple(example) for example in solved_scenes(solver, config)], solved)
    examples = [Example(*example) for example in torch.load(solved)]
    refiner = train(examples, config, options.work / "progress.pt")
    rl.save_model(refiner, options.work / "model.safetensors", config=config, overwrite=True)


if __name__ == "__main__":
    main()
