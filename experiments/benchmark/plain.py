"""The paper's two algorithms as one would first write them: its steps, its start, a full SVD."""

from collections.abc import Iterator

import torch
from torch import Tensor

from experiments.benchmark.cases import Model
from rlrp_torch.operators import Identity, LaplaceSolver, gradient, gradient_adjoint

Iterates = Iterator[tuple[Tensor, Tensor]]

_BETA_OVER_C, _GAMMA, _S = 20, 1.6, 2.01
_PDHG_STEP = 0.33


def iterates(model: Model) -> Iterates:
    """The cartoon and the texture after each iteration."""
    return _pps(model) if isinstance(model.operator, Identity) else _pdhg(model)


def full_svt(images: Tensor, threshold: float) -> Tensor:
    left, spectrum, right = torch.linalg.svd(images, full_matrices=False)
    return left @ ((spectrum - threshold).relu()[..., None] * right)


def _within(field: Tensor, radius: float) -> Tensor:
    length = torch.hypot(*field.unbind(1))[:, None]
    return field * (radius / length.clamp_min(radius))


def _pps(model: Model) -> Iterates:
    b, boundary, beta = model.observed, model.boundary, _BETA_OVER_C * model.c
    smooth, rate = LaplaceSolver(b, boundary), beta / _S
    v = z = q = torch.zeros_like(b)
    y = p = gradient(v, boundary)
    while True:
        u = smooth(gradient_adjoint(y + p / rate, boundary) + z + q / rate - v)
        p_move, q_move = rate * (y - gradient(u, boundary)), rate * (z - u - v)
        field, pull = y - (p + 2 * p_move) / beta, (q + 2 * q_move) / beta
        slope = ((z - pull - b) * (beta / (beta + 1))).clamp(-model.c, model.c)
        y = y.lerp(field - _within(field, model.tau / beta), _GAMMA)
        v = v.lerp(full_svt(v + pull, model.mu / beta), _GAMMA)
        z = z.lerp(z - pull - slope / beta, _GAMMA)
        p, q = p.add(p_move, alpha=_GAMMA), q.add(q_move, alpha=_GAMMA)
        yield u, v


def _pdhg(model: Model) -> Iterates:
    b, boundary, operator, step = model.observed, model.boundary, model.operator, _PDHG_STEP
    u = last_u = b
    v = last_v = q = torch.zeros_like(b)
    p = gradient(v, boundary)
    while True:
        far_u, far_v = last_u.lerp(u, 2), last_v.lerp(v, 2)
        p = _within(p + step * gradient(far_u, boundary), model.tau)
        q = ((q + step * (operator.A(far_u + far_v) - b)) / (1 + step)).clamp(-model.c, model.c)
        last_u, last_v, pull = u, v, operator.A_adjoint(q)
        u = u - step * (gradient_adjoint(p, boundary) + pull)
        v = full_svt(v - step * pull, step * model.mu)
        yield u, v
