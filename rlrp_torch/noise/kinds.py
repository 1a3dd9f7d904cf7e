"""The kinds of noise, drawn without touching the global random state."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from rlrp_torch.noise.camera import camera_grain

NOISE_KINDS = (
    *("student-t", "cauchy", "ged", "gaussian", "salt-and-pepper"),
    *("poisson", "camera", "speckle", "log-speckle"),
)
_DEFAULT_SHAPE = {"student-t": 2.0, "ged": 1.0, "log-speckle": 1.0}
# torch.poisson counts in 64-bit integers.
_MOST_PHOTONS = 1e15
_MAY_BE_SPELLED = {
    "t": "student-t",
    "student": "student-t",
    "normal": "gaussian",
    "generalised-error": "ged",
    "generalized-error": "ged",
    "salt-pepper": "salt-and-pepper",
}


def add_noise(
    image: Tensor,
    kind: str = "student-t",
    scale: float | Tensor = 0.1,
    *,
    shape: float | None = None,
    clip: bool = False,
    generator: torch.Generator | None = None,
    seed: int | None = None,
) -> Tensor:
    """Return `image` + `scale` × noise, in the image's dtype and on its device.

    Args:
        image: A floating-point tensor of any shape.
        kind: "student-t", "cauchy", "ged" (generalised error, with density proportional to
            exp(-|x|^shape)), "gaussian", "salt-and-pepper", "poisson", "camera" (the grain of a
            camera with random settings, for images (..., H, W) in [0, 1]), "speckle" (a Gamma
            factor of mean 1) or "log-speckle" (its logarithm, as OCT and ultrasound are shown:
            skewed to the dark side, with a mean of 0 and a deviation of 1).
        scale: A number, or a tensor that broadcasts against the image. For salt and pepper it is
            the share of values that are replaced by 0 or 1. For Poisson noise, camera noise and
            speckle, which follow the brightness, it is the deviation where the image is 0.5.
        shape: Student-t's degrees of freedom (2 by default), the exponent of "ged" (1), or the
            number of looks of "log-speckle" (1).
        clip: Clip the result to [0, 1], as an image file would.
        generator: The source of randomness.
        seed: Instead of a generator. A seed gives the same noise on every device. With neither,
            the noise is new at each call.

    Example:
        >>> noisy = rl.add_noise(torch.rand(16, 16), "cauchy", 0.1, clip=True, seed=0)
        >>> noisy.max()
        tensor(1.)
    """
    kind = noise_kind(kind)
    check_noise(kind, scale, shape)
    if not isinstance(image, Tensor):
        raise TypeError(f"noise needs a tensor, not {type(image).__name__}: use torch.as_tensor")
    if not image.is_floating_point():
        raise TypeError(f"noise needs a floating-point image in [0, 1], not {image.dtype}")
    generator = as_generator(generator, seed)
    if kind == "salt-and-pepper":
        draw = _uniform(image.shape, generator).to(image.device)
        noisy = torch.where(draw < scale, (draw < scale / 2).to(image.dtype), image)
    elif kind in _FOLLOW_THE_IMAGE:
        clean = image.detach().to(generator.device, torch.float32)
        noise = _FOLLOW_THE_IMAGE[kind](clean, torch.as_tensor(scale).to(clean), generator)
        noisy = image + noise.to(image)
    else:
        noise = _SAMPLERS[kind](image.shape, shape or _DEFAULT_SHAPE.get(kind, 1.0), generator)
        # The far tail of a heavy-tailed draw can overflow, above all in half precision.
        limit = min(torch.finfo(image.dtype).max, torch.finfo(noise.dtype).max)
        noise = noise.to(image.device).clamp(-limit, limit)
        noisy = (image + scale * noise).clamp(-limit, limit).to(image.dtype)
    return noisy.clamp(0, 1) if clip else noisy


def noise_kind(name: str) -> str:
    """The entry of NOISE_KINDS that `name` spells."""
    kind = name.strip().lower().replace("_", "-")
    kind = _MAY_BE_SPELLED.get(kind, kind)
    if kind not in NOISE_KINDS:
        raise ValueError(f"unknown noise {name!r}: choose from {', '.join(NOISE_KINDS)}")
    return kind


def check_noise(kind: str, scale: float | Tensor, shape: float | None) -> None:
    """Raise ValueError unless `scale` and `shape` suit this kind of noise."""
    low, high = (scale.min(), scale.max()) if isinstance(scale, Tensor) else (scale, scale)
    if not 0 <= low <= high < math.inf:
        raise ValueError(f"the noise scale must be finite and not negative, got {scale}")
    if kind == "salt-and-pepper" and high > 1:
        raise ValueError(f"the scale of salt-and-pepper noise is a share, at most 1, got {scale}")
    if shape is not None and kind not in _DEFAULT_SHAPE:
        raise ValueError(f"{kind} noise takes no shape; only student-t, ged and log-speckle do")
    if shape is not None and not 0 < shape < math.inf:
        raise ValueError(f"the noise shape must be positive and finite, got {shape}")


def as_generator(generator: torch.Generator | None, seed: int | None) -> torch.Generator:
    """`generator`, or a new one from `seed`, or else from the system's entropy."""
    if generator is not None:
        if seed is not None:
            raise ValueError("give a generator or a seed, not both")
        return generator
    generator = torch.Generator()
    if seed is None:
        generator.seed()
        return generator
    return generator.manual_seed(seed)


def _uniform(size: torch.Size, generator: torch.Generator) -> Tensor:
    return torch.rand(size, generator=generator, device=generator.device, dtype=torch.float32)


def _student_t(size: torch.Size, freedom: float, generator: torch.Generator) -> Tensor:
    """Bailey's polar method, exact for any degrees of freedom. One degree is Cauchy's law."""
    survival = 1 - _uniform(size, generator)
    radius = (freedom * (survival.pow(-2 / freedom) - 1)).sqrt()
    return radius * torch.cos(2 * math.pi * _uniform(size, generator))


def _generalised_error(size: torch.Size, exponent: float, generator: torch.Generator) -> Tensor:
    """|x|^exponent is Gamma(1/exponent), drawn in a form that cannot underflow."""
    concentration = torch.full(size, 1 + 1 / exponent, device=generator.device, dtype=torch.float32)
    # torch.distributions.Gamma calls this too, but takes no generator.
    gamma = torch._standard_gamma(concentration, generator=generator)
    return (2 * _uniform(size, generator) - 1) * gamma.pow(1 / exponent)


def _log_speckle(size: torch.Size, looks: float, generator: torch.Generator) -> Tensor:
    """Gamma(L) is Gamma(L + 1) times a uniform draw to the power 1/L, which cannot underflow."""
    concentration = torch.full(size, 1 + looks, device=generator.device, dtype=torch.float32)
    gamma = torch._standard_gamma(concentration, generator=generator)
    logarithm = gamma.log() + (-_uniform(size, generator)).log1p() / looks
    mean, variance = (torch.polygamma(order, torch.tensor(float(looks))).item() for order in (0, 1))
    return (logarithm - mean) / math.sqrt(variance)


def _gaussian(size: torch.Size, _shape: float, generator: torch.Generator) -> Tensor:
    return torch.randn(size, generator=generator, device=generator.device, dtype=torch.float32)


def _shot_noise(image: Tensor, scale: Tensor, generator: torch.Generator) -> Tensor:
    """The error of counting photons, each of which adds 2·scale² to a pixel."""
    photon = 2 * scale.double().square()
    expected = torch.where(photon > 0, image.clamp_min(0) / photon, 0).nan_to_num(0)
    expected = expected.clamp(max=_MOST_PHOTONS)
    return ((torch.poisson(expected.double(), generator) - expected) * photon).float()


def _speckle(image: Tensor, scale: Tensor, generator: torch.Generator) -> Tensor:
    """The error of a mean of 1 / (2·scale)² looks."""
    looks = (2 * scale.double()).pow(-2).clamp(max=_MOST_PHOTONS).expand_as(image).contiguous()
    factors = torch._standard_gamma(looks, generator=generator) / looks
    return image * (factors - 1).float() * (scale > 0)


_FOLLOW_THE_IMAGE = {"poisson": _shot_noise, "camera": camera_grain, "speckle": _speckle}
_SAMPLERS: dict[str, Callable[[torch.Size, float, torch.Generator], Tensor]] = {
    "student-t": _student_t,
    "cauchy": _student_t,
    "ged": _generalised_error,
    "gaussian": _gaussian,
    "log-speckle": _log_speckle,
}
