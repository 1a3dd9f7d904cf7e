"""A device that is not the CPU, holds CPU values, and counts what would make a GPU wait.

Registering it cannot be undone, so only a process of its own may import this.
"""

from collections import Counter
from contextlib import contextmanager

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode


class _Module(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend("elsewhere", _Module())
torch._C._set_only_lift_cpu_tensors(True)  # So that torch.tensor(..., device=) is seen to upload.
torch.autograd.set_multithreading_enabled(False)

DEVICE = torch.device("elsewhere:0")
_KINDS = dict.fromkeys(("_local_scalar_dense", "item", "is_nonzero", "nonzero", "equal"), "reads")
_KINDS |= dict.fromkeys(("_linalg_eigh", "_linalg_svd", "linalg_qr"), "factorisations")
_counts = Counter()
#: Every operation that has run on the device.
CALLED = set()


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, local):
        remote = torch.Tensor._make_wrapper_subclass(
            cls,
            local.shape,
            local.stride(),
            local.storage_offset(),
            dtype=local.dtype,
            device=DEVICE,
        )
        torch._C._set_conj(remote, local.is_conj())
        torch._C._set_neg(remote, local.is_neg())
        remote.local = local
        return remote

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _dispatch(operation, args, kwargs or {})


class _Factories(TorchDispatchMode):
    """Also sees the operations that are given no tensor."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _dispatch(operation, args, kwargs or {})


@contextmanager
def counting():
    """Counts "reads", "uploads", "factorisations", "launches", and operations and types."""
    _counts.clear()
    with _Factories():
        yield _counts


def _dispatch(operation, args, kwargs):
    tensors = []

    def unwrapped(tensor):
        tensors.append(tensor)
        return tensor.local if isinstance(tensor, Remote) else tensor

    local_args = _mapped(unwrapped, args)
    local_kwargs = {name: _mapped(unwrapped, value) for name, value in kwargs.items()}
    remotes = {id(each.local): each for each in tensors if isinstance(each, Remote)}
    target = kwargs.get("device")
    ends_there = bool(remotes) if target is None else target.type == DEVICE.type
    if not (remotes or ends_there):
        return operation(*args, **kwargs)

    name = operation.overloadpacket.__name__
    CALLED.add(operation.__name__.removesuffix(".default"))
    _counts[name] += 1
    _counts[_KINDS.get(name, "others")] += 1
    _counts["launches"] += not (operation.is_view or "empty" in name or name == "_unsafe_view")
    from_host = [each for each in tensors if not isinstance(each, Remote)]
    if name in ("_to_copy", "copy_", "index", "index_put_"):
        _counts["uploads"] += len(from_host)
        _counts["reads"] += not ends_there
        _counts["reads"] += "index" in name and any(t.dtype == torch.bool for t in tensors[1:])
    elif any(each.dim() for each in from_host):
        raise RuntimeError(f"{operation} was given tensors on two devices")

    if target is not None:
        local_kwargs["device"] = torch.device("cpu")
    result = operation(*local_args, **local_kwargs)
    if not ends_there:
        return result

    def wrapped(local):
        _counts[str(local.dtype)] += 1
        same = remotes.get(id(local)) if operation._schema.is_mutable else None
        return same if same is not None and same.shape == local.shape else Remote(local)

    return _mapped(wrapped, result)


def _mapped(convert, value):
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)([_mapped(convert, x) for x in value])
    return convert(value) if isinstance(value, torch.Tensor) else value
