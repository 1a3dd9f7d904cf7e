"""Missing pixels."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.tensors import has_values, is_volume, select_images
from rlrp_torch._support.warning import called_by_user
from rlrp_torch.operators.base import BuiltIn, fit_planes
from rlrp_torch.operators.mistakes import check_mask, keeps_few


class Mask(BuiltIn):
    """Keeps the pixels where `known` is true, and sets the others to zero.

    `known` is (H, W), (C, H, W) or (N, 1 or C, H, W), of booleans, 0/1 or 0/255. For volumes it
    is (H, W), (D, H, W), (C, D, H, W) or (N, 1 or C, D, H, W).

    Example:
        >>> rl.Mask(torch.tensor([[True, False, True]])).A(torch.ones(1, 3))
        tensor([[1., 0., 1.]])
    """

    known: Tensor
    doubtful = False  # Found once, so that a call with any other mask need not wait for a GPU.

    def __init__(self, known: Any) -> None:
        super().__init__()
        known = torch.as_tensor(known)
        if not 2 <= known.dim() <= 5:
            raise ValueError(f"known must have 2 to 5 dimensions, not shape {tuple(known.shape)}")
        if known.dtype != torch.bool:
            levels = known.float()
            if has_values(known) and not ((levels == 0) | (levels == levels.max())).all():
                raise ValueError("known must be boolean or two-valued (0/1); try known > 0.5")
            known = levels != 0
        if has_values(known) and called_by_user():
            self.doubtful = keeps_few(known)
        self.register_buffer("known", known)

    @classmethod
    def random(
        cls, shape: Sequence[int], keep: float, *, generator: torch.Generator | None = None
    ) -> "Mask":
        """A mask that keeps each pixel with probability `keep`."""
        if not 0 < keep <= 1:
            raise ValueError(f"keep must be a share above 0 and at most 1, not {keep}")
        device = None if generator is None else generator.device
        return cls(torch.rand(tuple(shape), generator=generator, device=device) < keep)

    def known_for(self, images: Tensor) -> Tensor:
        """The mask on the images' device, checked against their shape."""
        deep = is_volume(images) and self.known.shape[-3:-2] not in ((), (1,))
        first = -3 if deep else -2
        if self.known.shape[first:] != images.shape[first:]:
            raise ValueError(
                f"the mask (known) is {tuple(self.known.shape[first:])} pixels, "
                f"but the image is {tuple(images.shape[first:])}"
            )
        return fit_planes(self.known, images, "the mask (known)").to(images.device)

    def refuse_if_inverted(self, observed: Tensor) -> None:
        if self.doubtful and has_values(observed):
            check_mask(self.known_for(observed), observed, "invert it, as true means observed")

    def A(self, x: Tensor) -> Tensor:
        return torch.where(self.known_for(x), x, 0)

    def A_adjoint(self, y: Tensor) -> Tensor:
        return self.A(y)

    def select(self, index: Tensor) -> "Mask":
        if self.known.dim() < 4:
            return self
        return Mask(select_images(self.known.to(index.device), index))

    def crop(self, *tile: slice) -> "Mask":
        shared = self.known.shape[-3:-2] in ((), (1,))  # By all of a volume's slices.
        index: tuple[Any, ...] = (..., *(tile[-2:] if shared else tile))
        return Mask(self.known[index])
