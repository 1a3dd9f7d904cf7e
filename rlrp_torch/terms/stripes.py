"""A sensor's stripes: each column, or each row, is an independent Gaussian process."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._support.checks import check_choice, check_weight
from rlrp_torch._support.tensors import full_precision, image_sum, tiny
from rlrp_torch._support.workspace import FRESH, Workspace
from rlrp_torch.operators.fourier import cosines
from rlrp_torch.terms.low_rank import TexturePrior
from rlrp_torch.terms.spectral import gram_spectrum

_USUAL_STRENGTH = 0.05
# This share of a column's variance is white, so that rounding does not make its penalty infinite.
_WHITE_SHARE = 1e-5
# The most stripes that follow each other in a column, which bounds the number of cosines.
_MOST_LENGTHS = 32


def cosine_shares(height: int, lengths: Sequence[float], like: Tensor) -> Tensor:
    """The variances (K, lengths) of the first cosines in unit stripes of these lengths.

    The correlation along a stripe falls as exp(-(lag / length)²), and so does its spectrum.
    """
    turns = [min(height / length, _MOST_LENGTHS) for length in lengths]
    index = torch.arange(min(height, 1 + int(2 * max(turns))), dtype=like.dtype, device=like.device)
    spectra = [-(index * (math.pi / 2 / max(each, 0.05))).square() for each in turns]
    return height * torch.stack(spectra, -1).softmax(0)


@dataclass(frozen=True)
class Columns:
    """The covariance FFᵀ + wI of each column of a batch. F has few columns, which are its modes.

    Attributes:
        cosines: (1, 1, H, K), orthonormal.
        deviations: (N, C, K, W), the size of each cosine.
        white: w, as (N, C, 1, W).
        powers: the eigenvalues of FᵀF, shaped like the coefficients of the modes.
        gain: a last mode (N, C, H, W), which follows the picture's brightness.
        live: (N, C, H, W), zero where the modes have no effect.
        axes: the eigenvectors of FᵀF, (N, C, W, K + 1, K + 1). None if it is diagonal.
    """

    cosines: Tensor
    deviations: Tensor
    white: Tensor
    powers: Tensor
    gain: Tensor | None = None
    live: Tensor | None = None
    axes: Tensor | None = None

    @classmethod
    def of(cls, height: int, variances: Tensor, white: Tensor | float = 0.0) -> Self:
        """Columns whose cosines have these (N, C, K, W) variances."""
        waves = cosines(height, variances, variances.shape[-2]).mT
        white = white + _WHITE_SHARE / height * variances.sum(-2, keepdim=True)
        return cls(waves[None, None], variances.sqrt(), white, variances)

    def following(self, gain: Tensor, live: Tensor) -> Self:
        """The same with a mode for the gain, and with no effect where `live` is zero."""
        waves, count, gain = self.cosines[0, 0], self.cosines.shape[-1], gain * live
        products = (waves[:, :, None] * waves[:, None]).flatten(1)
        sizes = self.deviations.mT
        among = (live.mT @ products).unflatten(-1, (count, count))
        gram = pad(sizes[..., None] * among * sizes[..., None, :], (0, 1, 0, 1))
        own = gain.square().sum(-2, keepdim=True)
        gram[..., -1, :] = gram[..., -1] = torch.cat([sizes * (gain.mT @ waves), own.mT], -1)
        values, axes = gram_spectrum(gram)
        white = self.white + _WHITE_SHARE / len(waves) * own
        return replace(
            self, white=white, powers=values.mT.square(), gain=gain, live=live, axes=axes
        )

    def value(self, texture: Tensor) -> Tensor:
        """½ vᵀC⁻¹v, as the least of ½|a|² + ½|v - Fa|²/w, so that rounding can only raise it."""
        white = self.white.to(texture).clamp_min(tiny(texture))
        modes = self._solve(self._analyse(texture), white)
        rest = (texture - self._synthesise(modes)).square() / white
        return (image_sum(modes.square()) + image_sum(rest)) / 2

    def prox(self, point: Tensor, threshold: Tensor) -> Tensor:
        """C(C + t)⁻¹ point, by Woodbury's identity."""
        white = self.white.to(point)
        shift = (white + threshold).clamp_min(tiny(point))
        modes = self._solve(self._analyse(point), shift)
        return torch.addcmul(self._synthesise(modes * (threshold / shift)), white / shift, point)

    def conjugate(self, point: Tensor) -> Tensor:
        """½ qᵀCq."""
        white = self.white.to(point) * point.square()
        return (image_sum(self._analyse(point).square()) + image_sum(white)) / 2

    def _analyse(self, images: Tensor) -> Tensor:
        """Fᵀ."""
        seen = images if self.live is None else images * self.live
        modes = self.deviations.to(images) * (self.cosines.to(images).mT @ seen)
        if self.gain is None:
            return modes
        return torch.cat([modes, (self.gain * images).sum(-2, keepdim=True)], -2)

    def _synthesise(self, modes: Tensor) -> Tensor:
        """F."""
        count = self.cosines.shape[-1]
        images = self.cosines.to(modes) @ (self.deviations.to(modes) * modes[..., :count, :])
        if self.gain is None:
            return images
        assert self.live is not None
        return torch.addcmul(images * self.live, self.gain, modes[..., count:, :])

    def _solve(self, modes: Tensor, shift: Tensor) -> Tensor:
        """(FᵀF + shift)⁻¹ modes."""
        divisor = self.powers.to(modes) + shift
        if self.axes is None:
            return modes / divisor
        axes = self.axes.to(modes)
        turned = (modes.mT[..., None, :] @ axes) / divisor.mT[..., None, :]
        return (turned @ axes.mT)[..., 0, :].mT


class _ColumnPrior(TexturePrior):
    """½ vᵀC⁻¹v, summed over the columns or over the rows."""

    def _apply_along(self, images: Tensor, work: Callable[[Columns, Tensor], Tensor]) -> Tensor:
        raise NotImplementedError

    def value(self, texture: Tensor) -> Tensor:
        return self._apply_along(texture, Columns.value)

    def prox(
        self, point: Tensor, threshold: Tensor, memory: Any = None, work: Workspace = FRESH
    ) -> tuple[Tensor, Any]:
        with full_precision(point):
            return self._apply_along(point, lambda lines, x: lines.prox(x, threshold)), None

    def conjugate(self, point: Tensor) -> Tensor:
        return self._apply_along(point, Columns.conjugate)

    def noise_norm(self, shape: Sequence[int]) -> float:
        """A quadratic has no dual norm. This is the μ / τ at which steps are quickest."""
        return 0.3


@dataclass(frozen=True, kw_only=True)
class Stripes(_ColumnPrior):
    """The texture is a sensor's stripes: independent of their neighbours, and smooth lengthwise.

    `decompose` measures whatever is left as None, and also finds gains and bad columns. The
    solvers with given weights measure nothing, and suppose whole columns of strength 0.05.

    Args:
        direction: "columns" or "rows".
        strength: the standard deviation of the stripes, in the image's units.
        length: the pixels along which a stripe's correlation falls to 1/e. With `math.inf` it has
            one value from end to end. The least that counts is 1/32 of the image's side.

    Example:
        >>> image = torch.rand(32, 1) + 0.1 * torch.randn(48)
        >>> prior = rl.terms.Stripes(direction="columns", strength=0.1)
        >>> destriped = image - rl.decompose(image, prior=prior).texture
    """

    direction: Literal["columns", "rows"] | None = None
    strength: float | None = None
    length: float | None = None

    def __post_init__(self) -> None:
        if self.direction is not None:
            check_choice("direction", self.direction, ("columns", "rows"))
        if self.strength is not None:
            check_weight("strength", self.strength)
        if self.length is not None:
            check_weight("length", self.length, infinite=True)

    def _apply_along(self, images: Tensor, work: Callable[[Columns, Tensor], Tensor]) -> Tensor:
        turned = self.direction == "rows"
        images = images.mT if turned else images
        height = images.shape[-2]
        shares = cosine_shares(height, [self.length or math.inf], images)
        variances = (self.strength or _USUAL_STRENGTH) ** 2 * shares[None, None]
        result = work(Columns.of(height, variances), images)
        return result.mT.contiguous() if turned else result


@dataclass(frozen=True, eq=False)
class FittedStripes(_ColumnPrior):
    """The stripes of one batch. `turned` (N, 1, 1, 1) says which images have theirs along rows.

    A direction that no image has is None, and costs nothing.
    """

    columns: Columns | None
    rows: Columns | None
    turned: Tensor

    def _apply_along(self, images: Tensor, work: Callable[[Columns, Tensor], Tensor]) -> Tensor:
        if self.rows is None:
            assert self.columns is not None
            return work(self.columns, images)
        along_rows = work(self.rows, images.mT).mT.contiguous()
        if self.columns is None:
            return along_rows
        return torch.where(self.turned, along_rows, work(self.columns, images))
