"""What an operator is."""

from typing import Literal, Protocol, runtime_checkable

from torch import Tensor, nn

from rlrp_torch._support.tensors import axes_of, is_volume

Boundary = Literal["reflect", "periodic"]


class UnsupportedOperatorError(ValueError):
    """The method has no form for this operator.

    Example:
        >>> try:
        ...     rl.PPS(0.05, 0.4, 0.1)(torch.rand(16, 16), rl.Blur(torch.ones(3, 3) / 9))
        ... except rl.baselines.UnsupportedOperatorError:
        ...     print("use PDHG")
        use PDHG
    """


def check_boundary(boundary: str) -> Boundary:
    if boundary == "reflect":
        return "reflect"
    if boundary == "periodic":
        return "periodic"
    hint = "; that belongs to the blur: rl.Blur(kernel, boundary='free')" * (boundary == "free")
    raise ValueError(f"boundary must be 'reflect' or 'periodic', not {boundary!r}{hint}")


@runtime_checkable
class Operator(Protocol):
    """A linear map Φ from images to observations, with its adjoint. The shapes may differ."""

    def A(self, x: Tensor, /) -> Tensor: ...

    def A_adjoint(self, y: Tensor, /) -> Tensor: ...


class BuiltIn(nn.Module):
    """One of this package's operators: it keeps the shape, and can be cut into images or tiles."""

    def A(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def A_adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return self.A(x)

    def select(self, index: Tensor) -> "BuiltIn":
        """The operator for these images of the batch."""
        return self

    def crop(self, *tile: slice) -> "BuiltIn":
        """The operator for this tile: a slice of each axis of the image."""
        return self


class Identity(BuiltIn):
    """Nothing happened to the image but noise."""

    def A(self, x: Tensor) -> Tensor:
        return x

    def A_adjoint(self, y: Tensor) -> Tensor:
        return y


def fit_planes(planes: Tensor, images: Tensor, name: str) -> Tensor:
    """Shape one plane for all, one a channel or one an image so that it broadcasts to `images`."""
    shape = tuple(planes.shape)
    while planes.dim() > images.dim() and len(planes) == 1:
        planes = planes[0]
    first, space = axes_of(images)[0], "D, H, W" if is_volume(images) else "H, W"
    leading = zip(reversed(planes.shape[:first]), reversed(images.shape[:first]), strict=False)
    if planes.dim() > images.dim() or any(ours not in (1, theirs) for ours, theirs in leading):
        raise ValueError(
            f"{name} has shape {shape}, which does not fit images of shape {tuple(images.shape)}: "
            f"give ({space}) for all, (C, {space}) for each channel "
            f"or (N, 1, {space}) for each image"
        )
    return planes
