"""Filters that scale each frequency, under periodic or reflecting boundaries."""

from collections.abc import Sequence

import torch
from torch import Tensor

from rlrp_torch._support.tensors import axes_of, full_precision, is_volume, on_cpu, widest_float
from rlrp_torch.operators.base import Boundary
from rlrp_torch.operators.differences import Spacing, directions

# A CPU transforms larger images in strips of about this many numbers, which stay in its cache.
_STRIP = 2**19
# Up to this side, a CPU is quicker with the cosine transform's matrices than with its FFT.
_MATRIX_SIDE = 128
_CLASHING_LENGTH = 256
# The same for a volume's depth, along which an FFT has to gather its samples from far apart.
_MATRIX_DEPTH = 512


def frequencies(like: Tensor, boundary: Boundary) -> list[Tensor]:
    """The angular frequencies across, down and deep, on the grid (D, W, H) or (W, H) of a gain."""
    sides = [like.shape[dim] for dim in reversed(axes_of(like))]
    if boundary == "periodic":
        turn, counts = 2 * torch.pi, [sides[0] // 2 + 1, *sides[1:]]
    else:
        turn, counts = torch.pi, [sides[0] + 1, sides[1] + 1, *sides[2:]]
    return [
        turn / side * torch.arange(count, dtype=like.dtype, device=like.device).view(shape)
        for side, count, shape in zip(sides, counts, ((-1, 1), (-1,), (-1, 1, 1)), strict=False)
    ]


def laplacian_gain(like: Tensor, boundary: Boundary, spacing: Spacing = None) -> Tensor:
    """The eigenvalues of ∇ᵀ∇."""
    each = zip(frequencies(like, boundary), directions(like, spacing), strict=True)
    first, *others = (4 * factor**2 * (angle / 2).sin().square() for angle, (_, factor) in each)
    return sum(others, first)


def by_matrices(like: Tensor, boundary: Boundary) -> bool:
    """Whether to take the cosine transform's matrices. ONNX cannot reorder complex numbers."""
    quicker = on_cpu(like) and max(like.shape[-2:]) <= _MATRIX_SIDE
    return boundary != "periodic" and (quicker or torch.compiler.is_exporting())


def strips_of(like: Tensor, length: int) -> list[slice]:
    """A side of this length, cut so that each strip of the images stays in a CPU's cache."""
    count = max(like.numel() // _STRIP, 1) if on_cpu(like) else 1
    step = -(-length // count)
    return [slice(start, start + step) for start in range(0, length, step)]


class FourierFilter:
    """Σ gainᵢ · imageᵢ, frequency by frequency, for real gains on the grid of `frequencies`.

    Reflecting boundaries need the cosine transform, which torch lacks. Makhoul's reordering (even
    samples, then odd ones backwards) gets it from an FFT of the same size. Transform, gain and
    inverse then collapse to fixed factors that mix the real and imaginary parts of each frequency
    with those of its mirror image. They conjugate it too, so that one phase serves both ways.

    A volume is first transformed along its depth, and each of those frequencies is then an image.
    """

    def __init__(self, like: Tensor, boundary: Boundary, gains: Sequence[Tensor]) -> None:
        height, width = like.shape[-2:]
        self.width, self.periodic = width, boundary == "periodic"
        self._spectra: list[Tensor] = []
        self.matrices: list[Tensor] = []
        self.depth = DepthCosines(like) if is_volume(like) and not self.periodic else None
        if is_volume(like) and self.periodic:
            self.gains = [gain.mT.contiguous() for gain in gains]
            return
        if by_matrices(like, boundary):
            self.matrices = [cosines(side, like) for side in (height, width)]
            self.gains = [gain[..., :-1, :-1].mT.contiguous() for gain in gains]
            return
        gains = [gain / (height * width) for gain in gains]  # The inverse FFTs' factor.
        if self.periodic:
            self.factors = [[_pairs(gain, gain)] for gain in gains]
            return
        self.factors = [_mixing(gain, width // 2 + 1) for gain in gains]
        self.rows, self.rows_back, down = _reordering(height, like)
        self.columns, self.columns_back, across = _reordering(width, like)
        self.phase = across[: width // 2 + 1, None] * down

    def __call__(self, *images: Tensor, out: Tensor | None = None) -> Tensor:
        """`out`, which may be one of the images, lets a large transform take no new memory."""
        with full_precision(images[0]):
            if not is_volume(images[0]):
                return self._filter_planes(images, out)
            if self.depth is not None:
                planes = [self.depth.transform(image) for image in images]
                return self.depth.invert(self._filter_planes(planes, out))
            axes, each = (-3, -2, -1), zip(self.gains, images, strict=True)
            first, *others = (gain * torch.fft.rfftn(image, dim=axes) for gain, image in each)
            return torch.fft.irfftn(sum(others, first), images[0].shape[-3:], axes)

    def _filter_planes(self, images: Sequence[Tensor], out: Tensor | None) -> Tensor:
        if self.matrices:
            down, across = self.matrices
            each = zip(self.gains, images, strict=True)
            first, *others = (gain * (down @ image @ across.mT) for gain, image in each)
            return down.mT @ sum(others, first) @ across
        if out is None or len(strips := strips_of(images[0], images[0].shape[-2])) == 1:
            spectra = [self._transform_rows(image) for image in images]
            return self._invert_rows(self._filter_columns(spectra, slice(None)))
        return self._in_strips(images, strips, out)

    def _in_strips(self, images: Sequence[Tensor], strips: list[slice], out: Tensor) -> Tensor:
        half = out.shape[-1] // 2 + 1
        if not self._spectra:
            shape, dtype = (*out.shape[:-1], half), out.dtype.to_complex()
            self._spectra = [out.new_empty(shape, dtype=dtype) for _ in images]
        spectra = self._spectra
        for image, spectrum in zip(images, spectra, strict=True):
            for strip in strips:
                spectrum[..., strip, :] = self._transform_rows(image[..., strip, :])
        for strip in strips_of(out, half):
            spectra[0][..., strip] = self._filter_columns([s[..., strip] for s in spectra], strip)
        for strip in strips:
            out[..., strip, :] = self._invert_rows(spectra[0][..., strip, :])
        return out

    def _transform_rows(self, image: Tensor) -> Tensor:
        if not self.periodic:
            image = image.gather(-1, self.columns.expand_as(image))
        return torch.fft.rfft(image)

    def _invert_rows(self, spectrum: Tensor) -> Tensor:
        image = torch.fft.irfft(spectrum, self.width, norm="forward")
        return image if self.periodic else image.gather(-1, self.columns_back.expand_as(image))

    def _filter_columns(self, spectra: Sequence[Tensor], strip: slice) -> Tensor:
        """In between, the spectra are transposed, as the FFT leaves them."""
        total = None
        for spectrum, factors in zip(spectra, self.factors, strict=True):
            parts = self._transform_columns(spectrum, strip)
            own, *mirrored = (factor[..., strip, :] for factor in factors)
            total = parts * own if total is None else total.addcmul_(parts, own)
            if mirrored:
                total[..., 2:].addcmul_(parts[..., 2:].flip(-1), *mirrored)
        assert total is not None
        total = torch.view_as_complex(total.unflatten(-1, (-1, 2)))
        if not self.periodic:
            total = total.mul_(self.phase[strip])
        columns = _transposed(torch.fft.ifft(total, norm="forward"))
        return columns if self.periodic else columns.index_select(-2, self.rows_back)

    def _transform_columns(self, spectrum: Tensor, strip: slice) -> Tensor:
        """With real and imaginary parts in turn along the last dimension."""
        if self.periodic:
            spectrum = torch.fft.fft(spectrum.mT)
        else:
            spectrum = torch.fft.fft(spectrum.index_select(-2, self.rows).mT).mul_(
                self.phase[strip]
            )
        return torch.view_as_real(spectrum).flatten(-2)


class DepthCosines:
    """The orthonormal cosine transform of volumes along their depth."""

    def __init__(self, like: Tensor) -> None:
        depth = like.shape[-3]
        by_matrix = depth <= _MATRIX_DEPTH or torch.compiler.is_exporting()
        self.matrix = cosines(depth, like) if by_matrix else None
        if not by_matrix:
            index = torch.arange(depth, dtype=like.dtype, device=like.device)[:, None, None]
            sizes = ((1 + index.sign()) / (4 * depth)).sqrt()
            self.factors = torch.polar(sizes, index * (-torch.pi / 2 / depth))

    def transform(self, volumes: Tensor) -> Tensor:
        if self.matrix is not None:
            return (self.matrix @ volumes.flatten(-2)).view(volumes.shape)
        spectrum = torch.fft.rfft(torch.cat([volumes, volumes.flip(-3)], -3), dim=-3)
        return (spectrum[..., :-1, :, :] * self.factors).real.contiguous()

    def invert(self, planes: Tensor) -> Tensor:
        if self.matrix is not None:
            return (self.matrix.mT @ planes.flatten(-2)).view(planes.shape)
        mirrored = torch.fft.irfft(planes / self.factors, 2 * len(self.factors), -3)
        return mirrored.chunk(2, -3)[0].contiguous()


def _pairs(real: Tensor, imaginary: Tensor) -> Tensor:
    """The entries of the two in turn, along the last dimension."""
    return torch.view_as_real(torch.complex(real, imaginary)).flatten(-2)


def _mixing(gain: Tensor, half: int) -> list[Tensor]:
    """The factors on a frequency, and on its mirror image. The first is its own mirror."""
    real, imaginary = gain[..., :half, :], gain[..., -half:, :].flip(-2)
    low = _pairs(real[..., :-1], -imaginary[..., :-1])
    high = _pairs(imaginary[..., 1:].flip(-1), -real[..., 1:].flip(-1))
    own = torch.cat([low[..., :2], low[..., 2:].lerp(high[..., 2:], 0.5)], -1)
    signs = 1 - 2 * (torch.arange(2, own.shape[-1], device=own.device) % 2)
    return [own, (own - low)[..., 2:] * signs.to(own.dtype)]


def _transposed(spectra: Tensor) -> Tensor:
    """Rows that lie a power of two apart evict each other from the cache, so they are spaced."""
    length = spectra.shape[-1]
    if length % _CLASHING_LENGTH == 0:
        spectra = torch.cat([spectra, spectra[..., :8]], -1)[..., :length]
    return spectra.mT.contiguous()


def _reordering(side: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Makhoul's order; the way back, from the reversed signal of a conjugate; and the phases."""
    index = torch.arange(side, device=like.device)
    order = torch.cat([index[::2], index[1::2].flip(0)])
    angles = index.to(like.dtype) * (torch.pi / 2 / side)
    return order, -order.argsort() % side, torch.complex(angles.cos(), -angles.sin())


def cosines(side: int, like: Tensor, count: int | None = None) -> Tensor:
    """The orthonormal cosines of this length as rows: all of them, or the first `count`."""
    position = torch.arange(side, dtype=widest_float(like), device=like.device)
    index = position[:count]
    waves = torch.outer(index, (position + 0.5) * (torch.pi / side)).cos()
    return (waves * ((1 + index.sign()) / side).sqrt()[:, None]).to(like.dtype)
