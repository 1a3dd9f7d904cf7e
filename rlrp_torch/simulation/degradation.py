"""A recipe for an observation: blur, downsampling, noise, clipping, JPEG and missing pixels."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from rlrp_torch._support.amounts import Amount, amount_text, bounds, draw, parse_amount
from rlrp_torch._support.checks import check_choice
from rlrp_torch.files.images import read_mask
from rlrp_torch.files.kernels import blur_kernel
from rlrp_torch.noise.kinds import add_noise, as_generator, check_noise, noise_kind
from rlrp_torch.noise.shaping import level_map, resized_noise, shared_noise
from rlrp_torch.operators import Blur, Compose, Downsample, Identity, Mask, Operator
from rlrp_torch.operators.blur import BLUR_BOUNDARIES
from rlrp_torch.operators.kernels import is_kernel_name, named_kernel, parse_kernel_name
from rlrp_torch.operators.mistakes import check_kernel
from rlrp_torch.simulation.dice import Dice
from rlrp_torch.simulation.jpeg import through_jpeg
from rlrp_torch.simulation.random_noise import LEVELS, random_noise
from rlrp_torch.simulation.random_operators import BLURRED, MASKED, random_kernel, random_mask
from rlrp_torch.simulation.scratches import scratch_mask

_TRUTH = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
# The least and the greatest value of an amount, and the value at which it does nothing.
_LIMITS = {
    "vary": (1, math.inf, 1),
    "resize": (1, math.inf, 1),
    "shared": (0, 1, 0),
    "jpeg": (1, 100, None),
    "down": (1, math.inf, 1),
}
RANDOM = "random"
_NAMED = {RANDOM: f"noise={RANDOM},mask={RANDOM},blur={RANDOM}"}
_Given = float | str | Sequence[float]


@dataclass(frozen=True, init=False)
class Degradation:
    """What happens to an image. Call it with an image and a seed for (observed, operator).

    Its text form, for flags and YAML, is a list of NOISE:SCALE and KEY=VALUE items:

        student-t:0.1
        cauchy:0.05,keep=0.4,clip=no
        gaussian:0.01..0.1,blur=motion:5..11:0..180,mask=scratches
        camera:0.02,vary=2,jpeg=60..95,blur=shake:15,down=2

    The recipe "random" is the widest: noise=random,mask=random,blur=random. It draws every property
    of the noise anew for each image, and gives some batches a mask or a blur.

    A range LOW..HIGH is drawn from anew for each image: uniformly, but a noise scale log-uniformly
    unless LOW is 0. The images of a batch share one factor of downsampling.

    Args:
        noise: One of NOISE_KINDS, or "random"; Student-t if only the scale is given.
        scale: The noise's scale; 0.1 if only its kind is given, and 0 if neither is. Random
            noise without a scale draws its own, which may be 0.
        shape: Student-t's degrees of freedom, or the exponent of generalised error noise.
        clip: Clip the noisy image to [0, 1], or to the image's own range where that is wider.
            Random noise is then clipped only at times.
        keep: The share of pixels that random sampling keeps.
        mask: "scratches", "random", or an image file that is white where pixels are known. The
            file is stretched to the image's size.
        blur: A kernel's name, such as "mean:4", "random", a file, or rows such as "1 2; 3 4".
        boundary: The blur's boundary, "reflect", "periodic" or "free".
        vary: The noise's level changes smoothly over the image, its highest this many times its
            lowest.
        resize: The noise is drawn this many times smaller and enlarged, so its grain is coarse.
        shared: The share of the noise's variance that the channels have in common.
        jpeg: Store the noisy image as a JPEG of this quality, from 1 to 100.
        down: Downsample by this whole factor, after the blur.
    """

    noise: str
    scale: Amount
    shape: float | None
    clip: bool
    keep: Amount
    mask: str | None
    blur: str | None
    boundary: str
    vary: Amount = 1.0
    resize: Amount = 1.0
    shared: Amount = 0.0
    jpeg: Amount | None = None
    down: Amount = 1.0

    def __init__(
        self,
        noise: str | None = None,
        scale: _Given | None = None,
        *,
        shape: float | str | None = None,
        clip: bool | str = True,
        keep: _Given = 1.0,
        mask: str | None = None,
        blur: str | None = None,
        boundary: str = "reflect",
        vary: _Given = 1.0,
        resize: _Given = 1.0,
        shared: _Given = 0.0,
        jpeg: _Given | None = None,
        down: _Given = 1.0,
    ) -> None:
        if noise == "none":
            noise, scale = None, 0.0
        if scale is None:
            scale = 0.0 if noise is None else LEVELS if noise == RANDOM else 0.1
        values = {
            "noise": noise if noise == RANDOM else noise_kind(noise or "student-t"),
            "scale": parse_amount(scale, "the noise scale"),
            "shape": None if shape is None else parse_amount(shape, "shape"),
            "clip": _TRUTH.get(str(clip).lower(), clip),
            "keep": parse_amount(keep, "keep"),
            "mask": None if mask is None else str(mask),
            "blur": None if blur is None else str(blur),
            "boundary": boundary,
            "vary": parse_amount(vary, "vary"),
            "resize": parse_amount(resize, "resize"),
            "shared": parse_amount(shared, "shared"),
            "jpeg": None if jpeg is None else parse_amount(jpeg, "jpeg"),
            "down": parse_amount(down, "down"),
        }
        for name, value in values.items():
            object.__setattr__(self, name, value)
        self._check()

    def _check(self) -> None:
        if isinstance(self.shape, tuple):
            raise ValueError("shape must be one number, not a range")
        check_noise(self.noise, bounds(self.scale)[1], self.shape)
        if not isinstance(self.clip, bool):
            raise ValueError(f"clip must be yes or no, got {self.clip!r}")
        low, high = bounds(self.keep)
        if not 0 < low <= high <= 1:
            raise ValueError(f"keep must be above 0 and at most 1, got {amount_text(self.keep)}")
        check_choice("boundary", self.boundary, BLUR_BOUNDARIES)
        if self.blur is not None and is_kernel_name(self.blur):
            parse_kernel_name(self.blur)
        for name, amount in self._extras().items():
            (least, most, _), (low, high) = _LIMITS[name], bounds(amount)
            if not least <= low <= high <= most:
                span = f"from {least} " + ("up" if most == math.inf else f"to {most}")
                raise ValueError(f"{name} must be {span}, got {amount_text(amount)}")
        if any(end % 1 for end in bounds(self.down)):
            raise ValueError(f"down must be a whole number, got {amount_text(self.down)}")
        if self.jpeg is not None and not self.clip:
            raise ValueError("a JPEG holds only values from 0 to 1, so jpeg cannot go with clip=no")
        if self.noise == RANDOM and (drawn := self._extras().keys() & {"vary", "resize", "shared"}):
            raise ValueError(f"random noise draws its own {min(drawn)}, so it takes none")
        if self.noise == "salt-and-pepper" and (self.resize != 1 or self.shared != 0):
            raise ValueError("salt and pepper replaces values, so it takes no resize or shared")

    def _extras(self) -> dict[str, Amount]:
        amounts = {name: getattr(self, name) for name in _LIMITS}
        return {name: amount for name, amount in amounts.items() if amount != _LIMITS[name][2]}

    @property
    def is_noise(self) -> bool:
        """Whether its operator is the identity."""
        return self.blur is None and self.mask is None and self.keep == self.down == 1

    @classmethod
    def parse(cls, recipe: "str | Mapping[str, Any] | Degradation") -> "Degradation":
        """Build one from its text form, or from a mapping of its arguments."""
        if isinstance(recipe, Degradation):
            return recipe
        options = _items(_NAMED.get(recipe.strip(), recipe)) if isinstance(recipe, str) else recipe
        if not isinstance(options, Mapping):
            raise ValueError(f"a degradation is text such as student-t:0.1, not {recipe!r}")
        keys = [field.name for field in fields(cls)]
        for key in options:
            if key not in keys:
                raise ValueError(f"unknown degradation key {key!r}: choose from {', '.join(keys)}")
        return cls(**options)

    def __str__(self) -> str:
        noise = f"{self.noise}:{amount_text(self.scale)}"
        items = {
            f"noise={RANDOM}" if self._draws_level else noise: self.scale != 0,
            f"shape={self.shape}": self.scale != 0 and self.shape is not None,
            "clip=no": not self.clip,
            f"keep={amount_text(self.keep)}": self.keep != 1,
            f"mask={self.mask}": self.mask is not None,
            f"blur={self.blur}": self.blur is not None,
            f"boundary={self.boundary}": self.boundary != "reflect",
        } | {f"{name}={amount_text(amount)}": True for name, amount in self._extras().items()}
        text = ",".join(item for item, applies in items.items() if applies) or "none"
        return next((name for name, named in _NAMED.items() if named == text), text)

    @property
    def _draws_level(self) -> bool:
        return (self.noise, self.scale) == (RANDOM, LEVELS)

    def __call__(
        self,
        image: Tensor,
        seed: int | None = None,
        *,
        generator: torch.Generator | None = None,
        noises: "Sequence[Degradation]" = (),
    ) -> tuple[Tensor, Operator]:
        """Degrade an image, (H, W) or (C, H, W), or each image of a batch independently.

        Hidden pixels are zero in the observation. The operator is an Identity, a Blur, a
        Downsample, a Mask, or a Compose of them. A generator must be on the CPU. `noises`, one for
        each image, lend their noise in place of this recipe's own.
        """
        if not 2 <= image.ndim <= 4:
            raise ValueError(
                f"expected (H, W), (C, H, W) or (N, C, H, W), not {tuple(image.shape)}"
            )
        generator = as_generator(generator, seed)
        observed = image[(None,) * (4 - image.ndim)]
        count, size = len(observed), (image.shape[-2], image.shape[-1])
        stages: list[Operator] = []
        dice = Dice(generator)
        if self.blur is not None and (self.blur != RANDOM or dice.chance(BLURRED)):
            kernel = _kernels(self.blur, count, generator)
            stages.append(Blur(kernel, boundary=self.boundary))
            observed = stages[-1].A(observed)
        if self.down != 1:
            low, high = bounds(self.down)
            factor = int(min(draw((low, high + 1), generator), high))
            stages.append(Downsample(factor, size=size))
            observed = stages[-1].A(observed)
            size = observed.shape[-2], observed.shape[-1]
        if noises:
            pairs = zip(noises, observed.split(1), strict=True)
            observed = torch.cat([recipe._noisy(one, generator) for recipe, one in pairs])
        else:
            observed = self._noisy(observed, generator)
        masked = self.mask is not None and (self.mask != RANDOM or dice.chance(MASKED))
        if masked or self.keep != 1:
            known = torch.stack([self._known(size, generator) for _ in range(count)])
            stages.append(Mask(known[0] if count == 1 else known[:, None]))
            observed = stages[-1].A(observed)
        operator = Compose(*stages) if len(stages) > 1 else stages[0] if stages else Identity()
        return observed.reshape(*image.shape[:-2], *size), operator

    def _noisy(self, images: Tensor, generator: torch.Generator) -> Tensor:
        clean = images
        if self.scale != 0 and self.noise == RANDOM:
            images = torch.stack([self._with_random_noise(x, generator) for x in images])
        elif self.scale != 0 and self._extras().keys() & {"vary", "resize", "shared"}:
            images = torch.cat([self._with_shaped_noise(x, generator) for x in images.split(1)])
        elif self.scale != 0:
            images = self._with_plain_noise(images, generator)
        if self.scale != 0 and self.clip and self.noise != RANDOM:
            # What the image itself reaches was not cut off.
            low, high = clean.amin((1, 2, 3), keepdim=True), clean.amax((1, 2, 3), keepdim=True)
            images = images.clamp(low.where(low < -1e-6, 0), high.where(high > 1 + 1e-6, 1))
        if self.jpeg is None:
            return images
        return torch.stack([through_jpeg(x, round(draw(self.jpeg, generator))) for x in images])

    def _with_random_noise(self, image: Tensor, generator: torch.Generator) -> Tensor:
        level = None if self._draws_level else draw(self.scale, generator, log=True)
        clean = image.detach().float().cpu()
        fits = bool(clean.min() >= -1e-6 and clean.max() <= 1 + 1e-6)
        noisy = random_noise(clean, Dice(generator), level, clip=self.clip and fits).image
        limit = torch.finfo(image.dtype).max
        return noisy.to(image).clamp(-limit, limit)

    def _with_plain_noise(self, images: Tensor, generator: torch.Generator) -> Tensor:
        scales = [draw(self.scale, generator, log=True) for _ in range(len(images))]
        scale: float | Tensor = scales[0]
        if len(set(scales)) > 1:
            scale = torch.tensor(scales, device=images.device).view(-1, 1, 1, 1)
        return add_noise(images, self.noise, scale, shape=self.shape, generator=generator)

    def _with_shaped_noise(self, image: Tensor, generator: torch.Generator) -> Tensor:
        scale = draw(self.scale, generator, log=True)
        vary, resize, shared = (draw(x, generator) for x in (self.vary, self.resize, self.shared))
        clean = image.to(torch.promote_types(image.dtype, torch.float32))
        levels = level_map((image.shape[-2], image.shape[-1]), vary, generator).to(clean)
        noisy = partial(add_noise, kind=self.noise, shape=self.shape, generator=generator)
        if self.noise == "salt-and-pepper":
            result = noisy(clean, scale=(scale * levels).clamp(max=1))
        else:
            source = partial(shared_noise, lambda x: noisy(x, scale=scale) - x, shared)
            result = clean + levels * resized_noise(source, resize, clean)
        limit = torch.finfo(image.dtype).max
        return result.clamp(-limit, limit).to(image.dtype)

    def _known(self, size: tuple[int, int], generator: torch.Generator) -> Tensor:
        known = torch.ones(size, dtype=torch.bool)
        if self.mask == "scratches":
            known = scratch_mask(size, generator=generator)
        elif self.mask == RANDOM:
            known = random_mask(size, Dice(generator))
        elif self.mask is not None:
            known = _mask_file(self.mask, size)
        if self.keep != 1:
            known = known & (torch.rand(size, generator=generator) < draw(self.keep, generator))
        return known


def _items(text: str) -> dict[str, str]:
    options: dict[str, str] = {}
    items = re.split(r",(?!\s*[-+.\d\[])", text)  # A comma before a number is a typed kernel's.
    for item in filter(None, map(str.strip, items)):
        key, equals, value = (piece.strip() for piece in item.partition("="))
        found = {key: value}
        if not equals or key == "noise":
            found = dict(zip(("noise", "scale"), (value or key).split(":", 1), strict=False))
        if repeated := found.keys() & options.keys():
            raise ValueError(f"the degradation {text!r} gives its {min(repeated)} twice")
        options |= found
    if not options:
        raise ValueError("the degradation is empty: write, say, student-t:0.1 or none")
    return options


def _kernels(blur: str, count: int, generator: torch.Generator) -> Tensor:
    """One kernel, or one an image, padded to one size about their centres."""
    if blur == RANDOM:
        kernels = [random_kernel(Dice(generator)) for _ in range(count)]
    elif not is_kernel_name(blur):
        return check_kernel(blur_kernel(blur), f"the kernel {blur}")
    elif any(isinstance(amount, tuple) for amount in parse_kernel_name(blur)[1]):
        kernels = [named_kernel(blur, generator=generator) for _ in range(count)]
    else:
        return named_kernel(blur)
    if count == 1:
        return kernels[0]
    reach = max(len(kernel) for kernel in kernels) // 2
    padded = [F.pad(k, 2 * (reach - len(k) // 2, reach - (len(k) - 1) // 2)) for k in kernels]
    return torch.stack(padded)[:, None]


def _mask_file(path: str, size: tuple[int, int]) -> Tensor:
    known = read_mask(path)
    known = known.reshape(1, -1, *known.shape[-2:]).float()
    return F.interpolate(known, size, mode="nearest-exact")[0].amin(0).bool()
