"""What every method returns."""

import io
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic

import torch
from torch import Tensor
from typing_extensions import TypeVar

Array = TypeVar("Array", default=Tensor)

_PREVIEW_SIDE = 384


@dataclass(frozen=True)
class Weights:
    """τ, μ and c: (N,) each in a result, and broadcastable to the images inside a solver."""

    tau: Tensor
    mu: Tensor
    c: Tensor


@dataclass(frozen=True)
class History:
    """The course of a solve. Each is (iterations, N), and NaN once an image has stopped."""

    objective: Tensor
    change: Tensor
    gap: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition(Generic[Array]):
    """An image split into a cartoon and a texture, whose sum is the restored image.

    Attributes:
        iterations, converged: one entry for each image, also for a single one.
        weights, noise: the τ, μ and c that were used, and the noise level that they came from.
        history: filled if the solver was built with `history=True`.
        state: the solver's own variables, for a warm start.
    """

    cartoon: Array
    texture: Array
    restored: Array
    iterations: Array
    converged: Array
    weights: Weights | None = None
    noise: Tensor | None = None
    history: History | None = None
    state: Any = None
    certify: Callable[[], Any] | None = field(default=None)

    @staticmethod
    def of(
        cartoon: Tensor,
        texture: Tensor,
        *,
        iterations: Tensor | int = 1,
        converged: Tensor | bool = True,
        **details: Any,
    ) -> "Decomposition":
        """The result with these parts, for a method's `split` to return."""
        count = len(cartoon) if cartoon.dim() == 4 else 1

        def for_each(value: Tensor | int, dtype: torch.dtype) -> Tensor:
            if isinstance(value, Tensor):
                return value.to(dtype).reshape(-1).expand(count)
            return torch.full((count,), value, dtype=dtype, device=cartoon.device)

        ended = for_each(iterations, torch.long), for_each(converged, torch.bool)
        return Decomposition(cartoon, texture, cartoon + texture, *ended, **details)

    @cached_property
    def gap(self) -> Array | None:
        """For each image, a proved bound on (objective - optimum) / optimum.

        It is None where the problem is not convex. It costs as much as dozens of iterations, so
        it is computed when first read.
        """
        return None if self.certify is None else self.certify()

    def map(self, convert: Callable[[Array], Any]) -> "Decomposition[Any]":
        """The same result with `convert` applied to the three images."""
        cartoon, texture, restored = map(convert, (self.cartoon, self.texture, self.restored))
        return replace(self, cartoon=cartoon, texture=texture, restored=restored)

    def __getstate__(self) -> dict[str, Any]:
        # The pending certificate refers to the operator, which need not pickle.
        return {**self.__dict__, "gap": self.gap, "certify": None}

    def __repr__(self) -> str:
        parts: Any = self
        return (
            f"Decomposition(shape={tuple(parts.cartoon.shape)}, "
            f"iterations={parts.iterations}, converged={parts.converged})"
        )

    def _repr_png_(self) -> bytes:
        """Cartoon, texture (zero is mid-grey) and restored image of the first image."""
        from PIL import Image

        cartoon, texture, restored = map(_first_image, (self.cartoon, self.texture, self.restored))
        low, high = display_range(restored)
        panels = torch.cat([cartoon - low, texture + (high - low) / 2, restored - low], -1)
        pixels = (255 * panels / (high - low)).nan_to_num().clamp(0, 255).round().byte()
        picture = Image.fromarray(pixels.expand(3, -1, -1).permute(1, 2, 0).numpy())
        picture.thumbnail((3 * _PREVIEW_SIDE, 2 * _PREVIEW_SIDE))
        file = io.BytesIO()
        picture.save(file, "png")
        return file.getvalue()


def display_range(image: Tensor) -> tuple[float, float]:
    """Black and white for showing an image: 0 and 1 if it fills much of that, or else its own."""
    values = image[image.isfinite()].float()
    if not len(values):
        return 0.0, 1.0
    spared = len(values) // 1000  # A few hot pixels must not set the range.
    low, high = (float(values.kthvalue(k).values) for k in (1 + spared, len(values) - spared))
    if low == high:
        low, high = (float(end) for end in values.aminmax())
    ordinary = low > -0.5 and high < 1.5 and high - low > 0.25
    return (0.0, 1.0) if ordinary or low == high else (low, high)


def _first_image(images: Any) -> Tensor:
    """(1 or 3, H, W) on the CPU, from any layout that a result can have."""
    image = torch.as_tensor(images).detach().cpu().float()
    image = image[0] if image.dim() == 4 else image[None] if image.dim() == 2 else image
    if not isinstance(images, Tensor) and image.shape[-1] <= 4 < len(image):
        image = image.permute(2, 0, 1)
    return image if len(image) == 3 else image[:1]
