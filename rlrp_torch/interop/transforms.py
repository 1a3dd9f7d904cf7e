"""Decomposition as a step of a torchvision v2 pipeline."""

from collections.abc import Sequence
from typing import Any

import PIL.Image
import torch
from torch import Tensor, nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from rlrp_torch._support.checks import check_choice
from rlrp_torch.arrays import as_tensor, known_in, split_around_holes
from rlrp_torch.interop.wrapped import checked_method

_PARTS = ("cartoon", "texture", "restored")


def _is_plain_tensor(item: Any) -> bool:
    return isinstance(item, Tensor) and not isinstance(item, tv_tensors.TVTensor)


class Decompose(v2.Transform):
    """Replaces each image or video of a sample by its parts, joined along the channels.

    Labels, masks and boxes pass through. The result is in floating point, because the texture is
    signed, so a PIL image comes back as a `tv_tensors.Image`. No gradients are recorded.

    Args:
        method: any method. The default is the one behind `decompose`.
        parts: one or several of "cartoon", "texture" and "restored".
    """

    _transformed_types = (_is_plain_tensor, tv_tensors.Image, tv_tensors.Video, PIL.Image.Image)

    def __init__(
        self,
        method: nn.Module | None = None,
        *,
        parts: str | Sequence[str] = ("cartoon", "texture"),
    ) -> None:
        super().__init__()
        self.method = checked_method(method)
        self.parts = (parts,) if isinstance(parts, str) else tuple(parts)
        if not self.parts:
            raise ValueError(f"parts is empty; name at least one of {', '.join(_PARTS)}")
        for part in self.parts:
            check_choice("parts", part, _PARTS)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Tensor:
        image = as_tensor(inpt, None)[0].as_subclass(Tensor)
        image = image[None] if image.dim() == 2 else image
        batch = image.flatten(0, -4) if image.dim() > 4 else image
        with torch.no_grad():
            result = split_around_holes(self.method, batch, None, known_in(inpt, None))
        joined = torch.cat([getattr(result, part) for part in self.parts], -3)
        joined = joined.reshape(*image.shape[:-3], *joined.shape[-3:])
        if isinstance(inpt, tv_tensors.TVTensor):
            return tv_tensors.wrap(joined, like=inpt)
        return joined if isinstance(inpt, Tensor) else tv_tensors.Image(joined)
