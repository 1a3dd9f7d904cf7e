"""The network that reads an image, and gives the weights of the convex problem for it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, leaky_relu_, pixel_shuffle, silu

from rlrp_torch._support.arguments import Configured
from rlrp_torch._support.checks import check_count
from rlrp_torch.auto.readings import FACTS, MAPS, SLOPES, Reading, Seen, read
from rlrp_torch.noise.network import Convolution, Residual, weighted_mean

_CONTEXT, _LEAK = 64, 0.1
# Where an untrained network starts, and the least force, as a share of the contrast.
_START, _LEAST_FORCE, _LEAST_C = 0.9, 1.6e-4, 0.01
# The logarithm of τ over μ's force stays this near its middle, which bounds how stiff a problem is.
_MIDDLE_RATIO, _RATIO_REACH = -0.5, 3.5
# The cartoon's slope on an outline, over that between them.
_STEEPEST = 15.0


class Forces(NamedTuple):
    """The weights as forces on one pixel of one channel, for the paper's terms and ‖Φ‖ = 1.

    Attributes:
        tau, mu: A map that falls along the outlines, and the μ for it, with coupled channels.
        plain_tau, plain_mu: Those without outlines, for separate channels.
        c: Huber's threshold for the noise.
        release: The inverse of a lower one, which lets go of outliers.
        sharpness, gain: The share of the noise that passes a blur, and a bound on ‖Φ‖.
        outlines: The logit that a pixel lies on one, which training also supervises directly.
    """

    tau: Tensor
    mu: Tensor
    plain_tau: Tensor
    plain_mu: Tensor
    c: Tensor
    release: Tensor
    sharpness: Tensor
    gain: Tensor
    outlines: Tensor


class WeightNetwork(Configured):
    """A small U-Net that draws the maps of τ and c for `decompose`, and sets μ.

    It takes any size and number of channels. Its outputs are factors on the noise level and the
    contrast, so the weights follow the image's units. `UnrolledAutomatic` trains it.

    Args:
        widths: The channels at a half, a quarter and an eighth of the resolution.

    Example:
        >>> network = rl.WeightNetwork(widths=(8, 8, 8))
        >>> rl.decompose(torch.rand(16, 16), network=network).cartoon.shape
        torch.Size([16, 16])
    """

    def __init__(self, widths: Sequence[int] = (32, 48, 64)) -> None:
        super().__init__()
        if len(widths) != len(MAPS) - 1:
            raise ValueError(f"widths must be {len(MAPS) - 1} numbers, not {widths}")
        for width in widths:
            check_count("each of widths", width)
        fine, *_, coarse = widths
        self.from_facts = nn.ModuleList(Convolution(size, _CONTEXT) for size in (FACTS, _CONTEXT))
        self.shrink = nn.ModuleList(
            [Convolution(MAPS[0], fine, 4, stride=2, gain=1)]
            + [Convolution(a, b, 2, stride=2, gain=1) for a, b in pairwise(widths)]
        )
        self.from_maps = nn.ModuleList(
            Convolution(maps, width, size, gain=0.7)
            for maps, width, size in zip(MAPS[1:], widths, (1, 3, 3), strict=True)
        )
        self.down = nn.ModuleList([Convolution(fine, fine, 3), *map(Residual, widths[1:])])
        self.up = nn.ModuleList([Convolution(fine, fine, 3), *map(Residual, widths[1:])])
        self.enlarge = nn.ModuleList(
            Convolution(b, a, 2, enlarges=True, gain=0.6) for a, b in pairwise(widths)
        )
        self.steer_down, self.steer_up = (
            nn.ModuleList(Convolution(_CONTEXT, 2 * width, gain=0.2) for width in widths)
            for _ in range(2)
        )
        self.summarise = Convolution(coarse - 1, _CONTEXT, gain=0.7)
        self.mix = Convolution(_CONTEXT, _CONTEXT)
        self.for_image = Convolution(_CONTEXT + FACTS, 9, gain=0.02)
        self.for_pixels = Convolution(fine, 2 * 4 + SLOPES + 2, 3, gain=0.1)

    def forward(self, seen: Seen) -> Forces:
        observed, _, noise, contrast = seen
        assert noise.outliers is not None
        reading = read(seen)
        maps, numbers = (x.to(observed.dtype) for x in self._logarithms(reading))
        maps = maps[..., : observed.shape[2], : observed.shape[3]]
        outlines, ratio, width, pull = maps.split(1, 1)
        strength, least, power, plain, plain_ratio, depth, *offsets = numbers.split(1, 1)
        ratio, width, pull = (x + y for x, y in zip((ratio, width, pull), offsets, strict=True))

        least = _LEAST_FORCE * contrast * (1 + _factor(2 * least, 7))
        force = _START * reading.force * _factor(strength, 3)
        here, everywhere = _joined(force, least)
        plain_here, plain_everywhere = _joined(force * _factor(plain, 2), least)
        # τ is inverse to the slope that the cartoon is expected to have, and less so under noise.
        fall = (_STEEPEST * outlines.sigmoid()).log1p() * _factor(depth, 2)
        ratio = ratio + 0.7 + 1.3 * reading.clarity - (0.5 + 0.6 * reading.clarity) * fall
        ratio = _factor(ratio - _MIDDLE_RATIO, _RATIO_REACH) * torch.e**_MIDDLE_RATIO
        c = torch.hypot(noise.level, _LEAST_C * contrast) * _factor(width, 5) / (noise.tails + 0.02)
        # Huber's loss lets go of a pixel once c is less than the force with which the priors pull.
        odds = (noise.outliers.logit(1e-6) * 0.5 * _factor(power, 1.5)).clamp(-20, 8).exp()
        release = odds / (2.5 * here * _factor(pull, 4))
        plain_tau = plain_here * _factor(plain_ratio + 0.3, 3)
        weights = here * ratio, everywhere, plain_tau, plain_everywhere, c, release
        return Forces(*weights, reading.sharpness, reading.gain, outlines)

    def _logarithms(self, reading: Reading) -> tuple[Tensor, Tensor]:
        """Four maps, and nine numbers for each image."""
        facts = context = reading.facts[..., None, None]
        for layer in self.from_facts:
            context = silu(layer(context))
        x, *smaller = (m.contiguous(memory_format=torch.channels_last) for m in reading.maps)
        levels = []
        for level, maps in enumerate(smaller):
            x = self.shrink[level](x).add_(self.from_maps[level](maps))
            x = self.down[level](_steered(x, self.steer_down[level](context)))
            levels.append(x)
        summary = weighted_mean(x[:, 1:].tanh(), x[:, :1])
        context = context + self.mix(silu(context + self.summarise(summary)))
        for level in reversed(range(len(levels))):
            skipped = levels.pop()
            if level < len(self.enlarge):
                x = self.enlarge[level](x).add_(skipped)
            x = self.up[level](_steered(x, self.steer_up[level](context)))
        drawn = self.for_pixels(leaky_relu_(x, _LEAK)).contiguous()
        outlines, ratio = pixel_shuffle(drawn[:, :8], 2).split(1, 1)
        smooth = interpolate(drawn[:, 8:], scale_factor=2, mode="bilinear")
        # A logit is linear in the slopes at its own pixel, with factors from the surroundings.
        slopes = ((smooth[:, :SLOPES] + 0.3) * reading.maps[0][:, :SLOPES]).sum(1, keepdim=True)
        maps = torch.cat([3 * (outlines - 1) + slopes, ratio, smooth[:, SLOPES:]], 1)
        return maps, self.for_image(torch.cat([context, facts], 1))


def check_network(network: object) -> None:
    if not isinstance(network, WeightNetwork | None):
        raise TypeError(
            f"network must be a WeightNetwork, such as the `network` of a trained "
            f"UnrolledAutomatic, not a {type(network).__name__}"
        )


def _steered(x: Tensor, steering: Tensor) -> Tensor:
    gain, shift = steering.chunk(2, 1)
    return leaky_relu_(torch.addcmul(shift, x, 1 + gain.tanh()), _LEAK)


def _factor(logarithm: Tensor, reach: float) -> Tensor:
    return (reach * (logarithm / reach).tanh()).exp()


def _joined(force: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """The force at each place, and one for the image, in which the noisiest places count most."""
    here = torch.hypot(force, least)
    usual = here.detach().mean((1, 2, 3), keepdim=True)
    return here, usual * (here / usual).square().square().mean((1, 2, 3), keepdim=True) ** 0.25
