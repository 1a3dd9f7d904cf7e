"""The step towards the measurements, under a learned robust loss."""

from typing import NamedTuple

from torch import Tensor, nn

from rlrp_torch.operators import solve_normal
from rlrp_torch.unrolled.network.blocks import Dense
from rlrp_torch.unrolled.network.influence import Influence
from rlrp_torch.unrolled.network.measurements import Measurements

_LARGEST_RESIDUAL = 1e4
# At this noise level the last step at first goes half of the way back to the measurements.
_FAINT_NOISE = 0.05
# So that a finite weight keeps a clean pixel. Otherwise that weight would grow until it had no
# gradient, and noise that was taken for detail could never be learned.
_OVERSHOOT = 1.03
# With `heeds_outliers`, a pixel is trusted at most this many times as far as it is no outlier.
_BENEFIT_OF_DOUBT = 20.0


class Advice(NamedTuple):
    """What a prox tells the next step, as maps of each picture that start at zero."""

    weight: Tensor
    """The logarithm of the measurements' weight."""
    tails: Tensor
    """How quickly that weight falls with the residual."""
    level: Tensor
    """The logarithm of a factor on the estimated noise level."""


class Evidence(NamedTuple):
    """What a step hands on, as (pictures, planes, H, W)."""

    image: Tensor
    """The estimate, moved towards the measurements: an image with roughly Gaussian noise."""
    level: Tensor
    """The level of that noise."""
    trust: Tensor
    """From 0 to 1: how far each pixel followed the measurements."""
    refused: Tensor
    """The part of the residual that it did not follow."""


class RobustStep(nn.Module):
    """Minimises Σ w (Φz - b̃)² + ‖z - x‖² over z, for the current estimate x.

    The weights are w = a (1 + r² / 3σ²)⁻ᵇ for the residual r. That is least squares for b = 0 and
    Student-t's loss for b = 1. The network sets a, b and σ at each pixel, and so can overrule the
    noise estimate. The targets b̃ let a clipped pixel pull beyond its bound. An `Influence` with
    this many `hidden` units corrects both.

    The `last` step has no prox after it, so it follows the measurements only under faint noise.
    """

    heeds_outliers = False  # That of a pickle which has none.

    def __init__(
        self,
        context: int,
        iterations: int,
        hidden: int = 0,
        *,
        last: bool = False,
        heeds_outliers: bool = False,
    ) -> None:
        super().__init__()
        self.iterations, self.last, self.heeds_outliers = iterations, last, heeds_outliers
        self.settings_of = Dense(context, 8, gain=0.03)
        if hidden:
            self.influence = Influence(hidden, context)

    def forward(
        self, seen: Measurements, image: Tensor, advice: Advice, context: Tensor
    ) -> Evidence:
        """`image` is (pictures, planes, H, W), and `context` a summary of each picture."""
        settings = (2 * self.settings_of(context))[..., None, None].split(1, 1)
        weight, tails, level, distrust, clipped, stretch, beyond = map(seen.by_entry, settings[:7])
        factor = advice.level.clamp(-5, 5).exp()
        noise = seen.level * seen.by_entry(factor)
        residual = seen.residual(image.reshape_as(seen.guess))
        scale = noise * level.clamp(-4, 4).exp()
        relative = (residual / scale).clamp(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        size = (1 + relative.square() / 3).log()

        advised = seen.by_entry(advice.weight), seen.by_entry(advice.tails)
        if hasattr(self, "influence"):
            heavier, longer, further = self.influence(seen, relative, size, advised, context)
            weight, stretch, beyond = weight + heavier, stretch + longer, beyond + further

        tails = tails + 3.5 * seen.noise.tails * seen.noise.prominence - 4
        weight = weight + advised[0] + clipped * seen.extreme.abs()
        weight = weight + (-1.5 * (noise / _FAINT_NOISE).log() if self.last else 2.5)
        weight = weight - 3 * (tails + advised[1]).sigmoid() * size
        weight = (weight - (5 + 2 * distrust) * seen.outliers).clamp(-25, 9)
        if self.heeds_outliers:
            doubt = (_BENEFIT_OF_DOUBT * (1 - seen.outliers)).clamp(1e-4, 1 - 1e-4)
            weight = weight.minimum((doubt / (1 - doubt)).log())
        pull = residual * (_OVERSHOOT if self.last else 1 + stretch / 2)
        pull = pull + scale * seen.extreme * beyond
        trust = seen.known * weight.sigmoid()
        if seen.pixelwise:
            step = trust * pull
        else:
            weights = seen.known * weight.exp()
            back = seen.gain * seen.operator.A_adjoint(weights * pull)
            step = solve_normal(
                seen.operator, back, seen.gain**2, weights=weights, iterations=self.iterations
            )
        noise = seen.by_picture(seen.level).mean(1, keepdim=True) * factor
        return Evidence(
            image + step.reshape_as(image),
            noise * settings[7].clamp(-4, 4).exp(),
            seen.by_picture(trust),
            seen.by_picture((1 - trust) * residual),
        )
