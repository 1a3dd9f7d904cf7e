"""How the noise level changes over the image and with the brightness.

Its logarithm is fitted as a quadratic in position plus one in brightness. So few coefficients
cannot follow a patch of texture, and a fit that explains little is dropped.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from rlrp_torch._stored.cells import LEAST, mean_where
from rlrp_torch.operators.statistics import ramp

_RIDGE = 0.02
_LEAST_CELLS = (16, 28)
# The deviation of the fitted logarithm, and the share of the cells' variance that it explains.
_AMPLITUDE, _EXPLAINED = (0.12, 0.2), (0.55, 0.75)
_SMOOTHING = 6
# Brightness beyond this many contrasts from the median is a few outliers' doing.
_BRIGHTEST = 2.0


class Variation(NamedTuple):
    """The coefficients (N, C, terms), and the least and the most of the fit over its cells."""

    coefficients: Tensor
    least: Tensor
    most: Tensor

    @staticmethod
    def fit(levels: Tensor, brightness: Tensor, chosen: Tensor) -> "Variation":
        """From the chosen cells' levels. All three are (N, C, rows, columns)."""
        terms, chosen = _terms(brightness).flatten(2, 3), chosen.flatten(2)
        logs = levels.flatten(2).clamp_min(LEAST).log()
        logs = logs - mean_where(logs, chosen)
        used = terms * chosen[..., None]
        ridge = _RIDGE * torch.eye(terms.shape[-1], dtype=terms.dtype, device=terms.device)
        coefficients = torch.linalg.solve_ex(used.mT @ used + ridge, used.mT @ logs[..., None])[0]
        fitted = (terms @ coefficients)[..., 0]
        variance, total = (mean_where(x.square(), chosen) + LEAST for x in (fitted, logs))
        belief = (
            ramp(chosen.sum(-1, keepdim=True).to(logs.dtype), *_LEAST_CELLS)
            * ramp(variance.sqrt(), *_AMPLITUDE)
            * ramp(variance / total, *_EXPLAINED)
        )
        ends = (belief * fitted * chosen).aminmax(dim=-1, keepdim=True)
        return Variation(belief * coefficients[..., 0], *(end[..., None] for end in ends))

    def at(self, brightness: Tensor) -> Tensor:
        """The factor on the level, on any grid over the image whose brightness is given."""
        logs = (_terms(brightness) * self.coefficients[:, :, None, None]).sum(-1)
        return torch.minimum(torch.maximum(logs, self.least), self.most).exp()

    def over(self, images: Tensor) -> Tensor:
        """The factor at each pixel. `images` are in the fit's units, with NaN where unknown."""
        window = [min(side, _SMOOTHING) for side in images.shape[-2:]]
        total, share = (
            avg_pool2d(x, window, ceil_mode=True)
            for x in (_limited(images.nan_to_num(0)), images.isfinite().to(images.dtype))
        )
        coarse = self.at(total / share.clamp_min(LEAST))
        return interpolate(coarse, images.shape[-2:], mode="bilinear")


def _terms(brightness: Tensor) -> Tensor:
    down, across = (
        (2 * torch.arange(side, dtype=brightness.dtype, device=brightness.device) + 1) / side - 1
        for side in brightness.shape[-2:]
    )
    y, x, b = torch.broadcast_tensors(down[:, None], across, 2 * _limited(brightness))
    return torch.stack([torch.ones_like(b), x, y, x * x, x * y, y * y, b, b * b], -1)


def _limited(brightness: Tensor) -> Tensor:
    return brightness.clamp(-_BRIGHTEST, _BRIGHTEST)
