"""Learned shrinkage of the spectra of overlapping windows.

The patches of a sum of r waves form a matrix of rank 2r. So a sparse spectrum in each window is
the local low-rank prior in a fixed basis, which needs no SVD.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from rlrp_torch._support.tensors import on_cpu
from rlrp_torch.unrolled.network.blocks import Dense, Pointwise
from rlrp_torch.unrolled.network.windows import WindowedFourier

# Power below this share of the noise's tells nothing.
_FLOOR = 0.05
_LEAST_RESPONSE = 1e-3
_HINTS, _HIDDEN = 5, 16
# In frequency bins: the deviations of a coefficient's near and wide surroundings.
_NEAR, _WIDE = 0.8, 3.0


class SpectralGains(nn.Module):
    """Gives each coefficient a gain for denoising, and a share that belongs to the texture.

    Both come from the power of the data and of the current estimates around that coefficient, and
    from hints about its frequency, which are drawn from the whole picture's spectrum. One
    perceptron serves a picture's luma and its chroma at once.
    """

    def __init__(self, side: int, context: int) -> None:
        super().__init__()
        self.side = side
        self.steering = Dense(context, 10, gain=0.5)
        self.hints = Pointwise(15, _HIDDEN, _HINTS, gain=0.3)
        self.gains = Pointwise(10 + _HINTS, _HIDDEN, 6, gain=0.06)

    def forward(
        self,
        data: Tensor,
        restored: Tensor,
        texture: Tensor,
        level: Tensor,
        response: Tensor,
        context: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The denoised `data`, and its texture. `response` is that of `Measurements`."""
        windows = WindowedFourier(data, self.side)
        unit = data.shape[1] / windows.noise_level(avg_pool2d(level, 4, ceil_mode=True)).square()
        luma = _Spectra(windows, data[:, :1], restored[:, :1], unit)
        near = _around(luma.power, _NEAR)
        powers = [near, _over_windows(luma.power), _over_windows(near), luma.restored_power]
        powers += [luma.power, _power(windows.spectra(texture[:, :1]), unit)]
        levels = [0.4 * each.log() for each in powers]
        levels += [_around(levels[1], _WIDE), levels[0].mean((4, 5), keepdim=True)]
        chroma, of_chroma = None, [near.new_zeros(())] * 2
        if data.shape[1] > 1:
            chroma = _Spectra(windows, data[:, 1:], restored[:, 1:], unit)
            of_chroma = [
                0.4 * x.log() for x in (_over_windows(chroma.power), chroma.restored_power)
            ]
        hints = self._hints(levels[4], of_chroma[0], windows, response, context)
        outputs = self.gains([*levels, *of_chroma, *hints])

        # Without learning, this is a soft threshold on the power.
        strength = 2 * (levels[0] + levels[1]) - 1.5 - 2 * hints[0]
        parts = [luma.shrunk(outputs[0] + strength, outputs[1], outputs[2] + hints[1])]
        if chroma is not None:
            strength = 3 * of_chroma[0] - 1.5 - 2 * hints[2]
            parts.append(chroma.shrunk(outputs[3] + strength, outputs[4], outputs[5] + hints[1]))
        removed, texture = (torch.cat(planes, 1) for planes in zip(*parts, strict=True))
        # Only what is removed goes through the inverse, so the rest keeps its precision.
        return data - removed, texture

    def _hints(
        self,
        luma: Tensor,
        chroma: Tensor,
        windows: WindowedFourier,
        response: Tensor,
        context: Tensor,
    ) -> tuple[Tensor, ...]:
        overall = luma.mean((2, 3), keepdim=True)
        features = [
            overall,
            3 * (overall - _around(overall, _WIDE)),
            chroma.mean((2, 3), keepdim=True) if chroma.dim() else chroma,
            (torch.hypot(windows.down[:, None], windows.across) + 0.01).log() + 1.5,
            0.4 * (response[:, :, None, None] + _LEAST_RESPONSE).log(),
            *self.steering(context).T[..., None, None, None, None, None],
        ]
        return self.hints(features)


class _Spectra:
    """Those of some planes of the data and of the restored picture, with their mean powers."""

    def __init__(
        self, windows: WindowedFourier, data: Tensor, restored: Tensor, unit: Tensor
    ) -> None:
        self.windows, self.data, self.restored = windows, *map(windows.spectra, (data, restored))
        self.power, self.restored_power = _power(self.data, unit), _power(self.restored, unit)

    def shrunk(self, gain: Tensor, kept: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        """What is removed from the data, and the texture of the rest, from two logits.

        What is removed gives way to the share `kept` of the restored picture.
        """
        loss, share = (-gain).sigmoid(), (share - 1).sigmoid()
        pairs = zip(self.data, self.restored, strict=True)
        removed = [loss * torch.addcmul(new, kept, old, value=-1) for new, old in pairs]
        texture = (share * (new - gone) for new, gone in zip(self.data, removed, strict=True))
        return self.windows.images(*removed), self.windows.images(*texture)


def _power(spectra: tuple[Tensor, Tensor], unit: Tensor) -> Tensor:
    real, imaginary = spectra
    power = torch.addcmul(real * real, imaginary, imaginary)
    power = power.mean(1, keepdim=True) if power.shape[1] > 1 else power
    return (power * unit.to(power)).add_(_FLOOR)


def _around(spectra: Tensor, sigma: float) -> Tensor:
    """A Gaussian mean over neighbouring frequencies."""

    def bell(count: int) -> Tensor:
        bins = torch.arange(count, device=spectra.device, dtype=torch.float32)
        # The cut keeps a peak's power from reaching far.
        distance = ((bins[:, None] - bins) / sigma).square()
        return (-distance / 2).masked_fill(distance > 4, -torch.inf).softmax(1).to(spectra)

    return bell(spectra.shape[4]) @ (spectra @ bell(spectra.shape[5]).T)


def _over_windows(spectra: Tensor) -> Tensor:
    """The mean over 3 × 3 neighbouring windows."""
    maps = spectra.flatten(4).flatten(0, 1).permute(0, 3, 1, 2)
    # With channels last, which is quicker on a CPU, CUDA and MPS get this backward pass wrong.
    maps = maps if on_cpu(maps) else maps.contiguous()
    means = avg_pool2d(maps, 3, 1, 1, count_include_pad=False)
    return means.permute(0, 2, 3, 1).reshape(spectra.shape)
