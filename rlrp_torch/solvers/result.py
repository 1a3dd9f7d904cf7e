"""What every method returns, and the residual that it leaves."""

import io
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Generic

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from typing_extensions import TypeVar

from rlrp_torch._support.tensors import full_precision
from rlrp_torch.operators import Operator, known_pixels

Array = TypeVar("Array", default=Tensor)

_PREVIEW_SIDE = 384


@dataclass(frozen=True)
class Weights:
    """τ, μ and c: (N,) each in a result, and broadcastable to the images inside a solver."""

    tau: Tensor
    mu: Tensor
    c: Tensor

    def __mul__(self, other: "Weights") -> "Weights":
        return Weights(self.tau * other.tau, self.mu * other.mu, self.c * other.c)


@dataclass(frozen=True)
class History:
    """The course of a solve. Each is (iterations, N), and NaN once an image has stopped."""

    objective: Tensor
    change: Tensor
    gap: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition(Generic[Array]):
    """An image split into a cartoon and a texture, whose sum is the restored image.

    It is a pytree, so it can be the output of `torch.vmap` and `torch.export`.

    Attributes:
        iterations, converged: one entry for each image, also for a single one.
        weights, noise: the τ, μ and c that were used, and the noise level that they came from.
        history: filled if the solver was built with `history=True`.
        state: the solver's own variables, for a warm start.
        layers: the result after each layer, from an unrolled solver called with `every_layer=True`.

    Example:
        >>> cartoon, texture = torch.rand(2, 1, 1, 8, 8)
        >>> parts = rl.Decomposition.of(cartoon, texture)
        >>> torch.equal(parts.restored, cartoon + texture)
        True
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
    layers: tuple["Decomposition[Array]", ...] = ()
    find_residual: Callable[[], Any] | None = None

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
        count = len(cartoon) if cartoon.dim() >= 4 else 1

        def for_each(value: Tensor | int, dtype: torch.dtype) -> Tensor:
            if isinstance(value, Tensor):
                return value.to(dtype).reshape(-1).expand(count)
            return torch.full((count,), value, dtype=dtype, device=cartoon.device)

        ended = for_each(iterations, torch.long), for_each(converged, torch.bool)
        return Decomposition(cartoon, texture, cartoon + texture, *ended, **details)

    @property
    def gap(self) -> Array | None:
        """For each image, a proved bound on (objective - optimum) / optimum.

        It is None where the problem is not convex. It costs as much as dozens of iterations, so
        it is computed when first read.
        """
        return self._once("gap", self.certify)

    @property
    def residual(self) -> Array | None:
        """observed - Φ(restored): the noise and the outliers, and zero at hidden pixels.

        It is computed when first read, and is None in a result that no method was called for.
        """
        return self._once("residual", self.find_residual)

    def _once(self, name: str, compute: Callable[[], Any] | None) -> Any:
        # The compiler cannot follow `cached_property`, whose lock all results would also share.
        if torch.compiler.is_compiling():
            return compute and compute()
        if name not in vars(self):
            vars(self)[name] = compute and compute()
        return vars(self)[name]

    def map(self, convert: Callable[[Array], Any]) -> "Decomposition[Any]":
        """The same result with `convert` applied to its images."""
        cartoon, texture, restored = map(convert, (self.cartoon, self.texture, self.restored))
        return replace(
            self,
            cartoon=cartoon,
            texture=texture,
            restored=restored,
            layers=tuple(layer.map(convert) for layer in self.layers),
            find_residual=_giving(self._residual_as(convert)),
        )

    def to(self, device: torch.device | str) -> "Decomposition":
        """The same result on another device, without the solver's `state`."""
        moved: Decomposition = pytree.tree_map_only(Tensor, lambda x: x.to(device), self)
        return moved

    def _residual_as(self, convert: Callable[[Array], Any] = lambda residual: residual) -> Any:
        # The observation may have been overwritten, or have a size that `convert` is not made for.
        with suppress(RuntimeError, IndexError, ValueError):
            return None if self.residual is None else convert(self.residual)

    def __getstate__(self) -> dict[str, Any]:
        # What is pending refers to the operator, which need not pickle.
        settled = {"certify": _giving(self.gap), "find_residual": _giving(self._residual_as())}
        return self.__dict__ | settled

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


def as_result(answer: Any) -> Any:
    """A layer's state as a `Decomposition`, and anything else as it is."""
    return answer.decomposition() if hasattr(answer, "decomposition") else answer


def _giving(value: Any) -> Callable[[], Any] | None:
    return None if value is None else partial(_same, value)


def _same(value: Any) -> Any:
    return value


def _branches(parts: Decomposition) -> dict[str, Any]:
    """Values in place of what is pending. None is left out, since `vmap` takes no such output."""
    names = [f.name for f in fields(Decomposition)]
    found = {n: getattr(parts, n) for n in names if n not in ("state", "certify", "find_residual")}
    found |= {"gap": parts.gap, "residual": parts._residual_as()}
    return {name: value for name, value in found.items() if value is not None}


def _flatten(parts: Decomposition) -> tuple[list[Any], list[str]]:
    branches = _branches(parts)
    return list(branches.values()), list(branches)


def _flatten_with_keys(parts: Decomposition) -> tuple[list[tuple[Any, Any]], list[str]]:
    branches = _branches(parts)
    return [(pytree.GetAttrKey(name), value) for name, value in branches.items()], list(branches)


def _unflatten(values: Iterable[Any], names: list[str]) -> Decomposition:
    found = dict(zip(names, values, strict=True))
    gap, residual = (_giving(found.pop(name, None)) for name in ("gap", "residual"))
    return Decomposition(**found, certify=gap, find_residual=residual)


pytree.register_pytree_node(
    Decomposition,
    _flatten,
    _unflatten,
    flatten_with_keys_fn=_flatten_with_keys,
    serialized_type_name="rlrp_torch.Decomposition",
)
pytree.register_dataclass(Weights, serialized_type_name="rlrp_torch.Weights")
pytree.register_dataclass(History, serialized_type_name="rlrp_torch.History")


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
    image = torch.as_tensor(images).detach().cpu()
    image = (image.abs() if image.is_complex() else image).float()
    image = image[:, :, image.shape[2] // 2] if image.dim() == 5 else image
    image = image[0] if image.dim() == 4 else image[None] if image.dim() == 2 else image
    if not isinstance(images, Tensor) and image.shape[-1] <= 4 < len(image):
        image = image.permute(2, 0, 1)
    return image if len(image) == 3 else image[:1]


def pending_residual(
    observed: Tensor, operator: Operator, restored: Tensor, convert: Callable[[Tensor], Tensor]
) -> Callable[[], Tensor]:
    """A call that gives a batch's residual, converted, and that costs nothing until it is made."""
    # `observed` may be the caller's memory. Where torch counts no writes to it, keep a copy.
    if torch.compiler.is_compiling() or observed.is_inference():
        return partial(_found, observed.clone(), None, operator, restored, convert)
    return partial(_found, observed, observed._version, operator, restored, convert)


def _found(
    observed: Tensor,
    version: int | None,
    operator: Operator,
    restored: Tensor,
    convert: Callable[[Tensor], Tensor],
) -> Tensor:
    if version is not None and version != observed._version:
        raise RuntimeError(
            "the image was changed in place after the call, so its residual is lost: "
            "read parts.residual first, or pass image.clone()"
        )
    with torch.set_grad_enabled(restored.requires_grad), full_precision(observed):
        residual = observed - operator.A(restored.to(observed))
        known = known_pixels(operator, observed)
        return convert(residual if known is None else torch.where(known, residual, 0))
