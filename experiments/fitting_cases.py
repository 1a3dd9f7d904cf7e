"""The tuning cases on which `fit_weights` scores a set of constants. Each is drawn from a seed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from experiments import datasets, real_cases
from experiments.noise_examples import Sources
from rlrp_torch.operators import Identity, Operator
from rlrp_torch.simulation.blends import detail, random_view
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.simulation.dice import Dice

_SIDES = (64, 96, 96, 128, 128, 128, 192, 256)
# A clean image counts as whole from about 50 dB.
_LEAST_ERROR = 1e-5
_USUAL_NOISES = (
    "student-t:0.1",
    "student-t:0.1",
    "student-t:0.02..0.25",
    "cauchy:0.01..0.2",
    "salt-pepper:0.01..0.3",
    "gaussian:0.03..0.15,clip=no",
    "gaussian:0.005..0.1",
    "student-t:0.1..0.25",
    "student-t:0.02..0.1,resize=1.2..2",
)
_OPERATORS = (
    "keep=0.3..0.9",
    "mask=scratches",
    "blur=mean:4",
    "blur=gaussian:0.8..2",
    "down=2",
    "keep=0.4",
    "blur=motion:5..15:0..180",
    "blur=mean:2..5,keep=0.5..0.9",
)


@dataclass
class Case:
    """One image (1, C, H, W), its clean version and, if that is to be scored, its true cartoon."""

    observed: Tensor
    clean: Tensor
    operator: Operator = field(default_factory=Identity)
    cartoon: Tensor | None = None
    cartoon_weight: float = 0.0
    """How much a decibel of the cartoon counts, beside one of the restored image."""
    options: dict[str, Any] = field(default_factory=dict)


def score(case: Case, restored: Tensor, cartoon: Tensor) -> Tensor:
    """In decibels."""
    found = -10 * ((restored - case.clean).square().mean() + _LEAST_ERROR).log10()
    if case.cartoon is None:
        return found
    return found - 10 * case.cartoon_weight * (cartoon - case.cartoon).var((2, 3)).mean().log10()


class Cases:
    """Free images under simulated degradations, and the camera shots that are kept for tuning."""

    def __init__(self, data: Path | None) -> None:
        self.sources = Sources.read(data)
        self.shots = [*real_cases.camera_shots(data, tuning=True, whole=True).values()]
        self.sides = _SIDES if data else (datasets.QUICK_SIZE,)
        self.kinds: dict[str, tuple[int, Callable[[Dice], Case]]] = {
            "random": (6, self.random),
            "usual": (11, self.usual),
            "strong": (3, self.strong),
            "specks": (2, self.specks),
            "bordered": (2, self.bordered),
            "bands": (1, self.bands),
            "clean": (3, self.clean),
            "camera": (3, self.camera),
            "split": (5, self.split),
            "operator": (5, self.operator),
            "options": (3, self.options),
            "gaussian": (0, self.gaussian),
            "outlines": (0, partial(self.split, side=min(160, max(self.sides)), colour=0.8)),
            "clean split": (0, partial(self.split, side=max(self.sides), colour=0, noisy=0)),
        }

    def draw(self, seed: int, kind: str | None = None) -> Case:
        dice = Dice(torch.default_generator.manual_seed(seed))  # The libraries draw from it too.
        weighted = [name for name, (count, _) in self.kinds.items() for _ in range(count)]
        return self.kinds[kind or dice.choice(weighted)][1](dice)

    def random(self, dice: Dice) -> Case:
        side, channels = dice.choice(self.sides), 1 if dice.chance(0.85) else 3
        return _degraded(self.sources.subject(side, channels, dice), "noise=random", dice)

    def usual(self, dice: Dice) -> Case:
        return _degraded(self._photograph(dice), dice.choice(_USUAL_NOISES), dice)

    def gaussian(self, dice: Dice) -> Case:
        return _degraded(self._photograph(dice), "gaussian:0.02..0.12", dice)

    def strong(self, dice: Dice) -> Case:
        """Noise about as large as the picture's contrast: speckle, a few photons, or Gaussian."""
        clean = dice.uniform(0, 0.15) + dice.uniform(0.3, 0.8) * self._photograph(dice, largest=128)
        if dice.chance(0.4):
            noise = dice.choice(("poisson:0.15..0.6", "gaussian:0.1..0.35"))
            return _degraded(clean, f"{noise},clip=no", dice)
        looks = torch.full_like(clean, dice.choice((1, 1, dice.log_uniform(1, 8))))
        return Case((clean * torch.distributions.Gamma(looks, looks).sample())[None], clean[None])

    def specks(self, dice: Dice) -> Case:
        """A few black and white specks, of one pixel or four, on a clean photograph."""
        clean, side = self._photograph(dice, largest=128)[None], dice.choice((1, 2, 2))
        cells = dice.rand(1, 1, *(length // side for length in clean.shape[2:]))
        draw = interpolate(cells, clean.shape[2:]) / dice.log_uniform(0.003, 0.05)
        return Case(torch.where(draw < 1, draw.round(), clean), clean)

    def bordered(self, dice: Dice) -> Case:
        """A wide black or white border, which changes the image's range and not its noise."""
        noise = dice.choice(("gaussian:0.02..0.1", "gaussian:0.02..0.1", "student-t:0.03..0.12"))
        case = _degraded(0.1 + 0.8 * self._photograph(dice, largest=128), noise, dice)
        margins, fill = [dice.integer(4, 40) for _ in range(4)], dice.choice((0, 0, 1))
        return Case(pad(case.observed, margins, value=fill), pad(case.clean, margins, value=fill))

    def bands(self, dice: Dice) -> Case:
        """Many mixtures of a picture's colours, coupled."""
        colours = self.sources.subject(datasets.QUICK_SIZE, 3, dice)
        mixtures = (2 * dice.randn(dice.integer(8, 64), 3)).softmax(1)
        noise = dice.choice(("gaussian:0.02..0.1,clip=no", "student-t:0.03..0.12"))
        case = _degraded(torch.tensordot(mixtures, colours, 1), noise, dice)
        case.options = {"colour": "coupled"}
        return case

    def clean(self, dice: Dice) -> Case:
        """A material, whose own grain is the likeliest to be taken for noise."""
        return _degraded(self._photograph(dice, largest=96, cloth=True), "none", dice)

    def camera(self, dice: Dice) -> Case:
        pair, side = torch.stack(dice.choice(self.shots)), min(128, max(self.sides))
        top, left = (dice.integer(0, length - side) for length in pair.shape[-2:])
        mean, shot = pair[:, None, :, top : top + side, left : left + side]
        return Case(shot, mean)

    def split(
        self, dice: Dice, side: int | None = None, colour: float = 0.15, noisy: float = 0.625
    ) -> Case:
        """A drawing on a material, with these chances of colour and of noise."""
        side = side or dice.choice(self.sides[len(self.sides) // 3 :])
        drawing = self.sources.drawings.draw()
        drawing = random_view(drawing, side, 1, dice, upright=1, beyond="zeros")
        cartoon = 0.15 + 0.65 * (drawing[:3] + (1 - drawing[3:]) * dice.rand(3, 1, 1))
        cartoon = cartoon if dice.chance(colour) else cartoon[:1]
        zoom, material = dice.log_uniform(0.9, 2), self.sources.materials.draw().mean(0, True)
        material = random_view(material, side, zoom, dice, upright=0.7, beyond="reflection")
        grain = detail(material, 10)
        grain = dice.uniform(0.04, 0.11) * grain / grain.std().clamp_min(0.01)
        clean = (cartoon + (1 if dice.chance(0.5) else 2 * cartoon) * grain).clamp(0, 1)
        noises = ("student-t:0.05..0.15",) * 4 + ("gaussian:0.005..0.08",)
        noise = dice.choice(noises) if dice.chance(noisy) else "none"
        case = _degraded(clean, noise, dice)
        # Under noise the ratio of the weights also decides the restoration, which comes first.
        case.cartoon, case.cartoon_weight = cartoon[None], 1.5 if noise == "none" else 0.9
        return case

    def operator(self, dice: Dice) -> Case:
        noises = ("student-t:0.01", "student-t:0.01..0.12", "gaussian:0.003..0.05", "noise=random")
        recipe = f"{dice.choice(noises)},{dice.choice(_OPERATORS)}"
        return _degraded(self._photograph(dice, largest=128), recipe, dice)

    def options(self, dice: Dice) -> Case:
        """The terms that are not the default."""
        patches, cauchy = {"prior": "patches"}, {"loss": "cauchy"}
        options = dice.choice((patches, cauchy, patches | cauchy, *({"colour": "coupled"},) * 2))
        recipe = dice.choice(_USUAL_NOISES)
        if "colour" in options:
            bands = dice.choice((2, 3, 3, 3, 8, 24))
            clean = self.sources.subject(min(64 if bands > 3 else 96, max(self.sides)), bands, dice)
            recipe = dice.choice((recipe, "noise=random"))
        else:
            clean = self._photograph(dice, largest=96)[:1]
            recipe += dice.choice(("", "", "", ",keep=0.4", ",blur=mean:4"))
        case = _degraded(clean, recipe, dice)
        case.options = options
        return case

    def _photograph(self, dice: Dice, largest: int = 256, cloth: bool = False) -> Tensor:
        """Mostly grey. Some are enlarged, since these photographs were reduced, and some cloth."""
        side, cloth = min(dice.choice(self.sides), largest), cloth or dice.chance(0.35)
        picture = self.sources.materials.draw() if cloth else self.sources.photograph()
        zoom = dice.choice((1, 1, dice.uniform(1, 2)))
        picture = random_view(picture, side, zoom, dice, upright=1, beyond="reflection")
        if cloth:
            picture = 0.5 + dice.uniform(0.1, 0.25) * (picture - picture.mean()) / picture.std()
        return (picture if dice.chance(0.1) else picture.mean(0, keepdim=True)).clamp(0, 1)


def _degraded(clean: Tensor, recipe: str, dice: Dice) -> Case:
    observed, operator = Degradation.parse(recipe)(clean[None], generator=dice.generator)
    return Case(observed, clean[None], operator)
