"""Train GAT's prior, so that one gradient step on it removes Gaussian noise from a pair."""

import argparse
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import torch
from tqdm import trange

from experiments.gat_pairs import Pairs
from rlrp_torch._support.checks import check_version
from rlrp_torch.baselines.gat import GAT
from rlrp_torch.baselines.joint_prior import JointPrior
from rlrp_torch.files.configs import read_yaml
from rlrp_torch.files.models import save_model

CONFIG = Path(__file__).parent / "configs" / "gat.yaml"
CONFIG_VERSION = 1


@dataclass(frozen=True)
class Recipe:
    """The settings of a run. configs/gat.yaml holds those of the shipped weights."""

    seed: int
    steps: int
    batch_size: int
    size: int
    largest_noise: float
    learning_rate: float

    @classmethod
    def read(cls, path: Path) -> "Recipe":
        settings = read_yaml(path)
        check_version(path, settings.pop("version", CONFIG_VERSION), CONFIG_VERSION)
        if wrong := settings.keys() ^ {field.name for field in fields(cls)}:
            raise ValueError(f"{path}: unknown or missing keys: {', '.join(sorted(wrong))}")
        return cls(**settings)


def train(recipe: Recipe) -> JointPrior:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(recipe.seed)
        prior = JointPrior()
    pairs = Pairs(recipe.batch_size, recipe.size, torch.Generator().manual_seed(recipe.seed))
    optimizer = torch.optim.Adam(prior.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, recipe.learning_rate, total_steps=recipe.steps, pct_start=0.05
    )
    for _ in (progress := trange(recipe.steps, mininterval=5)):
        clean = pairs.draw()
        noise = torch.randn(clean.shape, generator=pairs.generator)
        noise *= pairs.uniform(0, recipe.largest_noise)
        with torch.autocast("cpu", torch.bfloat16):
            step = prior.gradient(clean + noise)
        loss = (step - noise).square().mean()
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(prior.parameters(), 0.01, error_if_nonfinite=True)
        optimizer.step()
        schedule.step()
        progress.set_postfix(error=loss.item() ** 0.5, refresh=False)
    return prior


def save(prior: JointPrior, recipe: Recipe, path: Path) -> None:
    method = GAT(pretrained=False)
    method.prior = prior
    save_model(method, path, config=asdict(recipe), half=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", type=Path, default=CONFIG)
    parser.add_argument("--output", type=Path, required=True, help="the model file to write")
    arguments = parser.parse_args(argv)
    if arguments.output.exists():
        parser.error(f"{arguments.output} exists")
    try:
        recipe = Recipe.read(arguments.config)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    save(train(recipe), recipe, arguments.output)


if __name__ == "__main__":
    main()
