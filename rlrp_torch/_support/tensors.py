"""Small facts about tensors that every layer of the package needs."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import fields, is_dataclass, replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch._subclasses.fake_tensor import FakeTensor

from rlrp_torch._support.precision import exact_products

Tree = TypeVar("Tree")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

# Tests change these, to send real values down the routes of other devices.
_CPU_ROUTE, _WITHOUT_FLOAT64, _WITH_GRAPHS = ("cpu",), ("mps",), ("cuda",)


def never_compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep a function out of `torch.compile`'s graphs.

    Unlike `torch.compiler.disable` as a decorator, this does not import the compiler, which
    would add a second to every start.
    """

    @wraps(function)
    def eager(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **options)
        return function(*args, **options)

    return eager


def is_tracked(*tensors: Tensor) -> bool:
    """Whether autograd records what is done to any of these."""
    if torch.autograd.forward_ad._current_level >= 0:
        return True
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def has_values(tensor: Tensor) -> bool:
    """Whether the host may read the tensor: it is not meta, fake, traced, captured or mapped."""
    if torch.compiler.is_compiling() or tensor.is_meta or isinstance(tensor, FakeTensor):
        return False
    if tensor.is_cuda and torch.cuda.is_current_stream_capturing():
        return False
    transforms = _functorch.get_interpreter_stack() or ()
    return not any(each.key() == _functorch.TransformType.Vmap for each in transforms)


def on_cpu(tensor: Tensor) -> bool:
    """The one question by which a computation picks its route. docs/ecosystem.md lists its uses."""
    return tensor.device.type in _CPU_ROUTE


def may_look(tensor: Tensor) -> bool:
    """Whether reading the tensor is free, as on a CPU. Any other device would have to wait."""
    return on_cpu(tensor) and has_values(tensor)


def can_capture(tensor: Tensor) -> bool:
    """Whether work on this tensor can be captured as a graph, and is not in one already."""
    return tensor.device.type in _WITH_GRAPHS and has_values(tensor)


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Turn off autocast and rounded products: FFTs and spectral decompositions need float32."""
    device, uncast = like.device.type, nullcontext()
    if device != "meta" and torch.is_autocast_enabled(device):
        uncast = torch.autocast(device, enabled=False)  # type: ignore[assignment]
    return uncast if torch.compiler.is_compiling() else _with_exact_products(uncast)


@contextmanager
def _with_exact_products(context: AbstractContextManager[Any]) -> Iterator[None]:
    with context, exact_products():
        yield


def widest_float(like: Tensor) -> torch.dtype:
    """float64, except on Apple GPUs, which have none."""
    return torch.float32 if like.device.type in _WITHOUT_FLOAT64 else torch.float64


def tiny(like: Tensor) -> float:
    """The smallest normal number of the tensor's type, to keep a divisor from zero."""
    return torch.finfo(like.dtype).tiny


def fixed_draw(draw: Callable[..., Tensor], like: Tensor, seed: int = 0) -> Tensor:
    """One random image for a batch like this: the same on any device, whatever torch's defaults."""
    generator = torch.Generator().manual_seed(seed)
    return draw(like.shape[1:], generator=generator, device="cpu", dtype=torch.float32).to(like)


def white_noise(like: Tensor) -> Tensor:
    """A fixed draw that is independent of a mask or a noise that a user drew from a small seed."""
    return fixed_draw(torch.randn, like, seed=2_654_435_761)


def image_sum(images: Tensor) -> Tensor:
    """Sum each image of a batch, keeping the dimensions so that the sum broadcasts back."""
    return images.sum(tuple(range(1, images.dim())), keepdim=True)


def image_max(images: Tensor) -> Tensor:
    """The largest entry of each image of a batch, keeping the dimensions."""
    return images.amax(tuple(range(1, images.dim())), keepdim=True)


def image_mean(images: Tensor) -> Tensor:
    """The mean of each image of a batch, keeping the dimensions."""
    return images.mean(tuple(range(1, images.dim())), keepdim=True)


def for_each(values: Tensor, like: Tensor) -> Tensor:
    """One value for each image, shaped to broadcast to `like`."""
    if values.dim() == like.dim():
        return values
    return values.reshape(-1, *(1,) * (like.dim() - 1))


def is_volume(images: Tensor) -> bool:
    """Whether the batch is (N, C, D, H, W)."""
    return images.dim() == 5


def axes_of(images: Tensor) -> tuple[int, ...]:
    """The dimensions that are directions in space."""
    return (-3, -2, -1) if is_volume(images) else (-2, -1)


def as_slices(volumes: Tensor) -> Tensor:
    """Volumes as a batch (N·D, C, H, W) of their slices."""
    return volumes.transpose(1, 2).flatten(0, 1)


def as_volumes(slices: Tensor, count: int) -> Tensor:
    """Undo `as_slices`, for this many volumes."""
    return slices.unflatten(0, (count, -1)).transpose(1, 2)


def select_images(tree: Tree, index: Tensor) -> Tree:
    """Take some images from batch-first tensors, and from dataclasses that hold them.

    A tensor whose first dimension is 1 is shared by all images, and an object with a `select`
    method is asked to do it itself.
    """
    node: Any = tree
    if isinstance(node, Tensor):
        node = node[index] if node.dim() and len(node) > 1 else node
    elif hasattr(node, "select"):
        node = node.select(index)
    elif is_dataclass(node) and not isinstance(node, type):
        parts = {f.name: select_images(getattr(node, f.name), index) for f in fields(node)}
        node = replace(node, **parts)
    return node


def first_order_only(gradient: Tensor, made_from: list[Tensor], advice: str) -> Tensor:
    """`gradient`, but any attempt to differentiate it in what it was made from raises.

    `once_differentiable` is not enough: its error lies on no path to the inputs, so a nested
    `autograd.grad` leaves the term out and says nothing.
    """
    return _Refusal.apply(advice, gradient, *made_from) if torch.is_grad_enabled() else gradient


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(advice: str, gradient: Tensor, *made_from: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.advice = inputs[0]

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> Any:
        raise RuntimeError(f"second derivatives are not available here: {ctx.advice}")
