"""The cartoon's penalty, on its gradient."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rlrp_torch._support.tensors import image_sum, is_tracked, tiny
from rlrp_torch._support.workspace import FRESH, Workspace
from rlrp_torch.terms.term import Term


class Variation(Term):
    """A penalty on the gradient y of u, (N, axes, C, H, W). A new one needs `value` and `prox`.

    The axes run across, down and, in a volume, deep. τ and thresholds broadcast to the images, so
    `unsqueeze(1)` fits them to y. With `dual_norm`, `conjugate` or both, the gap is certified. It
    is a module, so its parameters are trained, moved and saved with the method that holds it.

    Example:
        >>> class Smooth(rl.terms.Variation):
        ...     def value(self, field, tau):
        ...         return (tau * field.square().sum(1) / 2).sum((1, 2, 3), keepdim=True)
        ...
        ...     def prox(self, field, threshold, work=None):
        ...         return field / (1 + threshold.unsqueeze(1))
        >>> parts = rl.PDHG(0.5, 0.4, 0.1, variation=Smooth(), tol=0.01)(torch.rand(16, 16))
    """

    #: Whether `prox` is the exact prox of a convex `value`.
    convex = True
    #: Whether the channels share one τ at each pixel.
    coupled: bool = False

    def value(self, field: Tensor, tau: Tensor) -> Tensor:
        """τ times the penalty, summed over each image to (N, 1, 1, 1)."""
        raise NotImplementedError

    def prox(self, field: Tensor, threshold: Tensor, work: Workspace = FRESH) -> Tensor:
        """The prox of `value` at τ = threshold. It may overwrite `field`."""
        raise NotImplementedError

    def dual_prox(self, field: Tensor, tau: Tensor, step: Tensor, work: Workspace) -> Tensor:
        """The prox of `step` times the conjugate, by Moreau. It may overwrite `field`."""
        wide = step.unsqueeze(1)
        return field - wide * self.prox(field / wide, tau / step, work)

    def dual_norm(self, field: Tensor) -> Tensor:
        """At each pixel, the least τ for which the conjugate is finite there."""
        return torch.zeros_like(field[:, 0, :1])

    def conjugate(self, field: Tensor, tau: Tensor) -> Tensor:
        """The conjugate (N, 1, 1, 1) of `value`, within `dual_norm` ≤ τ. A norm's is zero."""
        return torch.zeros_like(image_sum(tau))

    def project(self, field: Tensor, radius: Tensor, work: Workspace = FRESH) -> Tensor:
        """A nearby field whose `dual_norm` is at most `radius`. It may overwrite `field`."""
        size = self.dual_norm(field)
        return field * torch.where(size > radius, radius / size, 1).unsqueeze(1)


@dataclass(frozen=True, kw_only=True)
class TotalVariation(Variation):
    """Σ τ|y|, where |y| is the length of the gradient at a pixel.

    Args:
        coupled: take one length over all channels, so that they share their edges.
        isotropic: if false, each axis has a length of its own, which favours edges along the axes.

    Example:
        >>> field = torch.tensor([3.0, 4.0]).view(1, 2, 1, 1, 1)
        >>> rl.terms.TotalVariation().value(field, tau=torch.tensor(2.0))
        tensor([[[[10.]]]])
    """

    coupled: bool = False
    isotropic: bool = True

    def length(self, field: Tensor, work: Workspace = FRESH) -> Tensor:
        """|y| at each pixel, as (N, C or 1, H, W)."""
        lengths = self._lengths(field, work)
        return lengths.squeeze(1) if self.isotropic else lengths.sum(1)

    def value(self, field: Tensor, tau: Tensor) -> Tensor:
        return image_sum(tau * self.length(field))

    def prox(self, field: Tensor, threshold: Tensor, work: Workspace = FRESH) -> Tensor:
        """Shorten every vector by `threshold`."""
        inside = self.share_inside(field, threshold, work)
        return torch.addcmul(field, inside, field, value=-1, out=work.over(field))

    def dual_prox(self, field: Tensor, tau: Tensor, step: Tensor, work: Workspace) -> Tensor:
        return self.project(field, tau, work)

    def dual_norm(self, field: Tensor) -> Tensor:
        return self._lengths(field, FRESH).amax(1)

    def project(self, field: Tensor, radius: Tensor, work: Workspace = FRESH) -> Tensor:
        """Cut every vector to `radius`."""
        return torch.mul(field, self.share_inside(field, radius, work), out=work.over(field))

    def share_inside(self, field: Tensor, radius: Tensor, work: Workspace) -> Tensor:
        """min(radius / |y|, 1), shaped to multiply the field."""
        radius = radius.unsqueeze(1) if radius.dim() == field.dim() - 1 else radius
        if is_tracked(field, radius):
            # The same, with a backward pass that is several times quicker.
            ratio = self._squares(field, work) / radius.square().clamp_min(tiny(field))
            return torch.threshold(ratio, 1.0, 1.0).rsqrt()
        squares = self._squares(field, work, least=tiny(field))
        # A CPU takes this power in a third of the time of `sqrt`.
        share = torch.mul(squares.pow_(-0.5), radius, out=work.over(squares))
        return torch.clamp_max(share, 1, out=work.over(share))

    def _lengths(self, field: Tensor, work: Workspace) -> Tensor:
        squares = self._squares(field, work)
        if is_tracked(squares):
            # The root has no derivative at zero, and flat regions are zero.
            squares = squares.clamp_min(tiny(squares))
        return torch.sqrt(squares, out=work.over(squares))

    def _squares(self, field: Tensor, work: Workspace, least: float = 0.0) -> Tensor:
        """The squared lengths, with as many dimensions as the field."""
        parts = field.unsqueeze(2).unbind(1) if self.isotropic else (field,)
        out = work.buffer("length", parts[0])
        squares = work.keep(("least square", least), lambda: field.new_full((), least))
        for part in parts:
            squares = torch.addcmul(squares, part, part, out=out)
        return squares.sum(2, keepdim=True) if self.coupled else squares
