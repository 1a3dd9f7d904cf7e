"""The cartoon's prior."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rlrp_torch._support.tensors import image_sum, is_tracked, tiny
from rlrp_torch._support.workspace import FRESH, Workspace


@dataclass(frozen=True, kw_only=True)
class TotalVariation:
    """Σ τ|y| for a gradient field y of shape (N, 2, C, H, W).

    With `coupled`, |y| is one length over all channels, so that they share their edges.

    Example:
        >>> field = torch.tensor([3.0, 4.0]).view(1, 2, 1, 1, 1)
        >>> rl.terms.TotalVariation().value(field, tau=torch.tensor(2.0))
        tensor([[[[10.]]]])
    """

    coupled: bool = False

    def length(self, field: Tensor, work: Workspace = FRESH) -> Tensor:
        """|y| at each pixel, as (N, C or 1, H, W)."""
        squares = self._squares(field, work)
        if is_tracked(squares):
            # The root has no derivative at zero, and flat regions are zero.
            squares = squares.clamp_min(tiny(squares))
        return torch.sqrt(squares, out=work.over(squares))

    def value(self, field: Tensor, tau: Tensor) -> Tensor:
        return image_sum(tau * self.length(field))

    def prox(self, field: Tensor, threshold: Tensor, work: Workspace = FRESH) -> Tensor:
        """Shorten every vector by `threshold`. It may overwrite `field`."""
        inside = self.share_inside(field, threshold, work)
        return torch.addcmul(field, inside, field, value=-1, out=work.over(field))

    def project(self, field: Tensor, radius: Tensor, work: Workspace = FRESH) -> Tensor:
        """The prox of the conjugate: cut every vector to `radius`. It may overwrite `field`."""
        return torch.mul(field, self.share_inside(field, radius, work), out=work.over(field))

    def share_inside(self, field: Tensor, radius: Tensor, work: Workspace) -> Tensor:
        """min(radius / |y|, 1), shaped to multiply the field."""
        if is_tracked(field, radius):
            # The same, with a backward pass that is several times quicker.
            ratio = self._squares(field, work) / radius.square().clamp_min(tiny(field))
            return torch.threshold(ratio, 1.0, 1.0).rsqrt().unsqueeze(1)
        squares = self._squares(field, work, least=tiny(field))
        # A CPU takes this power in a third of the time of `sqrt`.
        share = torch.mul(squares.pow_(-0.5), radius, out=work.over(squares))
        return torch.clamp_max(share, 1, out=work.over(share)).unsqueeze(1)

    def _squares(self, field: Tensor, work: Workspace, least: float = 0.0) -> Tensor:
        across, down = field.unbind(1)
        out = work.buffer("length", across)
        floor = work.keep(("least square", least), lambda: field.new_full((), least))
        squares = torch.addcmul(torch.addcmul(floor, across, across, out=out), down, down, out=out)
        return squares.sum(1, keepdim=True) if self.coupled else squares
