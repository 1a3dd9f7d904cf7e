"""Small images and operators that many tests use."""

import math

import pytest
import torch

import rlrp_torch as rl
from rlrp_torch.operators.neighbourhoods import gaussian_mean
from rlrp_torch.simulation.dice import Dice
from rlrp_torch.simulation.samples import sample_image


def known_limit(reason):
    """Marks a right result that is not reached yet. docs/noise.md lists these."""
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)


def dice(seed):
    return Dice(torch.Generator().manual_seed(seed))


def share_of_peaks(image):
    """The share of a 64 × 64 image's power in its 200 strongest waves. White noise has 0.2."""
    taper = torch.hann_window(64)
    power = torch.fft.fft2(image * torch.outer(taper, taper)).abs().square().flatten()
    return power.topk(200).values.sum() / power.sum()


def scene(side=32):
    """A disc on a flat ground, and fine stripes."""
    rows, columns = torch.meshgrid(*2 * [torch.arange(side)], indexing="ij")
    cartoon = 0.3 + 0.4 * (torch.hypot(rows - side / 2, columns - side / 2) < side / 3)
    return cartoon, 0.08 * torch.cos(2 * math.pi * columns / 4.3)


def drawing_on_grass():
    """A colour image of 96 × 96, and its cartoon: a disc, a ring and a few dots."""
    rows, columns = torch.arange(96.0)[:, None], torch.arange(96.0)
    ring = (torch.hypot(rows - 58, columns - 60) - 24).abs() < 3
    dots = torch.hypot(rows - 84, columns % 19 - 9) < 4.5
    cartoon = torch.tensor([0.7, 0.6, 0.4]).view(3, 1, 1).expand(3, 96, 96)
    disc = torch.hypot(rows - 28, columns - 30) < 19
    for shape, paint in ((disc, [0.3, 0.35, 0.7]), (ring | dots, [0.2, 0.2, 0.15])):
        cartoon = torch.where(shape, torch.tensor(paint).view(3, 1, 1), cartoon)
    grass = sample_image("grass")[:, :96, :96]
    return cartoon + 0.3 * (grass - gaussian_mean(grass[None], 3)[0]), cartoon


def noisy(side=16, scale=0.05, seed=0):
    return rl.add_noise(sum(scene(side)), "student-t", scale, clip=True, seed=seed)


def striped(height, width):
    """An edge, stripes and a little noise, in float64, so that every term is active."""
    columns = torch.arange(width, dtype=torch.float64)
    return 0.4 * (columns > width / 2) + 0.4 * (columns % 2) + 0.3 * torch.rand(height, width)


def degenerate(side=12):
    """Zero, constant, checkerboard, identity and zero-padded images, as a batch."""
    checkerboard = (torch.arange(side)[:, None] + torch.arange(side)) % 2
    padded = torch.nn.functional.pad(torch.rand(side - 8, side - 8), (4, 4, 4, 4))
    flat = [torch.full((side, side), level) for level in (0.0, 0.4)]
    return torch.stack([*flat, checkerboard, torch.eye(side), padded])[:, None]


class Halve:
    """A user's operator, whose observations are smaller than its images."""

    def A(self, x):
        return torch.nn.functional.avg_pool2d(x, 2)

    def A_adjoint(self, y):
        return torch.nn.functional.interpolate(y, scale_factor=2) / 4


OPERATORS = ("identity", "mask", "blur", "mask after blur", "other")


def operator_of(kind, shape, boundary="reflect"):
    known = torch.rand(shape) < 0.7
    known.view(-1)[0] = True
    kernel = torch.tensor([[0.4, 0.2, 0.1], [0.1, 0.15, 0.05]])[: shape[-2], : shape[-1]]
    mask, blur = rl.Mask(known), rl.Blur(kernel, boundary=boundary)
    return dict(zip(OPERATORS, (None, mask, blur, rl.Compose(blur, mask), Halve()), strict=True))[
        kind
    ]


def seen_through(operator, image):
    if operator is None:
        return image
    return operator.A(image[None, None])[0, 0] if image.dim() == 2 else operator.A(image)


def assert_same(ours, theirs, tolerance):
    for part in ("cartoon", "texture"):
        expected = getattr(theirs, part)
        torch.testing.assert_close(
            getattr(ours, part).to(expected), expected, atol=tolerance, rtol=0
        )
