"""SOAP (Vyas et al., 2024): Adam, run in the eigenbasis of Shampoo's preconditioner."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from rlrp_torch.terms.spectral import factorise

_COVARIANCE_MEMORY = 0.97
_EPSILON = 1e-8
# In learning rates. In a fixed basis, Adam hardly ever goes further.
_LONGEST_STEP = 1.5


class SOAP(Optimizer):
    """For small networks, where it needs far fewer steps than Adam and each costs little more.

    A weight is read as (first dimension, all the middle ones, last dimension), and each of the
    three has its own basis, so no dimension should run to thousands. Weights of one shape are
    stacked and updated together; their state is kept under the first of them.

    Args:
        betas: The memories of the gradient's mean and of its square.
        weight_decay: Decoupled, as in AdamW.
        refresh: The steps between updates of the bases.

    Example:
        >>> weight = torch.ones(4, 3, requires_grad=True)
        >>> weight.square().sum().backward()
        >>> rl.training.SOAP([weight], lr=0.1).step()
        >>> bool(weight.norm() < 12**0.5)
        True
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 3e-3,
        betas: tuple[float, float] = (0.9, 0.99),
        weight_decay: float = 0.0,
        refresh: int = 20,
    ) -> None:
        if not (lr >= 0 and weight_decay >= 0 and refresh >= 1 and all(0 <= b < 1 for b in betas)):
            raise ValueError("SOAP needs lr, weight_decay ≥ 0, betas in [0, 1) and refresh ≥ 1")
        defaults = {"lr": lr, "betas": betas, "weight_decay": weight_decay, "refresh": refresh}
        super().__init__(params, defaults)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            alike = defaultdict(list)
            for weight in group["params"]:
                alike[weight.shape, weight.dtype, weight.device].append(weight)
            for weights in alike.values():
                if any(weight.grad is not None for weight in weights):
                    self._update(weights, group)
        return loss

    def _update(self, weights: list[Tensor], group: dict[str, Any]) -> None:
        first, state = weights[0], self.state[weights[0]]
        gradient = torch.stack([torch.zeros_like(w) if w.grad is None else w.grad for w in weights])
        rows, columns = (first.shape[0], first.shape[-1]) if first.dim() > 1 else (1, first.numel())
        gradient = gradient.contiguous().view(len(weights), rows, -1, columns)
        if not state:
            state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
            state["covariances"] = [torch.zeros_like(c) for c in _covariances(gradient)]
        step = state["step"] = state["step"] + 1
        early = step < group["refresh"]
        if early or step % 2:
            for running, new in zip(state["covariances"], _covariances(gradient), strict=True):
                running.lerp_(new, 1 - _COVARIANCE_MEMORY)
        if step == 1:
            spectra = (factorise(torch.linalg.eigh, _conditioned(c)) for c in state["covariances"])
            state["bases"] = [vectors.flip(-1) for _, vectors in spectra]
        elif early or step % group["refresh"] == 0:
            _refresh(state)

        # Both moments live in the rotated space.
        rotated, (beta1, beta2) = _rotated(gradient, state["bases"]), group["betas"]
        state["mean"].lerp_(rotated, 1 - beta1)
        state["square"].lerp_(rotated.square(), 1 - beta2)
        direction = state["mean"] / (state["square"].sqrt() + _EPSILON)
        direction *= math.sqrt(1 - beta2**step) / (1 - beta1**step)
        # A new basis can turn the mean onto an axis whose square is still that of next to nothing.
        direction.clamp_(-_LONGEST_STEP, _LONGEST_STEP)
        direction = _rotated(direction, [basis.mT for basis in state["bases"]])
        for weight, change in zip(weights, direction, strict=True):
            if weight.grad is not None:
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(change.view_as(weight), alpha=group["lr"])


def _covariances(stack: Tensor) -> list[Tensor]:
    unfolded = (stack.movedim(dim, 1).flatten(2) for dim in (1, 2, 3))
    return [matrix @ matrix.mT for matrix in unfolded]


def _conditioned(covariances: Tensor) -> Tensor:
    """With the same eigenvectors. LAPACK returns NaN for some tiny matrices of low rank."""
    size = covariances.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
    identity = torch.eye(covariances.shape[-1], dtype=size.dtype, device=size.device)
    return covariances / size.clamp_min(torch.finfo(size.dtype).tiny) + 1e-6 * identity


def _rotated(stack: Tensor, bases: list[Tensor]) -> Tensor:
    rows, middle, columns = bases
    turned = (stack.flatten(1, 2) @ columns).view(*stack.shape[:2], -1)
    return middle.mT[:, None] @ (rows.mT @ turned).view_as(stack)


def _refresh(state: dict[str, Any]) -> None:
    """One step of orthogonal iteration on each basis, carrying the moments along."""
    mean = _rotated(state["mean"], [basis.mT for basis in state["bases"]])
    for axis, (covariance, basis) in enumerate(
        zip(state["covariances"], state["bases"], strict=True)
    ):
        mapped = _conditioned(covariance) @ basis
        order = (basis * mapped).sum(1).argsort(descending=True)
        square = state["square"].movedim(axis + 1, 1).take_along_dim(order[..., None, None], 1)
        state["square"] = square.movedim(1, axis + 1).contiguous()
        ordered = mapped.take_along_dim(order[:, None], 2)
        state["bases"][axis], _ = factorise(torch.linalg.qr, ordered)
    state["mean"] = _rotated(mean, state["bases"])
