"""GAT's learned prior on pairs of a cartoon and a texture."""

import torch
from torch import Tensor, nn


class JointPrior(nn.Module):
    """R(x) = ½‖x − N(x)‖² for pairs x = (u, v) of shape (N, 2, H, W), sides divisible by 8.

    N is a residual U-Net with no biases, so it commutes with scaling. It sees the cartoon
    without its mean, so R ignores brightness too.
    """

    def __init__(self, widths: tuple[int, int, int] = (32, 48, 64)) -> None:
        super().__init__()
        fine, middle, coarse = widths
        self.layers = _Level(2, fine, _Level(fine, middle, _Level(middle, coarse)))

    def forward(self, pairs: Tensor) -> Tensor:
        """x − N(x): what the network takes for noise."""
        cartoon, texture = pairs.split(1, dim=1)
        centred = torch.cat([cartoon - cartoon.mean((-2, -1), keepdim=True), texture], dim=1)
        return self.layers(centred.contiguous(memory_format=torch.channels_last))

    def gradient(self, pairs: Tensor) -> Tensor:
        """∇R(x). It works with gradients off, and is differentiable with them on."""
        noise, pull_back, *_ = torch.func.vjp(self, pairs)
        return pull_back(noise)[0]


class _Level(nn.Module):
    """Halve the resolution, work there and on the coarser levels, and come back."""

    def __init__(self, outer: int, width: int, coarser: nn.Module | None = None) -> None:
        super().__init__()
        self.down = nn.Conv2d(outer, width, 2, stride=2, bias=False)
        self.before = _block(width)
        self.coarser = None if coarser is None else nn.ModuleList([coarser, _block(width)])
        self.up = nn.ConvTranspose2d(width, outer, 2, stride=2, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        x = self.down(x)
        x = x + self.before(x)
        for residual in self.coarser or ():
            x = x + residual(x)
        return self.up(x)


def _block(width: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(width, width, 3, padding=1, bias=False),
        nn.ReLU(),
        nn.Conv2d(width, width, 3, padding=1, bias=False),
    )
