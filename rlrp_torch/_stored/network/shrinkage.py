"""Learned shrinkage of the spectra of overlapping windows.

The patches of a sum of r waves form a matrix of rank 2r. So a sparse spectrum in each window is
the local low-rank prior in a fixed basis, which needs no SVD.
"""

import math
from itertools import product

import torch
from torch import Tensor, nn

from rlrp_torch._stored.network.perceptron import Perceptron
from rlrp_torch.operators.neighbourhoods import area_mean, local_mean
from rlrp_torch.unrolled.network.filters import padded

# Power below this share of the noise's tells nothing.
_FLOOR = 0.02
_LEAST_RESPONSE = 1e-3
_WINDOW_DIMS = (2, 3)
# Grain of width g is about white noise under a Gaussian of this σ for each pixel of g beyond 1.
_GRAIN_SIGMA = 0.7
# The estimate is rough, so no frequency or plane is taken to be free of noise.
_LEAST_POWER = 0.1


def noise_power(grain: Tensor, shared: Tensor, planes: int, side: int) -> Tensor:
    """The noise's power beside white noise's, as (N, planes, side, side / 2 + 1)."""
    down = torch.fft.fftfreq(side, device=grain.device, dtype=grain.dtype).square()
    width = (2 * math.pi * _GRAIN_SIGMA * (grain - 1)).square()
    power = (-width * (down[:, None] + down[: side // 2 + 1])).exp()
    power = power / power.mean((2, 3), keepdim=True)
    if planes > 1:
        power = power * torch.cat([1 + 2 * shared, 1 - shared, 1 - shared], 1)
    return _LEAST_POWER + (1 - _LEAST_POWER) * power


def _split(spectra: Tensor) -> tuple[Tensor, Tensor]:
    """Real factors act quicker on the two parts than on complex numbers."""
    return spectra.real.contiguous(), spectra.imag.contiguous()


class Windows:
    """A tight frame of half-overlapping square windows: `images(spectra(x))` is `x`."""

    def __init__(self, like: Tensor, side: int) -> None:
        self.side, self.hop = side, side // 2
        self.height, self.width = like.shape[-2:]
        rows, columns = self._tapers(like, self.height), self._tapers(like, self.width)
        self.taper = rows[:, None, :, None] * columns[:, None, :]

    def _tapers(self, like: Tensor, length: int) -> Tensor:
        positions = torch.arange(self.side, device=like.device, dtype=like.dtype)
        sine = torch.sin(math.pi * (positions + 0.5) / self.side)
        tapers = sine.repeat(max((length - 1) // self.hop, 1), 1)
        # No other window covers the image's border.
        tapers[0, : self.hop] = tapers[-1, self.hop :] = 1
        return tapers

    def spectra(self, images: Tensor) -> Tensor:
        """(N, C, rows, columns, side, side / 2 + 1), complex."""
        images = padded(images, self.hop, self.side)
        tiles = images.unfold(2, self.side, self.hop).unfold(3, self.side, self.hop)
        return torch.fft.rfft2(self.taper * tiles)  # The first factor sets the layout.

    def images(self, spectra: Tensor) -> Tensor:
        # Learned gains leave the first and last columns not quite Hermitian. A CPU drops what is
        # imaginary there, but what CUDA does with it is undefined.
        rows = torch.fft.ifft(spectra, dim=-2)
        torch.view_as_real(rows)[..., :: self.hop, 1].zero_()
        tiles, hop = torch.fft.irfft(rows, self.side).transpose(3, 4), self.hop
        taper, down, across = self.taper.transpose(1, 2), *self.taper.shape[:2]
        images = tiles.new_zeros(*tiles.shape[:2], down + 1, hop, across + 1, hop)
        for row, column in product((0, 1), repeat=2):
            quarter = (
                x.narrow(-3, row * hop, hop).narrow(-1, column * hop, hop) for x in (tiles, taper)
            )
            images.narrow(2, row, down).narrow(4, column, across).addcmul_(*quarter)
        return images.flatten(4).flatten(2, 3)[..., : self.height, : self.width]


class SpectralShrinkage(nn.Module):
    """Gives each coefficient a gain for denoising, and a share that belongs to the texture.

    Both come from the power of the data and of the current estimates around that coefficient, and
    with `deblurs`, from how much of its frequency the operator passes.
    """

    def __init__(self, side: int, hidden: int, context: int, *, deblurs: bool = False) -> None:
        super().__init__()
        self.side, self.deblurs = side, deblurs
        self.gains = Perceptron(10 + deblurs, hidden, 3, context=context)

    def forward(
        self,
        data: Tensor,
        restored: Tensor,
        cartoon: Tensor,
        noise: Tensor,
        context: Tensor,
        response: Tensor | None = None,
        noise_spectrum: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The denoised `data`, and its texture.

        `response` is `Observation.response` by plane, and `noise_spectrum` is `noise_power`.
        """
        windows = Windows(data, self.side)
        of_data, of_restored = (_split(windows.spectra(x)) for x in (data, restored))
        with torch.no_grad():  # Gradients through the logarithms are slow and erratic.
            noise = area_mean(noise, (windows.taper.shape[0], windows.taper.shape[1]))
            unit = noise[..., None, None].square() * windows.taper.square().sum((2, 3), True)
            if noise_spectrum is not None:
                unit = unit * noise_spectrum[:, :, None, None]
            of_texture = _split(windows.spectra(restored - cartoon))
            power, restored_power, texture_power = (
                (real * real).addcmul_(imaginary, imaginary).div_(unit).add_(_FLOOR)
                for real, imaginary in (of_data, of_restored, of_texture)
            )
            nearby = local_mean(power.roll(1, -2).add_(power).add_(power.roll(-1, -2)), (-1,))
            nearby = nearby.div_(3).lerp_(power, 0.15)
            lasting = local_mean(power, _WINDOW_DIMS).lerp_(power, 0.15)
            levels = [
                p.log_().mul_(0.4) for p in (nearby, lasting, restored_power, texture_power, power)
            ]
            levels += [local_mean(levels[0], _WINDOW_DIMS), levels[2][:, :1]]
            levels += [levels[0].mean((-2, -1), keepdim=True), *self._places(data)]
            if response is not None:
                levels.append(0.4 * (response[:, :, None, None] + _LEAST_RESPONSE).log() + 1)
        gain, kept, share = self.gains(levels, context)
        # A soft threshold on the power, which the context moves with the noise's kind.
        threshold = 1.5 + context[:, :1, None, None, None, None]
        gain = (gain - threshold).add_(levels[0], alpha=2).add_(levels[1], alpha=2).sigmoid_()
        kept = torch.addcmul(kept, gain, kept, value=-1)
        real, imaginary = (
            (gain * new).addcmul_(kept, old) for new, old in zip(of_data, of_restored, strict=True)
        )
        share = (share - 1).sigmoid_()
        spectra = torch.complex(real, imaginary), torch.complex(share * real, share * imaginary)
        return windows.images(spectra[0]), windows.images(spectra[1])

    def _places(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Each coefficient's log frequency, and whether it is of a colour difference."""
        down = torch.fft.fftfreq(self.side, device=like.device, dtype=like.dtype)
        radius = torch.hypot(down[:, None], down[: self.side // 2 + 1])
        is_chroma = torch.arange(like.shape[1], device=like.device).clamp(max=1).to(like.dtype)
        return (radius + 0.01).log() + 1.5, is_chroma.view(-1, 1, 1, 1, 1)
