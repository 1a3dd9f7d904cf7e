"""The calls whose outputs commit fd2e90c fixed for good.

This file, as it stood at commit 4ac03e4, wrote samples/version2. The images
come from NumPy's frozen generator and are rounded to 12 bits, so only outputs need storing.
`sweeps=1` is how today's solvers are asked for the iterates of that time.
"""

import inspect
from functools import cache
from pathlib import Path

import numpy as np
import torch
from examples import Halve
from torch.nn.functional import adaptive_avg_pool2d, interpolate, pad

import rlrp_torch as rl

FOLDER = Path(__file__).parent / "samples" / "version2"
OUTPUTS = FOLDER / "outputs.safetensors"
WEIGHTS = {"tau": 0.05, "mu": 0.5, "c": 0.1}
BRIEF = {"tol": 0, "max_iter": 6}


def _draws(seed, *shape, freedom=None, width=0.0):
    """Noise of unit scale: Gaussian or Student-t, white or smoothed over `width` pixels."""
    source = np.random.RandomState(seed)
    values = source.standard_t(freedom, shape) if freedom else source.standard_normal(shape)
    values = torch.from_numpy(values)
    if not width:
        return values
    down, across = (torch.fft.fftfreq(side, dtype=torch.float64) for side in shape[-2:])
    response = (-2 * (torch.pi * width) ** 2 * (down[:, None] ** 2 + across**2)).exp()
    return torch.fft.ifft2(torch.fft.fft2(values) * response).real / response.square().mean().sqrt()


def _picture(height, width, channels=1):
    """Shading, a disc and a patch of stripes."""
    rows = torch.arange(height, dtype=torch.float64)[:, None] / height
    columns = torch.arange(width, dtype=torch.float64) / width
    disc = torch.hypot(rows - 0.35, columns - 0.3) < 0.22
    stripes = (rows > 0.7) * (columns > 0.6) * (1.4 * width * columns).sin()
    tint = torch.arange(channels, dtype=torch.float64).view(-1, 1, 1)
    return (
        0.25 + (0.3 - 0.2 * tint) * columns + (0.3 - 0.1 * tint) * disc + 0.08 * stripes + tint / 9
    )


@cache
def _images():
    size, small = (83, 101), (27, 34)
    grey, colour = _picture(*size), _picture(*size, 3)
    white, across = _draws(0, 1, *size), torch.linspace(0, 1, size[1], dtype=torch.float64)
    line = torch.zeros_like(grey)
    line[:, 50, 10:70] = 0.5
    enlarged = interpolate(_draws(1, 1, 1, 42, 51), size, mode="bicubic")[0]
    shared = 0.8 * _draws(2, 1, *size, width=0.7) + 0.5 * _draws(3, 3, *size, width=0.7)
    fur = sum(_draws(4 + k, 1, *size, width=0.5 * 2**k) * 1.2**k for k in range(4))
    units = torch.tensor([1, 0.2, 4.0]).view(3, 1, 1)

    def grainy(level, width, *, calm, hair=0.0, speckle=0.0, channels=1):
        """Grain that is weaker on the left, under fur that grows to the right."""
        grain = _draws(5, 1, *size, width=width)
        if channels > 1:
            grain = 0.6 * grain + 0.8 * _draws(3, channels, *size, width=width)
        grain = level * (1 - calm * (across < 0.2)) * grain
        return _picture(*size, channels) + grain + hair * across * fur + speckle * white

    images = {
        "small": _picture(*small) + 0.03 * _draws(0, 1, *small, freedom=2),
        "small colour": _picture(*small, 3) + 0.03 * _draws(0, 3, *small, freedom=3),
        "clean": grey + line,
        "faint": grey + line + 0.006 * white,
        "moderate": grey + 0.025 * white,
        "strong": grey + line + 0.06 * white,
        "heavy": grey + 0.02 * _draws(1, 1, *size, freedom=2),
        "some tails": grey + 0.02 * _draws(1, 1, *size, freedom=4),
        "few tails": grey + 0.01 * _draws(1, 1, *size, freedom=3),
        "impulses": grey + 0.4 * white.sign() * (white.abs() > 2.6),
        "specks": grey + 0.01 * white + 0.25 * line + 0.12 * (_draws(9, 1, *size) > 3.1),
        "clipped": (grey + 0.11 * white).clamp(0.06, 0.94),
        "photons": torch.from_numpy(np.random.RandomState(0).poisson(3 * grey.numpy() ** 3)) / 4,
        "varying": grey + 0.02 * 4**across * white,
        "barely varying": grey + 0.03 * 1.8**across * white,
        "fine grain": grey + 0.02 * _draws(5, 1, *size, width=0.65),
        "narrow grain": grey + 0.04 * _draws(5, 1, *size, width=0.5),
        "strong grain": grey + 0.075 * _draws(5, 1, *size, width=0.7),
        "uneven grain": grey + 0.04 * (1 - 0.4 * (across < 0.2)) * _draws(5, 1, *size, width=0.7),
        "wide grain": grey + 0.012 * _draws(6, 1, *size, width=0.9),
        "coarse grain": grey + 0.03 * _draws(6, 1, *size, width=1.2),
        "enlarged": grey + 0.08 * enlarged,
        "fur": grey + 0.03 * fur,
        "noisy fur": grey + 0.03 * fur + 0.02 * white,
        "soft texture": grey + 0.1 * _draws(7, 1, *size, width=1.6) + 0.006 * white,
        "shared grain": colour + 0.03 * shared,
        "saturated channel": (colour * torch.tensor([1, 1, 2.3]).view(3, 1, 1) + 0.03 * shared),
        "other units": (colour + 0.03 * _draws(8, 3, *size)) * units,
        "grey as RGB": (grey + 0.03 * white).repeat(3, 1, 1) + 0.003 * _draws(8, 3, *size),
        "two channels": _picture(*small, 2) + 0.05 * _draws(8, 2, *small),
        "bordered": pad(grey[..., :60] + 0.04 * white[..., :60], (0, 41), value=0.5),
        "long": _picture(48, 700) + 0.03 * _draws(0, 1, 48, 700),
        "nearly white grain": grainy(0.006, 0.5, calm=0.3, speckle=0.003),
        "doubtful colour grain": grainy(0.05, 0.8, calm=0.3, speckle=0.01, channels=3),
        "hidden grain": grainy(0.02, 0.8, calm=0.3, hair=0.01, speckle=0.01),
        "erased grain": grainy(0.009, 0.6, calm=0.4, hair=0.01),
        "harmless grain": grainy(0.0042, 1.0, calm=0),
        "hidden noise": grey
        + 0.1 * (70 * across).sin() * (50 * across[:83, None]).sin()
        + white / 40,
        "blank runs": torch.where(torch.arange(size[1]) % 48 < 8, 0.5, grey + 0.03 * white),
        "barely clipped": (grey + 0.045 * white).clamp(0.22, 0.8),
        "nearly other units": (colour + 0.03 * _draws(8, 3, *size)) * units.pow(0.62),
    }
    images["saturated channel"].clamp_(max=1)
    return {name: (image[None].double() * 4096).round() / 4096 for name, image in images.items()}


SMALL = ("small", "small colour")
OPERATED = ("mask", "blur", "mask after blur", "downsample", "other")
EVERY_IMAGE = (*_images(), "mixed batch", "holes")

STORED = {
    "unrolled-pps": (*SMALL, "varying", "fine grain", "other units", "told"),
    "unrolled-pdhg": (*SMALL, *OPERATED),
    "unrolled-admm": ("mask", "blur", "mask after blur"),
    "implicit-pps": SMALL,
    "implicit-pdhg": ("mask", "blur"),
    "solver": (*SMALL, "mask", "blur", "told", "coarser", "coarsest"),
    "specialists": (*EVERY_IMAGE, *OPERATED, "told", "told less", "finer", "coarser", "coarsest"),
    "tiled-unrolled": ("varying",),
    "tiled-network": ("varying",),
    "cnn": (*SMALL, "mask", "blur", "bordered"),
    "admm": ("blur",),
}

GIVEN = {
    "PPS": (lambda: rl.PPS(**WEIGHTS, sweeps=1), ("heavy", "other units")),
    "PDHG": (lambda: rl.PDHG(**WEIGHTS, tol=0, max_iter=30), ("mask", "downsample")),
    "ADMM": (
        lambda: rl.ADMM(**WEIGHTS, sweeps=1),
        ("small", "mask", "blur", "mask after blur", "holes"),
    ),
    "ADMM, steps": (lambda: rl.ADMM(**WEIGHTS, penalties=(1, 2, 3), gamma=1.2, **BRIEF), ("blur",)),
    "UnrolledADMM": (lambda: rl.UnrolledADMM(4, **WEIGHTS), ("mask", "blur")),
}


def call_of(case):
    """The observation, its operator and the call's options."""
    images = _images()
    if case in images:
        return images[case], None, {}
    if case == "mixed batch":
        return torch.cat([images[name] for name in ("fine grain", "heavy", "faint")]), None, {}
    options = {"told": {"noise": 0.08}, "told less": {"noise": 0.03}, "finer": {"scale": 0.5}}
    options |= {"coarser": {"scale": 1.5}, "coarsest": {"scale": 2}}
    if case in options:
        return images["small"], None, options[case]
    image = images["heavy" if case == "holes" else "small"][..., 1:, :]
    mask = rl.Mask(_draws(3, *image.shape[-2:]) > -0.5)
    blur = rl.Blur(torch.tensor([[0.4, 0.2, 0.1], [0.1, 0.15, 0.05]]))
    operators = (mask, blur, rl.Compose(blur, mask), rl.Downsample(2), Halve())
    operator = dict(zip(OPERATED, operators, strict=True)).get(case, mask)
    return operator.A(image), operator, {}


def _digest(images):
    """Some pixels, and means over a grid, to which every pixel contributes."""
    pixels = images.flatten()
    means = adaptive_avg_pool2d(images.mean(-3), [min(side, 6) for side in images.shape[-2:]])
    return torch.cat([pixels[:: len(pixels) // 100 | 1], means.flatten()])


@torch.no_grad()
def outputs(method, case):
    observed, operator, options = call_of(case)
    parts = method(observed, operator, **options)
    return _digest(torch.stack([parts.cartoon, parts.texture])).float()


@torch.no_grad()
def beliefs(method, case):
    """Every field of the noise that a stored model sees."""
    observed, operator, _ = call_of(case)
    noise = method.noise_in(observed, operator or rl.operators.Identity())
    fields = (noise.grain, noise.shared, noise.tails, noise.prominence)
    return torch.cat([_digest(noise.level), *(field.flatten() for field in fields)]).float()


def arguments_of(offered):
    """The names that a call may use, positional ones first and in their order."""
    try:
        parameters = inspect.signature(offered).parameters.values()
    except (TypeError, ValueError):
        return []
    marks = {inspect.Parameter.POSITIONAL_OR_KEYWORD: "", inspect.Parameter.KEYWORD_ONLY: "="}
    return [each.name + marks[each.kind] for each in parameters if each.kind in marks]
