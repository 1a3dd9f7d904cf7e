"""The step towards the measurements: reweighted least squares with a learned influence function."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from rlrp_torch._stored.network.observation import FACTS, Observation
from rlrp_torch._stored.network.perceptron import Perceptron
from rlrp_torch.operators import solve_normal
from rlrp_torch.operators.neighbourhoods import local_mean

CONTEXT = 8
"""The length of the learned summary of an image's noise."""
_LARGEST_RESIDUAL = 1e3


class Evidence(NamedTuple):
    """What a data step hands on."""

    image: Tensor
    """The estimate, moved towards the measurements: an image with roughly Gaussian noise."""
    image_noise: Tensor
    """The level of that noise, (N, 1, 1, 1)."""
    trust: Tensor
    """From 0 to 1: how far each pixel followed the measurements."""
    noise: Tensor
    """The revised level of the measurements' own noise."""
    first_noise: Tensor
    """That level before any revision."""
    context: Tensor
    """(N, CONTEXT)."""


class DataStep(nn.Module):
    """Minimises Σ w (Φz - b̃)² + ‖z - x‖² over z, for the current estimate x.

    The weights w start as those of the Student-t loss. A perceptron corrects them, and moves the
    targets b̃ off the measurements, which lets a clipped pixel pull beyond its bound. It is steered
    by statistics of the whole residual, and if `informed` by the estimated kind of noise too.
    """

    def __init__(self, hidden: int, iterations: int, informed: bool = False) -> None:
        super().__init__()
        self.iterations = iterations
        self.summary = Perceptron(14, 48, 4 + CONTEXT, context=FACTS if informed else 0)
        self.influence = Perceptron(8, hidden, 3, context=CONTEXT)

    def forward(self, seen: Observation, image: Tensor, doubt: Tensor, noise: Tensor) -> Evidence:
        """`doubt` is the last prox's map of where its `image` may be wrong."""
        local = noise * seen.variation
        relative = (seen.residual(image) / local).clamp(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        features, statistics = _describe(relative, seen)
        summary = self.summary([*statistics, 0.5 * noise.log() + 0.5], seen.facts())
        context = 4 * summary[4:].flatten(1).T
        if doubt.shape != relative.shape:
            doubt = seen.operator.A(doubt) / seen.gain
        log_weight, stretch, beyond = self.influence([*features, doubt], context)

        log_weight = (2 * (log_weight + summary[0]) + 1.5 - seen.sharpness / 2).clamp(-20, 8)
        weights = seen.known * log_weight.exp() / (1 + relative.square() / 3)
        pull = local * (relative * (1 + stretch + summary[1]) + seen.extreme * beyond)
        trust = weights / (1 + weights)
        if seen.pixelwise:
            step = trust * pull
        else:
            back = seen.gain * seen.operator.A_adjoint(weights * pull)
            step = solve_normal(
                seen.operator, back, seen.gain**2, weights=weights, iterations=self.iterations
            )
            if trust.shape != image.shape:
                trust = seen.operator.A_adjoint(trust) / seen.gain
        noise, image_noise = noise * summary[2:4].clamp(-3, 3).exp()
        return Evidence(image + step, image_noise, trust, noise, seen.noise, context)


def _describe(relative: Tensor, seen: Observation) -> tuple[list[Tensor], list[Tensor]]:
    """Features of each residual, given in units of the noise, and of them all."""
    square = relative.square()
    size = 0.5 * (square + 0.25).log() * seen.known
    signed = relative.sign() * (size + 0.7)
    small = 1 / (1 + square / 2)
    extreme = seen.extreme.abs()
    with torch.no_grad():
        size_nearby, agreement = local_mean(size), local_mean(signed) * relative.sign()
    features = [
        size,
        small,
        extreme,
        seen.extreme * signed,
        size_nearby,
        agreement,
        size.mean(1, keepdim=True) if seen.colour else size,
    ]
    size, small, square = size.detach(), small.detach(), square.detach()
    averaged = [
        size,
        size.square() / 2,
        2 * small,
        2 / (1 + 16 * square),
        4 * (size - 1.5).relu(),
        4 * extreme,
        4 * extreme * size,
        4 * agreement,
        size_nearby * size,
    ]
    return features, [
        *map(seen.mean, averaged),
        seen.known.mean((1, 2, 3), keepdim=True),
        0.5 * seen.noise.log() + 0.5,
        seen.sharpness / 2,
        torch.full_like(seen.noise, seen.colour),
    ]
