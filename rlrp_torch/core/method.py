"""The base class of every way to decompose an image."""

import inspect
from typing import Any, Self

import torch
from torch import Tensor, nn

from rlrp_torch.core.inputs import as_batch, as_operator, measured
from rlrp_torch.core.result import Decomposition
from rlrp_torch.operators import Operator


class Method(nn.Module):
    """Called as `method(observed, operator=None)`, and returns a `Decomposition`.

    A subclass writes only `split`. Shapes, types and bad input are dealt with here.
    """

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **options: Any) -> Self:
        method = super().__new__(cls)
        method.__dict__["_arguments"] = (args, options)
        return method

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that this method was built with, by name, defaults included."""
        args, options = self._arguments
        signature = inspect.signature(inspect.unwrap(type(self).__init__))
        bound = signature.bind(self, *args, **options)
        bound.apply_defaults()
        settings = {}
        for name, value in list(bound.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind == inspect.Parameter.VAR_KEYWORD:
                settings.update(value)
            elif kind != inspect.Parameter.VAR_POSITIONAL:
                settings[name] = value
        return settings

    def forward(
        self, observed: Tensor, operator: Operator | None = None, **options: Any
    ) -> Decomposition:
        """Decompose (H, W), (C, H, W) or (N, C, H, W) images that were seen through `operator`."""
        operator = as_operator(operator)
        parts = self.split(measured(as_batch(observed), operator), operator, **options)
        dtype = observed.dtype if observed.is_floating_point() else torch.float32

        def as_given(images: Tensor) -> Tensor:
            for _ in range(4 - observed.dim()):
                images = images.squeeze(0)
            return images.to(dtype)

        return parts.map(as_given)

    def split(self, observed: Tensor, operator: Operator) -> Decomposition:
        """Decompose a finite (N, C, H, W) batch in float32 or float64."""
        raise NotImplementedError(f"{type(self).__name__} must define split(observed, operator)")
