"""A free boundary: the scene is solved on a larger canvas, whose rim was never observed."""

from dataclasses import dataclass
from typing import TypeGuard

import torch
from torch import Tensor
from torch.nn.functional import pad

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

    @staticmethod
    def needed_by(operator: Operator) -> "Canvas | None":
        sizes = [stage.kernel.shape[-2:] for stage in stages_of(operator) if _is_free(stage)]
        rims = [((w - 1) // 2, w // 2, (h - 1) // 2, h // 2) for h, w in sizes]
        return Canvas(*map(sum, zip(*rims, strict=True))) if rims else None

    def pad(self, images: Tensor, value: float = 0) -> Tensor:
        return pad(images, (self.left, self.right, self.top, self.bottom), value=value)

    def extend(self, images: Tensor) -> Tensor:
        """Continue the frame's outermost pixels over the rim."""
        planes = images.reshape(-1, *images.shape[-2:])
        planes = pad(planes, (self.left, self.right, self.top, self.bottom), mode="replicate")
        return planes.reshape(*images.shape[:-2], *planes.shape[-2:])

    def crop(self, images: Tensor) -> Tensor:
        height, width = images.shape[-2:]
        frame = images[..., self.top : height - self.bottom, self.left : width - self.right]
        return frame.contiguous()

    def problem(self, observed: Tensor, operator: Operator) -> tuple[Tensor, Operator]:
        """The same measurements, as those of an image the size of the canvas."""
        stages = stages_of(operator)
        end = max(index for index, stage in enumerate(stages) if _is_free(stage)) + 1
        blurring, later = [self._widened(stage) for stage in stages[:end]], stages[end:]
        if not all(isinstance(stage, Mask | Identity) for stage in later):
            return observed, Compose(*blurring, _Frame(self), *later)
        for blur in filter(_is_free, stages):
            blur.kernel_for(observed)  # It must fit the frame, as with any other boundary.
        known = torch.ones(observed.shape[-2:], dtype=torch.bool, device=observed.device)
        for stage in later:
            known = known & stage.known_for(observed) if isinstance(stage, Mask) else known
        return self.pad(observed), Compose(*blurring, Mask(self.pad(known)))

    def _widened(self, stage: Operator) -> Operator:
        if isinstance(stage, Identity):
            return stage
        if isinstance(stage, Mask):
            return Mask(self.pad(stage.known, value=1))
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


def _is_free(stage: Operator) -> TypeGuard[Blur]:
    return isinstance(stage, Blur) and stage.boundary == "free"
