"""The synthetic pairs that GAT's prior learns from, drawn a batch at a time."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Pairs:
    """Draws `count` pairs of a cartoon and a texture, each `size` pixels square."""

    count: int
    size: int
    generator: torch.Generator

    def draw(self) -> Tensor:
        """(count, 2, size, size): the cartoons, then the textures."""
        return torch.cat([self.cartoons(), self.textures()], dim=1)

    def uniform(self, low: float, high: float, each: int = 1) -> Tensor:
        return low + (high - low) * torch.rand(self.count, each, 1, 1, generator=self.generator)

    def cartoons(self) -> Tensor:
        """A flat background with one or two blobs."""
        one = torch.where(self.blobs(), self.uniform(0.2, 0.8), self.uniform(0.2, 0.8))
        return torch.where(self.blobs() & (self.uniform(0, 1) < 0.5), self.uniform(0.2, 0.8), one)

    def blobs(self) -> Tensor:
        """Regions whose radius is a short Fourier series in the angle."""
        axis = torch.linspace(0, 1, self.size)
        x, y = axis - self.uniform(0, 1), axis[:, None] - self.uniform(0, 1)
        harmonics = torch.arange(1, 5).view(4, 1, 1)
        phases = harmonics * torch.atan2(y, x) + self.uniform(0, math.tau, 4)
        wobble = (self.uniform(0, 0.5, 4) / harmonics * phases.cos()).sum(1, keepdim=True)
        return torch.hypot(x, y) < self.uniform(0.15, 0.5) * (1 + wobble)

    def textures(self) -> Tensor:
        """Cosines (40 %), mixed patches (40 %) or nothing, of amplitude 0.01 to 0.2."""
        kind = self.uniform(0, 1)
        pattern = torch.where(kind < 0.4, self.cosines(), self.mixed_patches())
        pattern = pattern / pattern.abs().amax((-2, -1), keepdim=True)
        return pattern * self.uniform(0.01, 0.2) * (kind < 0.8)

    def cosines(self) -> Tensor:
        """One to four plane waves, with periods of 2 to 16 pixels."""
        axis = torch.arange(self.size)
        angle = self.uniform(0, math.pi, 4)
        period = 2 ** self.uniform(1, 4, 4)
        distance = angle.cos() * axis + angle.sin() * axis[:, None]
        waves = torch.cos(math.tau * distance / period + self.uniform(0, math.tau, 4))
        return (waves * self.some_of(4) * self.uniform(0.3, 1, 4)).sum(1, keepdim=True)

    def mixed_patches(self) -> Tensor:
        """A grid of 4 × 4 patches, each a random mix of the same one to three zero-mean atoms."""
        cells = self.size // 4 + 1
        atoms = torch.randn(self.count, 3, 4, 4, generator=self.generator)
        atoms = (atoms - atoms.mean((-2, -1), keepdim=True)) * self.some_of(3)
        shares = torch.rand(self.count, 3, cells, cells, generator=self.generator)
        grid = torch.einsum("nkij,nkab->niajb", shares, atoms).reshape(-1, 1, 4 * cells, 4 * cells)
        top, left = torch.randint(4, (2,), generator=self.generator).tolist()
        return grid[..., top : top + self.size, left : left + self.size]

    def some_of(self, most: int) -> Tensor:
        """True for the first 1 to `most` of `most` components."""
        return torch.arange(most).view(most, 1, 1) <= self.uniform(0, most)
