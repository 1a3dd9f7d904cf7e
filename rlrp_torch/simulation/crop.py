"""The central crop."""

from torch import Tensor


def centre(image: Tensor, size: int | None) -> Tensor:
    """The central square of side `size`, or as much of it as there is."""
    if size is None:
        return image
    top, left = (max(0, side - size) // 2 for side in image.shape[-2:])
    return image[..., top : top + size, left : left + size].clone()
