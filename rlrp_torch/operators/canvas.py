"""A free boundary: the scene is solved on a larger canvas, whose rim was never observed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._support.tensors import axes_of, is_volume
from rlrp_torch.operators.base import Identity, Operator, UnsupportedOperatorError
from rlrp_torch.operators.blur import Blur
from rlrp_torch.operators.compose import Compose, stages_of
from rlrp_torch.operators.mask import Mask


@dataclass(frozen=True)
class Canvas:
    """The rim around the frame: as many pixels on each side as the blurs draw light from."""

    left: int
    right: int
    top: int
    bottom: int
    front: int = 0
    back: int = 0

    @staticmethod
    def needed_by(operator: Operator) -> "Canvas | None":
        """A kernel has a depth only if it has five dimensions, as `fitted_to` makes it."""
        kernels = [stage.kernel for stage in stages_of(operator) if _is_free(stage)]
        sizes = [(*k.shape[-2:][::-1], k.shape[-3] if is_volume(k) else 1) for k in kernels]
        rims = [[rim for taps in size for rim in ((taps - 1) // 2, taps // 2)] for size in sizes]
        return Canvas(*map(sum, zip(*rims, strict=True))) if rims else None

    @property
    def _rims(self) -> list[tuple[int, int, int]]:
        """For each axis, from the last: its dimension, and the rim before and after it."""
        deep = [(-3, self.front, self.back)] if self.front or self.back else []
        return [(-1, self.left, self.right), (-2, self.top, self.bottom), *deep]

    def pad(self, images: Tensor, value: float = 0) -> Tensor:
        return pad(images, [rim for _, *both in self._rims for rim in both], value=value)

    def extend(self, images: Tensor) -> Tensor:
        """Continue the frame's outermost pixels over the rim."""
        for rim in self._rims:
            images = _continued(images, *rim)
        return images

    def widen(self, weight: Any, frame: Sequence[int]) -> Any:
        """A weight, continued along the axes on which it is a map of a frame of this shape."""
        for dim, before, after in self._rims:
            is_map = isinstance(weight, Tensor) and weight.dim() >= max(-dim, 2)
            if is_map and weight.shape[dim] == frame[dim]:
                weight = _continued(weight, dim, before, after)
        return weight

    def frame_of(self, images: Tensor) -> Tensor:
        """A view of the frame."""
        for dim, before, after in self._rims:
            images = images.narrow(dim, before, images.shape[dim] - before - after)
        return images

    def crop(self, images: Tensor) -> Tensor:
        return self.frame_of(images).contiguous()

    def problem(self, observed: Tensor, operator: Operator) -> tuple[Tensor, Operator]:
        """The same measurements, as those of an image the size of the canvas."""
        stages = stages_of(operator)
        end = max(index for index, stage in enumerate(stages) if _is_free(stage)) + 1
        blurring, later = [self._widened(stage) for stage in stages[:end]], stages[end:]
        if not all(isinstance(stage, Mask | Identity) for stage in later):
            return observed, Compose(*blurring, _Frame(self), *later)
        for blur in filter(_is_free, stages):
            blur.kernel_for(observed)  # It must fit the frame, as with any other boundary.
        size = observed.shape[axes_of(observed)[0] :]
        known = torch.ones(size, dtype=torch.bool, device=observed.device)
        for stage in later:
            known = known & stage.known_for(observed) if isinstance(stage, Mask) else known
        return self.pad(observed), Compose(*blurring, Mask(self.pad(known)))

    def _widened(self, stage: Operator) -> Operator:
        if isinstance(stage, Identity):
            return stage
        if isinstance(stage, Mask):
            shared = stage.known.shape[-3:-2] in ((), (1,))  # By all of a volume's slices.
            canvas = replace(self, front=0, back=0) if shared else self
            return Mask(canvas.pad(stage.known, value=1))
        if isinstance(stage, Blur) and stage.boundary != "periodic":
            # What it mirrors at the canvas's edge misses the frame.
            return Blur(stage.kernel, boundary="reflect")
        raise UnsupportedOperatorError(
            "only masks and blurs that are not periodic can act before a blur with a free boundary"
        )


@dataclass(frozen=True)
class _Frame:
    """Cuts the frame out, for operators after the blur that know nothing of the canvas."""

    canvas: Canvas

    def A(self, x: Tensor) -> Tensor:
        return self.canvas.crop(x)

    def A_adjoint(self, y: Tensor) -> Tensor:
        return self.canvas.pad(y)


def _continued(images: Tensor, dim: int, before: int, after: int) -> Tensor:
    first, last = images.narrow(dim, 0, 1), images.narrow(dim, images.shape[dim] - 1, 1)
    return torch.cat([*[first] * before, images, *[last] * after], dim)


def _is_free(stage: Operator) -> TypeGuard[Blur]:
    return isinstance(stage, Blur) and stage.boundary == "free"
