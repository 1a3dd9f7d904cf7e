"""The planes as the networks of the first two releases took them."""

from torch import Tensor
from torch.nn.functional import interpolate

from rlrp_torch.unrolled.network.filters import Planes, padded


class FormerPlanes(Planes):
    """With `turned`, the planes are upside down."""

    def __init__(self, like: Tensor, *, colour: bool, multiple: int, turned: bool = False) -> None:
        super().__init__(like, colour=colour, multiple=multiple)
        self.turned = turned

    def of(self, images: Tensor) -> Tensor:
        return super().of(self._turn(images))

    def images(self, planes: Tensor) -> Tensor:
        return self._turn(super().images(planes))

    def shared_map(self, factors: Tensor) -> Tensor:
        """Factors for each channel, and perhaps each pixel, as one plane for each image."""
        factors = factors.expand(*self.shape[:2], -1, -1)
        factors = factors.reshape(-1, self.channels, *factors.shape[2:]).mean(1, keepdim=True)
        if factors.shape[2:] == (1, 1):
            return factors
        return 1 + padded(self._turn(interpolate(factors, self.shape[2:])) - 1, self.multiple)

    def for_each(self, by_image: Tensor) -> Tensor:
        return by_image.repeat_interleave(self.shape[1] // self.channels, 0)

    def _turn(self, planes: Tensor) -> Tensor:
        return planes.flip(-2, -1) if self.turned else planes
