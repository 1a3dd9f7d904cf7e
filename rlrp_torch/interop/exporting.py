"""A method as a `torch.export` program, which runs without this package."""

import copy
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from rlrp_torch._support.tensors import fixed_draw, tiny
from rlrp_torch.operators import Operator
from rlrp_torch.solvers.result import as_result

# Of the image's range. Tracing picks other routes to the same numbers, which round otherwise.
_TOLERANCE = 1e-3


class _ForONNX(TorchFunctionMode):
    """Traces other forms of the calls on which torch's ONNX exporter fails."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (torch.hypot, Tensor.hypot) and not kwargs:
            larger = torch.maximum(args[0].abs(), args[1].abs()).clamp_min(tiny(args[0]))
            return larger * ((args[0] / larger).square() + (args[1] / larger).square()).sqrt()
        if func in (torch.clamp, Tensor.clamp) and any(isinstance(arg, float) for arg in args):
            args = [float(arg) if isinstance(arg, int) else arg for arg in args]
        return func(*args, **kwargs or {})


class _Parts(nn.Module):
    def __init__(
        self, method: nn.Module, operator: Operator | None, options: dict[str, Any]
    ) -> None:
        super().__init__()
        self.method, self.operator, self.options = method, operator, options

    def forward(self, observed: Tensor) -> tuple[Tensor, Tensor]:
        operators = [] if self.operator is None else [self.operator]
        with _ForONNX() if torch.compiler.is_exporting() else nullcontext():
            parts = as_result(self.method(observed, *operators, **self.options))
        if not (hasattr(parts, "cartoon") and hasattr(parts, "texture")):
            raise TypeError(
                f"{type(self.method).__name__} cannot be exported: it must return one state or "
                f"Decomposition, not a {type(parts).__name__}. Wrap it in a module that does, "
                "such as one that returns the last layer's state"
            )
        return parts.cartoon, parts.texture


def export(
    method: nn.Module, example: Tensor, operator: Operator | None = None, **options: Any
) -> torch.export.ExportedProgram:
    """A program that maps images of the example's shape and type to (cartoon, texture).

    `torch.export.save` writes it, and torch alone loads it. If the solver has `svd="matmul"`,
    `torch.onnx.export` takes it too. A method that iterates until it converges is refused, and so
    is a program that differs from the method on the example or on some test images.

    Args:
        method: an unrolled solver, a network of layers or the shipped network. A copy is
            exported, in eval mode.
        example: an image or a batch, on the device where the program is to run.
        operator, options: those of the method's call. They become constants of the program.

    Example:
        >>> network = rl.UnrolledPDHG(1, tau=0.05, mu=0.4, c=0.1)
        >>> program = rl.export(network, torch.rand(1, 1, 8, 8))
        >>> cartoon, texture = program.module()(torch.rand(1, 1, 8, 8))
    """
    if not isinstance(method, nn.Module):
        raise TypeError(f"only a module can be exported, not a {type(method).__name__}")
    name = type(method).__name__
    eager = copy.deepcopy(_Parts(method, operator, options)).eval().requires_grad_(False)
    with torch.no_grad():
        eager(example)  # Bad input gets its own error.
        example = example.detach().clone(memory_format=torch.contiguous_format)
        try:
            program = torch.export.export(eager, (example,), strict=False)
            if any(True for _ in program.graph_module.children()):
                # The subgraphs of nested autocast blocks would not load again. This inlines them.
                program = program.run_decompositions({})
        except Exception as error:
            cause = str(error).strip().partition("\n")[0]
            raise ValueError(f"{name} cannot be exported: {cause}") from error
        traced = program.module()
        for image in _test_images(example):
            ours, theirs = (torch.stack(call(image)).float() for call in (traced, eager))
            error_size = float((ours - theirs).abs().max() / theirs.abs().max().clamp_min(1e-30))
            if not error_size <= max(_TOLERANCE, 2 * torch.finfo(theirs.dtype).eps):
                raise ValueError(
                    f"{name} cannot be exported: on a test image, its program is off by "
                    f"{error_size:.2g} of the range. It may branch on the image, or be random"
                )
    return program


def _test_images(example: Tensor) -> Iterator[Tensor]:
    """The example, and in its range a clean image and the same with light and heavy noise."""
    yield example
    values = example.float().nan_to_num(0, 0, 0)
    low, high = (float(end) for end in values.aminmax())
    span = high - low or (1 if example.is_floating_point() else 100)
    columns = torch.arange(values.shape[-1], device=values.device).expand_as(values)
    clean = 0.3 + 0.4 * (columns > values.shape[-1] / 2) + 0.05 * columns.cos()
    noise = fixed_draw(torch.randn, values[None])
    for scaled in (0, 0.02 * noise, 0.05 * noise**3):
        yield (low + span * (clean + scaled).clamp(0, 1)).to(example.dtype)
