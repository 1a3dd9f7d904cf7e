"""The tuning cases on which `fit_weights` scores a set of constants."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import rlrp_torch as rl
from experiments import datasets, real_cases
from rlrp_torch.metrics import part_psnr
from rlrp_torch.operators import Identity, Operator
from rlrp_torch.simulation.crop import centre
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.solvers.constants import Constants

_CAMERA_SIDE = 160
# Past this PSNR in dB a clean image counts as whole.
_WHOLE = 50.0


@dataclass
class Case:
    """A batch, and its true image or, with `split`, its true cartoon."""

    observed: Tensor
    truth: Tensor
    operator: Operator = field(default_factory=Identity)
    split: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    noise: rl.Noise | None = None

    def score(self, constants: Constants) -> float:
        method = rl.Automatic(**self.options)
        method.constants = constants
        self.noise = self.noise or rl.estimate_noise(self.observed, self.operator)
        parts = method(self.observed, self.operator, noise=self.noise)
        if self.split:
            return float(part_psnr(self.truth, parts.cartoon).mean())
        return float(rl.psnr(self.truth, parts.restored).clamp_max(_WHOLE).mean())


def heavy_tails(data: Path | None) -> list[Case]:
    noises = "student-t:0.03", "student-t:0.1", "student-t:0.2", "cauchy:0.1", "salt-pepper:0.2"
    return _degraded(data, *noises)


def light_tails(data: Path | None) -> list[Case]:
    noises = (
        "gaussian:0.01",
        "gaussian:0.03",
        "gaussian:0.06,vary=8",
        "gaussian:0.1",
        "student-t:0.05,resize=1.5",
    )
    return [*_degraded(data, *noises), *2 * _camera(data)]


def clean_split(data: Path | None) -> list[Case]:
    images, cartoons = _blends(data)
    return [Case(images, cartoons, split=True), *_degraded(data, "none", "gaussian:0.01")]


def local_prior(data: Path | None) -> list[Case]:
    options = [{"prior": "patches"}, {"prior": "patches", "loss": "cauchy"}, {"loss": "cauchy"}]
    degradations = "student-t:0.1", "student-t:0.01,blur=mean:4"
    return [case for each in options for case in _degraded(data, *degradations, **each)]


def operators(data: Path | None) -> list[Case]:
    degradations = "keep=0.4", "blur=mean:4", "down=2"
    return _degraded(data, *(f"student-t:{s},{each}" for each in degradations for s in (0.01, 0.1)))


def edges(data: Path | None) -> list[Case]:
    images, cartoons = _blends(data)
    seen = images, datasets.noisy(images)
    return [Case(each, cartoons, split=True, options={"edges": True}) for each in seen]


def _degraded(data: Path | None, *degradations: str, **options: Any) -> list[Case]:
    clean = torch.stack([*datasets.tuning_images(data, 10).values()])
    seen = (Degradation.parse(text)(clean, seed=0) for text in degradations)
    return [Case(observed, clean, operator, options=options) for observed, operator in seen]


def _camera(data: Path | None) -> list[Case]:
    """The noise is estimated on whole images, and only their middles are solved."""
    pairs = real_cases.camera_shots(data, tuning=True, whole=True).values()
    means, shots = map(torch.stack, zip(*pairs, strict=True))
    noise = rl.estimate_noise(shots).reframed(lambda level: centre(level, _CAMERA_SIDE))
    return [Case(centre(shots, _CAMERA_SIDE), centre(means, _CAMERA_SIDE), noise=noise)]


def _blends(data: Path | None) -> tuple[Tensor, Tensor]:
    images, cartoons = zip(*real_cases.blends(data, tuning=True).values(), strict=True)
    return torch.stack(images), torch.stack(cartoons)
