"""The spectra of overlapping windows."""

import math

import torch
from torch import Tensor

from rlrp_torch.operators.neighbourhoods import area_mean
from rlrp_torch.unrolled.network.blocks import working_type
from rlrp_torch.unrolled.network.filters import padded


class WindowedFourier:
    """A tight frame of half-overlapping square windows: `images(*spectra(x))` is `x`.

    A spectrum is (N, C, rows, columns, side / 2 + 1, side), with the frequencies of the last axis
    in rising order. The transforms are matrix products, which unlike FFTs run in bfloat16.
    """

    def __init__(self, like: Tensor, side: int) -> None:
        self.side, self.hop, self.size = side, side // 2, like.shape[-2:]
        self.counts = [max((length - 1) // self.hop, 1) for length in self.size]
        places = torch.arange(side, device=like.device, dtype=like.dtype)
        sine = torch.sin(math.pi * (places + 0.5) / side)
        self.down, self.across = places[: self.hop + 1] / side, places / side - 0.5

        def waves(frequencies: Tensor) -> tuple[Tensor, Tensor]:
            phase, taper = 2 * math.pi * frequencies[:, None] * places, sine / math.sqrt(self.hop)
            return taper * phase.cos(), taper * phase.sin()

        def by_half(of_real: Tensor, of_imaginary: Tensor) -> Tensor:
            return torch.stack([x.unflatten(1, (2, -1)) for x in (of_real, of_imaginary)], 2)

        working, (cos, sin) = working_type(like), waves(self.across)
        self._horizontal = [
            by_half(*row).flatten(1).to(working) for row in ((cos, -sin), (sin, cos))
        ]
        vertical = torch.cat(waves(self.down))
        # The first and the last frequency have no mirror image to stand for.
        shares = torch.where(places[: self.hop + 1] % self.hop == 0, 0.25, 0.5).repeat(2)
        self._vertical, self._back = vertical.to(working), (vertical.T * shares).to(working)
        # No other window covers the image's border, so the taper is undone there.
        lifts = (
            torch.cat([sine[: self.hop], sine.new_ones((count - 1) * self.hop), sine[self.hop :]])
            for count in self.counts
        )
        self._lift = 1 / torch.outer(*lifts)

    def spectra(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """The real and the imaginary parts."""
        images = (padded(images, self.hop, self.side) * self._lift).to(self._vertical.dtype)
        halves = images.unflatten(2, (-1, self.hop))
        strips = self._vertical @ torch.cat([halves[:, :, :-1], halves[:, :, 1:]], 3)
        halves = strips.unflatten(4, (-1, self.hop)).unflatten(3, (2, -1))
        halves = halves.permute(0, 1, 2, 5, 4, 3, 6)
        tiles = torch.stack([halves[:, :, :, :-1], halves[:, :, :, 1:]], 5).flatten(5)
        return tiles @ self._horizontal[0].T, tiles @ self._horizontal[1].T

    def images(self, real: Tensor, imaginary: Tensor) -> Tensor:
        tiles = real @ self._horizontal[0] + imaginary @ self._horizontal[1]
        halves = _overlapped(tiles.unflatten(5, (2, 2, -1)), 5, 3)
        strips = halves.permute(0, 1, 2, 5, 4, 3, 6).flatten(5).flatten(3, 4)
        images = _overlapped((self._back @ strips).unflatten(3, (2, -1)), 3, 2).flatten(2, 3)
        return (images * self._lift)[..., : self.size[0], : self.size[1]]

    def noise_level(self, level: Tensor) -> Tensor:
        """The size of white noise in each window's coefficients, from a map of its level."""
        if level.shape[2:] != (1, 1):
            level = area_mean(level, self.counts)
        down, across = (
            1 + ((places == 0).to(level) + (places == len(places) - 1).to(level)) / 2
            for places in (torch.arange(count, device=level.device) for count in self.counts)
        )
        return (level * torch.outer(down, across).sqrt())[..., None, None]


def _overlapped(windows: Tensor, halves: int, along: int) -> Tensor:
    """Adds each window's second half to the first half of the next."""
    first, second = windows.unbind(halves)
    # Not by `pad`, which on MPS corrupts large tensors of more than four dimensions.
    nothing = torch.zeros_like(first.narrow(along, 0, 1))
    return torch.cat([first, nothing], along) + torch.cat([nothing, second], along)
