"""Following a stated noise level.

A network that judges the noise for itself can overrule a level that it is merely told. So it runs
on its own estimate, and fixed steps make up the difference: a higher level always removes more.
"""

import torch
from torch import Tensor

from rlrp_torch._support.tensors import full_precision, tiny
from rlrp_torch.operators import Operator, norm_bound
from rlrp_torch.operators.neighbourhoods import local_mean
from rlrp_torch.unrolled.network.filters import background
from rlrp_torch.unrolled.network.windows import WindowedFourier

_WINDOW = 16
# A coefficient is halved where its power is this many times that of the noise.
_THRESHOLD = 2.0
# Residuals beyond this many levels are outliers, which return last.
_OUTLIER = 3.0


def at_stated_level(
    parts: Tensor, observed: Tensor, operator: Operator, stated: Tensor, estimated: Tensor
) -> Tensor:
    """A cartoon stacked on a texture, from the `estimated` level to the `stated` one."""
    cartoon, texture = parts
    gain = norm_bound(operator, cartoon)
    share = torch.minimum(stated, estimated) / estimated.clamp_min(tiny(observed))
    limit = torch.where(share > 0, _OUTLIER * estimated / share.clamp_min(1e-6), torch.inf)
    residual = (observed - operator.A(cartoon + texture)).clamp(-limit, limit)
    # The cube keeps a level that is a little low from doing harm.
    texture = texture + operator.A_adjoint((1 - share) ** 3 * residual) / gain**2
    return shrunk(torch.stack([cartoon, texture]), (stated - estimated).relu() / gain)


def shrunk(parts: Tensor, level: Tensor) -> Tensor:
    """Both parts, less what is weaker than `level` in the spectra of their sum's windows."""
    cartoon, texture = parts
    with full_precision(cartoon):
        windows = WindowedFourier(cartoon, _WINDOW)
        spectra = [
            torch.stack(windows.spectra(x)) for x in (cartoon - background(cartoon), texture)
        ]
        noise = windows.noise_level(level)
        whole = ((spectra[0] + spectra[1]) / noise.clamp_min(tiny(cartoon))).clamp(-1e6, 1e6)
        power = whole.square().sum(0) / _THRESHOLD
        removed = (noise > 0) / (1 + power.lerp(local_mean(power, (2, 3)), 0.5).square())
        return parts - torch.stack([windows.images(*(removed * each)) for each in spectra])
