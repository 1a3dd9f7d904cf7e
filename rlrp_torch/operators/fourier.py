"""Filters that scale each frequency, under periodic or reflecting boundaries."""

from collections.abc import Sequence

import torch
from torch import Tensor

from rlrp_torch._support.tensors import full_precision
from rlrp_torch.operators.base import Boundary

# A CPU transforms larger images in strips of about this many numbers, which stay in its cache.
_STRIP = 2**19
# Up to this side, a CPU is quicker with the cosine transform's matrices than with its FFT.
_MATRIX_SIDE = 128


def frequencies(like: Tensor, boundary: Boundary) -> tuple[Tensor, Tensor]:
    """The angular frequencies across, as a column, and down, as a row: the grid of a gain."""
    height, width = like.shape[-2:]
    if boundary == "periodic":
        turn, counts = 2 * torch.pi, (width // 2 + 1, height)
    else:
        turn, counts = torch.pi, (width + 1, height + 1)
    across, down = (torch.arange(count, dtype=like.dtype, device=like.device) for count in counts)
    return (turn / width * across)[:, None], turn / height * down


def laplacian_gain(like: Tensor, boundary: Boundary) -> Tensor:
    """The eigenvalues of ∇ᵀ∇."""
    across, down = (4 * (angle / 2).sin().square() for angle in frequencies(like, boundary))
    return across + down


class FourierFilter:
    """Σ gainᵢ · imageᵢ, frequency by frequency, for real gains on the grid of `frequencies`.

    Reflecting boundaries need the cosine transform, which torch lacks. Makhoul's reordering (even
    samples, then odd ones backwards) gets it from an FFT of the same size. Transform, gain and
    inverse then collapse to fixed factors that mix the real and imaginary parts of each frequency
    with those of its mirror image.
    """

    def __init__(self, like: Tensor, boundary: Boundary, gains: Sequence[Tensor]) -> None:
        self.height, self.width = like.shape[-2:]
        self.periodic = boundary == "periodic"
        self._spectra: list[Tensor] = []
        self.matrices: list[Tensor] = []
        if not self.periodic and like.device.type == "cpu" and max(like.shape[-2:]) <= _MATRIX_SIDE:
            self.matrices = [_cosines(side, like) for side in like.shape[-2:]]
            self.gains = [gain[..., :-1, :-1].mT.contiguous() for gain in gains]
            return
        if self.periodic:
            self.factors = [(_pair(gain, gain),) for gain in gains]
            return
        self.factors = [self._mixing(gain) for gain in gains]  # type: ignore[misc]
        across, down = frequencies(like, boundary)
        angles = across[: self.width // 2 + 1, 0] / 2, down[: self.height] / 2
        self.column_phase, self.row_phase = (torch.polar(torch.ones_like(a), -a) for a in angles)
        self.rows, self.columns = (_even_then_odd(side, like.device) for side in like.shape[-2:])
        self.rows_back, self.columns_back = self.rows.argsort(), self.columns.argsort()

    def __call__(self, *images: Tensor, out: Tensor | None = None) -> Tensor:
        """`out`, which may be one of the images, lets a large transform take no new memory."""
        like = images[0]
        with full_precision(like):
            if self.matrices:
                down, across = self.matrices
                pairs = zip(self.gains, images, strict=True)
                first, *others = (gain * (down @ image @ across.mT) for gain, image in pairs)
                return down.mT @ sum(others, first) @ across
            if out is None or like.device.type != "cpu" or like.numel() < 2 * _STRIP:
                spectra = [self._transform_rows(image) for image in images]
                return self._invert_rows(self._filter_columns(spectra, slice(None)))
            return self._in_strips(images, out)

    def _in_strips(self, images: Sequence[Tensor], out: Tensor) -> Tensor:
        strips, half = out.numel() // _STRIP, self.width // 2 + 1
        if not self._spectra:
            shape, dtype = (*out.shape[:-1], half), out.dtype.to_complex()
            self._spectra = [out.new_empty(shape, dtype=dtype) for _ in images]
        spectra, rows = self._spectra, _slices(self.height, strips)
        for image, spectrum in zip(images, spectra, strict=True):
            for strip in rows:
                spectrum[..., strip, :] = self._transform_rows(image[..., strip, :])
        for strip in _slices(half, strips):
            spectra[0][..., strip] = self._filter_columns([s[..., strip] for s in spectra], strip)
        for strip in rows:
            out[..., strip, :] = self._invert_rows(spectra[0][..., strip, :])
        return out

    def _transform_rows(self, image: Tensor) -> Tensor:
        if self.periodic:
            return torch.fft.rfft(image)
        return torch.fft.rfft(image.gather(-1, self.columns.expand_as(image))) * self.column_phase

    def _invert_rows(self, spectrum: Tensor) -> Tensor:
        if self.periodic:
            return torch.fft.irfft(spectrum, self.width)
        image = torch.fft.irfft(spectrum * self.column_phase.conj(), self.width)
        return image.gather(-1, self.columns_back.expand_as(image))

    def _filter_columns(self, spectra: Sequence[Tensor], strip: slice) -> Tensor:
        total = None
        for spectrum, factors in zip(spectra, self.factors, strict=True):
            for part, factor in zip(self._transform_columns(spectrum), factors, strict=True):
                term = torch.view_as_real(part), factor[..., strip, :, :]
                total = torch.mul(*term) if total is None else torch.addcmul(total, *term)
        assert total is not None
        total = torch.view_as_complex(total)
        if self.periodic:
            return torch.fft.ifft(total).mT
        columns = torch.fft.ifft(total * self.row_phase.conj()).mT
        return columns.contiguous().index_select(-2, self.rows_back)

    def _transform_columns(self, spectrum: Tensor) -> list[Tensor]:
        """Transposed, as the FFT leaves them; and at a reflecting boundary, their mirror images."""
        if self.periodic:
            return [torch.fft.fft(spectrum.mT)]
        own = torch.fft.fft(spectrum.index_select(-2, self.rows).mT)
        return [own * self.row_phase, own.flip(-1).roll(1, -1) * self.row_phase.conj()]

    def _mixing(self, gain: Tensor) -> tuple[Tensor, Tensor]:
        """The factors on a frequency and on its mirror image."""
        half = self.width // 2 + 1
        real, imaginary = gain[..., :half, :], gain[..., -half:, :].flip(-2)
        low = _pair(real[..., :-1], imaginary[..., :-1])
        high = _pair(imaginary[..., 1:].flip(-1), real[..., 1:].flip(-1))
        own = low.lerp(high, 0.5)
        return own, low - own


def _pair(real: Tensor, imaginary: Tensor) -> Tensor:
    return torch.stack([real, imaginary], -1)


def _cosines(side: int, like: Tensor) -> Tensor:
    """The orthogonal matrix of the cosine transform."""
    index = torch.arange(side, dtype=torch.float64, device=like.device)
    waves = torch.outer(index, (index + 0.5) * (torch.pi / side)).cos()
    return (waves * ((1 + index.sign()) / side).sqrt()[:, None]).to(like.dtype)


def _even_then_odd(side: int, device: torch.device) -> Tensor:
    index = torch.arange(side, device=device)
    return torch.cat([index[::2], index[1::2].flip(0)])


def _slices(length: int, count: int) -> list[slice]:
    step = -(-length // count)
    return [slice(start, start + step) for start in range(0, length, step)]
