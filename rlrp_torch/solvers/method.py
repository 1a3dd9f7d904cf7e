"""The base class of every way to decompose an image."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.arguments import Configured
from rlrp_torch._support.devices import beside
from rlrp_torch._support.tensors import is_volume
from rlrp_torch._support.workspace import keep_freed_memory
from rlrp_torch.operators import Identity, Operator
from rlrp_torch.operators.canvas import Canvas
from rlrp_torch.solvers.inputs import (
    as_operator,
    checked_result,
    prepared,
    refuse_extreme_values,
    unbatched,
)
from rlrp_torch.solvers.result import Decomposition, as_result, pending_residual

_MADE_FREE = (
    "The image darkens towards its frame, so it is solved with a free boundary, on a larger "
    'canvas. To solve the frame alone, give the blur boundary="reflect".'
)


class Method(Configured):
    """Called as `method(observed, operator=None)`, and returns a `Decomposition`.

    A subclass writes only `split`, which may also return a layer's state. Shapes, types, bad input,
    a blur's free boundary and results that are not finite are dealt with here.

    Example:
        >>> class Mean(rl.Method):
        ...     def split(self, observed, operator):
        ...         cartoon = observed.mean((2, 3), keepdim=True).expand_as(observed)
        ...         return rl.Decomposition.of(cartoon, observed - cartoon)
        >>> Mean()(torch.rand(8, 8)).cartoon.shape
        torch.Size([8, 8])
    """

    delegates_boundary = False  # True hands a free boundary to `split` as it is.
    takes_volumes = False  # True lets (N, C, D, H, W) through to `split`.
    follows_image = False  # True lends `split` the parameters on the image's device.
    map_names: tuple[str, ...] = ()  # Attributes that may be maps of the image, or pairs of them.

    def forward(
        self, observed: Tensor, operator: Operator | None = None, **options: Any
    ) -> Decomposition:
        """Decompose (H, W), (C, H, W) or (N, C, H, W) images that were seen through `operator`."""
        if operator is None:
            _refuse_dropped_operator(options.get("warm_start"))
        given, method = as_operator(operator), self
        batch, operator = prepared(observed, given)
        if is_volume(batch) and not self.takes_volumes:
            raise ValueError(
                f"{type(self).__name__} takes images (H, W), (C, H, W) or (N, C, H, W), and no "
                f"volume such as {tuple(batch.shape)}; pass its slices as a batch, or set "
                "takes_volumes = True in a method of your own"
            )
        if not torch.compiler.is_compiling():
            keep_freed_memory()
            method = beside(self, batch) if self.follows_image else self
        if "warm_start" in options:
            options["warm_start"] = as_result(options["warm_start"])
        canvas = None if self.delegates_boundary else Canvas.needed_by(operator)
        try:
            if canvas is None:
                parts = as_result(method.split(batch, operator, **options))
            else:
                method = _with_maps_on(canvas, method, batch)
                parts = method.split(*canvas.problem(batch, operator), **on_canvas(canvas, options))
                parts = as_result(parts).map(canvas.crop)
        except (ValueError, torch.linalg.LinAlgError) as error:
            refuse_extreme_values(batch, self)
            if canvas is not None and Canvas.needed_by(given) is None:
                error.add_note(_MADE_FREE)
            raise
        dtype = observed.dtype if observed.is_floating_point() else torch.float32
        as_given = partial(unbatched, dim=observed.dim(), dtype=dtype)
        parts = _for_caller(parts, batch, operator, as_given)
        return replace(parts, restored=checked_result(parts.restored, batch, self))

    def split(self, observed: Tensor, operator: Operator) -> Decomposition:
        """Decompose a finite (N, C, H, W) batch in float32 or float64."""
        raise NotImplementedError(f"{type(self).__name__} must define split(observed, operator)")


def _refuse_dropped_operator(warm_start: Any) -> None:
    if not isinstance(earlier := getattr(warm_start, "operator", None), Identity | None):
        raise ValueError(
            f"the warm start was made with a {type(earlier).__name__}, but this call has no "
            "operator: pass state.operator after the image, or rl.operators.Identity() for none"
        )


def _for_caller(
    parts: Decomposition, batch: Tensor, operator: Operator, as_given: Callable[[Tensor], Tensor]
) -> Decomposition:
    """A result and its layers in the caller's layout, each with its residual."""
    return replace(
        replace(parts, find_residual=None, layers=()).map(as_given),
        find_residual=pending_residual(batch, operator, parts.restored, as_given),
        layers=tuple(_for_caller(layer, batch, operator, as_given) for layer in parts.layers),
    )


def _with_maps_on(canvas: Canvas, method: Method, images: Tensor) -> Method:
    """The method, or a stand-in whose maps of the frame go on over the canvas."""
    widened = partial(canvas.widen, frame=images.shape)
    for name in method.map_names:
        value = getattr(method, name)
        wide = tuple(map(widened, value)) if isinstance(value, tuple) else widened(value)
        if wide is not value:
            method = copy(method)
            vars(method)[name] = wide
    return method


def on_canvas(canvas: Canvas, options: dict[str, Any]) -> dict[str, Any]:
    """A call's options for the canvas, so that the caller meets only images of the frame's size."""
    options = dict(options)
    if isinstance(earlier := options.get("warm_start"), Decomposition):
        options["warm_start"] = earlier.map(canvas.extend)
    if reframed := getattr(noise := options.get("noise"), "reframed", None):
        options["noise"] = reframed(canvas.extend)
    elif isinstance(noise, Tensor) and noise.dim() > 1 and noise.shape[-2:] != (1, 1):
        options["noise"] = canvas.extend(noise)
    if (callback := options.get("callback")) is not None:
        options["callback"] = lambda iteration, parts: callback(iteration, parts.map(canvas.crop))
    return options
