"""How much of each frequency an operator passes, at most."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rlrp_torch._support.tensors import axes_of, is_volume, tiny
from rlrp_torch.operators.analysis import norm_bound
from rlrp_torch.operators.base import Boundary, Identity, Operator
from rlrp_torch.operators.blur import Blur
from rlrp_torch.operators.compose import Compose, stages_of
from rlrp_torch.operators.fourier import frequencies
from rlrp_torch.operators.mask import Mask


@dataclass(frozen=True)
class PowerBound:
    """A filter Q and pixel weights W with Σ W (Φx)² ≤ ⟨x, Qx⟩ for every image x.

    `gain` is Q on the grid of `frequencies` for `basis`, or one number an image. W is None where
    it would be 1.
    """

    basis: Boundary
    gain: Tensor
    weights: Tensor | None = None


def power_bound(operator: Operator, like: Tensor, boundary: Boundary) -> PowerBound:
    """A bound in a basis that also bounds ∇ᵀ∇ under this boundary, as the periodic one always does.

    It is ΦᵀΦ itself for a periodic blur, and for a reflecting one with a symmetric kernel.
    """
    stages = [stage for stage in stages_of(operator) if not isinstance(stage, Identity)]
    first = stages[0] if stages else None
    if not isinstance(first, Blur) or (first.boundary != "periodic" and boundary == "periodic"):
        # The periodic basis is the quicker, but would tie a thin volume's first slice to its last.
        basis = boundary if is_volume(like) else "periodic"
        return PowerBound(basis, norm_bound(operator, like).square())
    kernel, rest = first.kernel_for(like), stages[1:]
    later = norm_bound(Compose(*rest), like).square()
    if first.boundary == "periodic":
        return PowerBound("periodic", later * _periodic_power(kernel, like))
    power = later * _reflected_power(kernel, like)
    halved = [dim for dim in axes_of(like) if kernel.shape[dim] % 2 == 0]
    if not halved or not all(isinstance(stage, Mask) for stage in rest):
        return PowerBound("reflect", power * 2 ** len(halved))
    # An even kernel's last output is centred on the mirror, and so shared with the reflection.
    weights = like.new_ones(1, 1, *like.shape[2:])
    for dim in halved:
        weights.narrow(dim, -1, 1).mul_(0.5)
    return PowerBound("reflect", power, weights)


def _periodic_power(kernel: Tensor, like: Tensor) -> Tensor:
    even, odd_down, odd_across, odd, *deep = _responses(kernel, like, "periodic")
    real, imaginary = even - odd, odd_down + odd_across
    if deep:
        real, imaginary = real - deep[1] - deep[2], imaginary + deep[0] - deep[3]
    return real.square() + imaginary.square()


def _reflected_power(kernel: Tensor, like: Tensor) -> Tensor:
    """The cosine basis diagonalises BᵀB for a kernel that is even or odd along each axis.

    Any kernel is a sum of such parts, and ‖Σ Bᵢx‖² ≤ Σ ‖Bᵢx‖² / pᵢ for shares pᵢ that sum to
    one. Shares that follow the parts' sizes make that an equality where there is just one part.
    """
    responses = _responses(kernel, like, "reflect")
    sizes = [part.abs().amax(axes_of(like), keepdim=True) for part in responses]
    parts = zip(responses, sizes, strict=True)
    scaled = [part * (part / size.clamp_min(tiny(like) ** 0.5)) for part, size in parts]
    return sum(sizes[1:], sizes[0]) * sum(scaled[1:], scaled[0])


def _responses(kernel: Tensor, like: Tensor, basis: Boundary) -> list[Tensor]:
    """The kernel's sums against cosines and sines about its middle: deep, across, then down."""

    def waves(angles: Tensor, taps: int) -> tuple[Tensor, Tensor]:
        offsets = torch.arange(taps, dtype=like.dtype, device=like.device) - (taps - 1) / 2
        phases = angles.reshape(-1, 1) * offsets
        return phases.cos(), phases.sin()

    across, down, *deep = map(waves, frequencies(like, basis), reversed(kernel.shape))
    planes = [kernel]
    if deep:
        planes = [(wave @ kernel.flatten(-2)).unflatten(-1, kernel.shape[-2:]) for wave in deep[0]]
    return [first @ plane.mT @ second.mT for plane in planes for first in across for second in down]
