"""The grain that a camera's pipeline makes of its sensor's noise."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._support.amounts import draw

# ITU-R BT.601, as in JPEG.
_TO_LUMA_CHROMA = torch.tensor(
    [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]]
)
_FROM_LUMA_CHROMA = _TO_LUMA_CHROMA.inverse()
_SRGB_OFFSET, _SRGB_POWER = 0.055, 2.4
# Black and white lie this far inside the ends of the tone curve, where it has no slope.
_MARGIN = 0.03
_GREY_CARD, _FAINT = 64, 1e-3


def camera_grain(images: Tensor, scale: Tensor, generator: torch.Generator) -> Tensor:
    """Grain for float32 images (..., H, W), of deviation `scale` at mid-grey.

    Each image meets another camera. Three channels are red, green and blue, and any other number
    are grey images.
    """
    if images.ndim < 2:
        raise ValueError(f"camera noise needs an image, not shape {tuple(images.shape)}")
    channels = 3 if images.shape[-3:-2] == (3,) else 1
    stacks = (
        x.reshape(-1, channels, *images.shape[-2:]) for x in (images, scale.expand_as(images))
    )
    grains = [
        _Camera.random(generator).grain(image, level, generator)
        for image, level in zip(*stacks, strict=True)
    ]
    return torch.stack(grains).reshape(images.shape)


@dataclass(frozen=True)
class _Camera:
    """A pipeline's settings. Widths are those of Gaussians, in pixels."""

    white_balance: Tensor
    colour_matrix: Tensor
    read_noise: float
    """The light whose shot noise equals the read noise, where white is 1."""
    demosaic_detail: float
    contrast: float
    luma_width: float
    luma_spared: float
    chroma_width: float
    chroma_spared: float
    blotches: float
    """Noise reduction works on fine scales, which leaves the coarse ones stronger."""
    blotch_width: float
    sharpening: float
    sharpening_width: float
    chroma: float
    """The deviation of the chroma that is left, over that of the luma."""

    @classmethod
    def random(cls, generator: torch.Generator) -> Self:
        def between(low: float, high: float) -> float:
            return draw((low, high), generator, log=True)

        crosstalk = torch.tensor([[between(0.03, 0.5) for _ in range(3)] for _ in range(3)])
        return cls(
            white_balance=torch.tensor([between(1.3, 2.5), 1, between(1.3, 2.5)]).view(3, 1, 1),
            colour_matrix=torch.diag(1 + crosstalk.sum(1)) - crosstalk,
            read_noise=between(0.001, 0.06),
            demosaic_detail=between(0, 1.3),
            contrast=between(1.1, 2),
            luma_width=between(0.2, 1.6),
            luma_spared=between(0.02, 0.7),
            chroma_width=between(0.8, 6),
            chroma_spared=between(0.01, 0.2),
            blotches=between(0.3, 5),
            blotch_width=between(2, 7),
            sharpening=between(0, 2),
            sharpening_width=between(0.6, 1.5),
            chroma=between(0.18, 0.9),
        )

    def grain(self, image: Tensor, scale: Tensor, generator: torch.Generator) -> Tensor:
        """A grey card tells how much of the sensor's noise comes through."""
        card = torch.full((3, _GREY_CARD, _GREY_CARD), 0.5, device=image.device)
        passed = self._developed(card, card.new_tensor(_FAINT), generator) / _FAINT
        luma, chroma = passed[0].square().mean().sqrt(), passed[1:].square().mean().sqrt()
        kept = torch.stack([torch.ones_like(luma), *2 * [self.chroma * luma / chroma]])
        output = (
            _FROM_LUMA_CHROMA.to(image) * kept if len(image) == 3 else torch.eye(3)[:1].to(image)
        )
        gain = _mixed(output, passed).square().mean().sqrt()
        return _mixed(output, self._developed(image.expand(3, -1, -1), scale / gain, generator))

    def _developed(self, image: Tensor, level: Tensor, generator: torch.Generator) -> Tensor:
        """The luma and chroma of the noisy picture, less those of the clean one.

        The linear steps act on the noise alone. Around the tone curve the difference is central,
        so that the grain has no mean and the clean picture stays the truth.
        """
        matrix, balance = self.colour_matrix.to(image), self.white_balance.to(image)
        light = self._light(image)
        raw = _mixed(matrix.inverse(), light).clamp_min(0) / balance
        deviation = level * (raw + self.read_noise).sqrt()
        noise = _mixed(matrix, balance * self._demosaiced(deviation, generator))
        difference = (self._tone(light + noise) - self._tone(light - noise)) / 2
        return self._finished(_mixed(_TO_LUMA_CHROMA.to(image), difference))

    def _light(self, tone: Tensor) -> Tensor:
        inside = _MARGIN + (1 - 2 * _MARGIN) * tone.clamp(0, 1)
        encoded = (inside.logit() / self.contrast).sigmoid()
        return ((encoded + _SRGB_OFFSET) / (1 + _SRGB_OFFSET)) ** _SRGB_POWER

    def _tone(self, light: Tensor) -> Tensor:
        encoded = (1 + _SRGB_OFFSET) * light.clamp_min(0) ** (1 / _SRGB_POWER) - _SRGB_OFFSET
        return ((encoded.logit(1e-6) * self.contrast).sigmoid() - _MARGIN) / (1 - 2 * _MARGIN)

    def _demosaiced(self, deviation: Tensor, generator: torch.Generator) -> Tensor:
        """Noise on a Bayer mosaic, interpolated bilinearly and with the other colours' detail."""
        height, width = deviation.shape[-2:]
        deviation = pad(deviation, (0, width % 2, 0, height % 2), mode="replicate")
        down, across = (
            torch.arange(side, device=deviation.device) % 2 for side in deviation.shape[1:]
        )
        sites = torch.stack([down[:, None] + across == colour for colour in range(3)])
        white = torch.randn(sites.shape[1:], generator=generator, device=generator.device)
        planes = sites * deviation * white.to(deviation)
        mosaic = planes.sum(0)
        detail = mosaic - (_neighbours(mosaic, 2, -1) + _neighbours(mosaic, 2, -2)) / 2
        green = planes[1] + (_neighbours(planes[1], 1, -1) + _neighbours(planes[1], 1, -2)) / 2
        for dim in (-1, -2):
            planes = planes + _neighbours(planes, 1, dim)
        planes[1] = green
        return (planes + self.demosaic_detail * detail * ~sites)[:, :height, :width]

    def _finished(self, planes: Tensor) -> Tensor:
        """Noise reduction, and sharpening of the luma."""
        height, width = planes.shape[-2:]
        squared = torch.fft.fftfreq(height)[:, None] ** 2 + torch.fft.rfftfreq(width) ** 2

        def smooth(sigma: float, spared: float = 0.0) -> Tensor:
            exponent = (2 * (math.pi * sigma) ** 2 * squared).clamp(max=30)
            return spared + (1 - spared) * torch.exp(-exponent)

        blotches = self.blotches * smooth(self.blotch_width)
        luma = smooth(self.luma_width, self.luma_spared) + blotches
        luma = luma * (1 + self.sharpening * (1 - smooth(self.sharpening_width)))
        chroma = smooth(self.chroma_width, self.chroma_spared) + blotches
        response = torch.stack([luma, chroma, chroma]).to(planes)
        return torch.fft.irfft2(torch.fft.rfft2(planes) * response, s=(height, width))


def _mixed(matrix: Tensor, planes: Tensor) -> Tensor:
    return torch.tensordot(matrix, planes, 1)


def _neighbours(planes: Tensor, step: int, dim: int) -> Tensor:
    """The mean of the two pixels `step` away along `dim`."""
    return (planes.roll(step, dim) + planes.roll(-step, dim)) / 2
