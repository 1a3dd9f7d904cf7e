"""The base class of every way to decompose an image."""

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
from rlrp_torch.operators import Identity, Operator, UnsupportedOperatorError
from rlrp_torch.operators.canvas import Canvas
from rlrp_torch.operators.measurements import form_of, without_form
from rlrp_torch.solvers.inputs import (
    Layout,
    as_operator,
    checked_result,
    prepared,
    refuse_extreme_values,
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
    takes_measurements = False  # True lets any shape through, and says what is complex.
    follows_image = False  # True lends `split` the parameters on the image's device.
    map_names: tuple[str, ...] = ()  # Attributes that may be maps of the image, or pairs of them.

    def forward(
        self, observed: Tensor, operator: Operator | None = None, **options: Any
    ) -> Decomposition:
        """Decompose (H, W), (C, H, W) or (N, C, H, W) images that were seen through `operator`."""
        if operator is None:
            _refuse_dropped_operator(options.get("warm_start"))
        given, method = as_operator(operator), self
        batch, operator, layout = prepared(observed, given, probes=self._probes())
        operator = _as_taken_by(self, batch, operator)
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
        dtype = observed.dtype if observed.is_floating_point() else batch.dtype
        parts = _for_caller(parts, batch, operator, layout, dtype)
        return replace(parts, restored=checked_result(parts.restored, batch, self))

    def split(self, observed: Tensor, operator: Operator) -> Decomposition:
        """Decompose a finite (N, C, H, W) batch in float32 or float64."""
        raise NotImplementedError(f"{type(self).__name__} must define split(observed, operator)")

    def _probes(self) -> bool:
        return True


def _as_taken_by(method: Method, batch: Tensor, operator: Operator) -> Operator:
    """The operator for `split`, if the method can take such a batch."""
    name, form = type(method).__name__, form_of(operator)
    if not method.takes_volumes and (form.image_dim == 5 or (form.picture and is_volume(batch))):
        raise ValueError(
            f"{name} takes images (H, W), (C, H, W) or (N, C, H, W), and no volume "
            "(N, C, D, H, W); pass its slices as a batch, or set takes_volumes = True in a method "
            "of your own"
        )
    if method.takes_measurements:
        return operator
    if not form.picture and batch.dim() != form.image_dim:
        raise UnsupportedOperatorError(
            f"{name} takes only observations that are shaped like images, (N, C, H, W): "
            "use rl.decompose or a classical, unrolled or implicit solver, or set "
            "takes_measurements = True in a method of your own"
        )
    return without_form(operator)


def _refuse_dropped_operator(warm_start: Any) -> None:
    if not isinstance(earlier := getattr(warm_start, "operator", None), Identity | None):
        raise ValueError(
            f"the warm start was made with a {type(earlier).__name__}, but this call has no "
            "operator: pass state.operator after the image, or rl.operators.Identity() for none"
        )


def _for_caller(
    parts: Decomposition, batch: Tensor, operator: Operator, layout: Layout, dtype: torch.dtype
) -> Decomposition:
    """A result and its layers in the caller's layout, each with its residual."""
    return replace(
        replace(parts, find_residual=None, layers=()).map(layout.to_images(dtype)),
        find_residual=pending_residual(batch, operator, parts.restored, layout.to_data(dtype)),
        layers=tuple(_for_caller(layer, batch, operator, layout, dtype) for layer in parts.layers),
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
