"""The texture's prior: the nuclear norm of the whole image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from rlrp_torch._support.tensors import (
    as_slices,
    as_volumes,
    for_each,
    full_precision,
    image_max,
    image_sum,
    is_volume,
    on_cpu,
)
from rlrp_torch._support.workspace import FRESH, Workspace
from rlrp_torch.operators.fourier import DepthCosines
from rlrp_torch.terms.device_svt import Sketch, device_svt
from rlrp_torch.terms.newton_schulz import matmul_svt
from rlrp_torch.terms.spectral import singular_values, svt
from rlrp_torch.terms.subspace import SMALL_SIDE, first_subspace, tracked_svt
from rlrp_torch.terms.term import Term

# A GPU waits for each factorisation, and may take a batch's matrices one by one. Beyond this side,
# though, autograd would keep too many products.
_LARGEST_BY_PRODUCTS = 256


class TexturePrior(Term):
    """A penalty on textures of shape (N, C, H, W). A new one needs `value` and `prox`.

    A norm that also gives `dual_norm`, or another convex penalty that gives `conjugate`, gets a
    certified gap, and one that gives `noise_norm` gets an automatic μ. It is a module, so its
    parameters are trained, moved and saved with the method that holds it. For volumes it is given
    (N, C, D, H, W), and thresholds of five dimensions.

    Example:
        >>> class Ridge(rl.terms.TexturePrior):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.log_gain = torch.nn.Parameter(torch.zeros(()))
        ...
        ...     def value(self, texture):
        ...         return self.log_gain.exp() * texture.square().sum((1, 2, 3), keepdim=True) / 2
        ...
        ...     def prox(self, point, threshold, memory=None, work=None):
        ...         return point / (1 + threshold * self.log_gain.exp()), None
        >>> list(rl.PDHGLayer(prior=Ridge()).terms.state_dict())
        ['prior.log_gain']
    """

    #: Whether `prox` spares large values. What such a prox minimises depends on the step.
    unbiased: bool = False

    @property
    def convex(self) -> bool:
        """Whether `prox` is the exact prox of a convex `value`."""
        return True

    def value(self, texture: Tensor) -> Tensor:
        """The penalty of each image, as (N, 1, 1, 1)."""
        raise NotImplementedError

    def prox(
        self, point: Tensor, threshold: Tensor, memory: Any = None, work: Workspace = FRESH
    ) -> tuple[Tensor, Any]:
        """The prox of threshold · value, and a memory (or None) that the next call gets back."""
        raise NotImplementedError

    def dual_norm(self, point: Tensor) -> Tensor:
        """The smallest threshold (N, 1, 1, 1) at which the prox of `point` is zero."""
        raise NotImplementedError

    def conjugate(self, point: Tensor) -> Tensor:
        """The convex conjugate (N, 1, 1, 1) of a `value` that is no norm, for the gap."""
        raise NotImplementedError

    def noise_norm(self, shape: Sequence[int]) -> float:
        """The dual norm to expect of unit white noise, for images of this (N, C, H, W) shape."""
        raise NotImplementedError(f"{type(self).__name__} has no automatic mu: pass mu")


@dataclass(frozen=True, kw_only=True)
class LowRank(TexturePrior):
    """‖v‖_*, for texture that runs along the rows and columns.

    A volume is first split into cosines along its depth, and each of those is such an image.

    Args:
        coupled: put the channels in one matrix, so that they share singular vectors.
        unbiased: shrink by the garrote, which spares large singular values. It is not convex.
        svd: "full" calls `torch.linalg.svd` every time, "matmul" uses matrix products alone, and
            "auto" picks the quickest route.
        exact_side: with "auto", a solve on a CPU follows the leading singular vectors of
            matrices with longer sides than this, in place of an exact SVT.

    Example:
        >>> rl.terms.LowRank().value(torch.eye(3)[None, None])
        tensor([[[[3.]]]])
    """

    coupled: bool = False
    unbiased: bool = False
    svd: Literal["auto", "full", "matmul"] = "auto"
    exact_side: int = SMALL_SIDE

    @property
    def convex(self) -> bool:
        return not self.unbiased

    def to_matrices(self, texture: Tensor) -> Tensor:
        """The (N, K, m, n) matrices of images, whose nuclear norms are summed."""
        if not self.coupled:
            return texture
        # Stacking along the longer side keeps the Gram matrix small.
        tall = texture.mT if texture.shape[-2] < texture.shape[-1] else texture
        return tall.flatten(1, 2).unsqueeze(1)

    def from_matrices(self, matrices: Tensor, like: Tensor) -> Tensor:
        """The inverse of `to_matrices`."""
        if not self.coupled:
            return matrices
        tall = matrices.squeeze(1).unflatten(1, (like.shape[1], -1))
        return tall.mT if like.shape[-2] < like.shape[-1] else tall

    def _matrices(self, texture: Tensor) -> Tensor:
        if not is_volume(texture):
            return self.to_matrices(texture)
        with full_precision(texture):
            matrices = self.to_matrices(as_slices(DepthCosines(texture).transform(texture)))
        return matrices.reshape(len(texture), -1, *matrices.shape[-2:])

    def _texture(self, matrices: Tensor, like: Tensor) -> Tensor:
        if not is_volume(like):
            return self.from_matrices(matrices, like)
        slices = as_slices(like.new_empty(()).expand_as(like))
        slices = self.from_matrices(matrices.reshape(len(slices), -1, *matrices.shape[-2:]), slices)
        with full_precision(like):
            return DepthCosines(like).invert(as_volumes(slices, len(like)))

    def value(self, texture: Tensor) -> Tensor:
        return for_each(image_sum(singular_values(self._matrices(texture))), texture)

    def prox(
        self, point: Tensor, threshold: Tensor, memory: Any = None, work: Workspace = FRESH
    ) -> tuple[Tensor, Any]:
        matrices = self._matrices(point)
        threshold = for_each(threshold, matrices)
        # Following a subspace pays only over many iterations, and cannot be differentiated.
        choosing, side = self.svd == "auto" and work.is_solving, min(matrices.shape[-2:])
        if choosing and not on_cpu(matrices):
            shrunk, memory = device_svt(matrices, threshold, memory, work, unbiased=self.unbiased)
        elif choosing and side > self.exact_side:
            shrunk, memory = tracked_svt(matrices, threshold, memory, work, unbiased=self.unbiased)
        elif self.svd == "matmul" or (
            self.svd == "auto" and not on_cpu(matrices) and side <= _LARGEST_BY_PRODUCTS
        ):
            shrunk = matmul_svt(matrices, threshold, unbiased=self.unbiased)
        else:
            route: Literal["svd"] | None = "svd" if self.svd == "full" else None
            shrunk = svt(matrices, threshold, unbiased=self.unbiased, route=route)
        return self._texture(shrunk, point), memory

    def first_memory(self, like: Tensor, ranks: Tensor, *, any_high: bool) -> Any:
        """The memory for a solve that expects these ranks (N, 1, 1, 1). It reads no device."""
        if not on_cpu(like):
            return Sketch() if any_high else None
        return first_subspace(self._matrices(like), ranks.flatten().tolist())

    def dual_norm(self, point: Tensor) -> Tensor:
        return for_each(image_max(singular_values(self._matrices(point))), point)

    def noise_norm(self, shape: Sequence[int]) -> float:
        images = torch.empty((*shape[:2], *shape[-2:]), device="meta")
        rows, columns = self.to_matrices(images).shape[-2:]
        return math.sqrt(rows) + math.sqrt(columns)


@dataclass(frozen=True)
class NoTexture(TexturePrior):
    """The limit μ = ∞, which leaves plain total variation.

    Example:
        >>> layer = rl.PPSLayer(prior=rl.terms.NoTexture())
        >>> layer(layer.start(torch.rand(16, 16))).texture.any()
        tensor(False)
    """

    def value(self, texture: Tensor) -> Tensor:
        return for_each(texture.new_zeros(len(texture)), texture)

    def prox(
        self, point: Tensor, threshold: Tensor, memory: Any = None, work: Workspace = FRESH
    ) -> tuple[Tensor, Any]:
        return point.new_zeros(()).expand_as(point), None

    def dual_norm(self, point: Tensor) -> Tensor:
        return self.value(point)
