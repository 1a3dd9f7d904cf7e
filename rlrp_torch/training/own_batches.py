"""Batches from a user's own `DataLoader`."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from rlrp_torch.operators import Blur, Compose, Downsample, Identity, Mask, Operator
from rlrp_torch.solvers.inputs import as_float, as_operator
from rlrp_torch.training.batches import Batch, BatchWithOptions
from rlrp_torch.training.hiding import HiddenBatch

_FORM = (
    'a batch is a dict {"observed": (N, C, H, W), "clean": (N, C, H, W)}, perhaps with '
    '"cartoon": (N, C, H, W) and "operator": rl.Mask(known) or another; '
    '"observed" is enough to predict'
)


def read_batch(batch: Any) -> Batch | HiddenBatch:
    """A batch to train or score on."""
    if isinstance(batch, BatchWithOptions):
        return batch.batch
    if isinstance(batch, Batch | HiddenBatch):
        return batch
    observed, operator = _images(batch, "observed"), as_operator(batch.get("operator"))
    clean, has_parts = _images(batch, "clean"), batch.get("cartoon") is not None
    cartoon = _images(batch, "cartoon") if has_parts else clean
    if cartoon.shape != clean.shape or len(observed) != len(clean):
        raise _unreadable(f"the shapes in {_described(batch)} do not fit")
    known = torch.full((len(clean),), has_parts, device=clean.device)
    return Batch(observed, operator, clean, cartoon, known)


def read_observation(batch: Any) -> tuple[Tensor, Operator]:
    """What to predict from. It may also be a bare tensor, or a `TensorDataset`'s only one."""
    batch = batch.batch if isinstance(batch, BatchWithOptions) else batch
    if isinstance(batch, Batch | HiddenBatch):
        return batch.noisy if isinstance(batch, HiddenBatch) else batch.observed, batch.operator
    batch = batch[0] if isinstance(batch, list | tuple) and len(batch) == 1 else batch
    batch = {"observed": batch} if isinstance(batch, Tensor) else batch
    return _images(batch, "observed"), as_operator(batch.get("operator"))


def read_options(batch: Any) -> Mapping[str, Any]:
    """The keywords with which the method is called on it."""
    if isinstance(batch, BatchWithOptions):
        return batch.options
    return batch.get("options", {}) if isinstance(batch, Mapping) else {}


def _images(batch: Any, key: str) -> Tensor:
    # The order of a pair would be a guess: libraries disagree on it.
    images = batch.get(key) if isinstance(batch, Mapping) else None
    if not isinstance(images, Tensor) or images.dim() != 4:
        raise _unreadable(f'there is no "{key}" of four dimensions in {_described(batch)}')
    return as_float(images)


def _unreadable(cause: str) -> ValueError:
    return ValueError(f"cannot read the batch: {cause}; {_FORM}")


def _described(thing: Any) -> Any:
    if isinstance(thing, Mapping):
        return {key: _described(value) for key, value in thing.items()}
    if isinstance(thing, list | tuple):
        return [_described(item) for item in thing[:4]]
    return tuple(thing.shape) if isinstance(thing, Tensor) else type(thing).__name__


def _collated(operators: Sequence[Any], **_: Any) -> Operator:
    """One operator for a batch, from those of its images."""
    first = operators[0]
    if all(operator is first for operator in operators):
        return first
    if len({_form(operator) for operator in operators}) > 1:
        raise ValueError(
            "the operators of a batch may differ only in their masks' and kernels' values, "
            "not in their kinds, sizes or boundaries"
        )
    if isinstance(first, Compose):
        return Compose(*map(_collated, zip(*(each.stages for each in operators), strict=True)))
    if isinstance(first, Mask):
        return Mask(_stacked([mask.known for mask in operators]))
    if isinstance(first, Blur):
        return Blur(_stacked([blur.kernel for blur in operators]), boundary=first.boundary)
    return first


def _form(operator: Any) -> object:
    """What operators must share to become one. Those of other classes must be the same object."""
    kind = type(operator)
    if kind is Compose:
        return kind, len(operator.stages)
    if kind is Mask:
        return kind, operator.known.shape
    if kind is Blur:
        return kind, operator.kernel.shape, operator.boundary
    if kind is Downsample:
        return kind, operator.factor, operator.size
    return kind if kind is Identity else id(operator)


def _stacked(planes: list[Tensor]) -> Tensor:
    return torch.cat([plane[(None,) * (4 - plane.dim())] for plane in planes])


# This is how torch lets a plain DataLoader collate further types.
default_collate_fn_map.update(dict.fromkeys((Identity, Mask, Blur, Compose, Downsample), _collated))
