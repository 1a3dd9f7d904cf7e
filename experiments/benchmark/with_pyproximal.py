"""The model assembled from PyLops operators and PyProximal terms, for its `PrimalDual`."""

from typing import Any

import numpy as np
import pylops
import pyproximal
import torch
from pyproximal.optimization.cls_primaldual import PrimalDual

from experiments.benchmark.cases import Model
from experiments.benchmark.plain import Iterates
from rlrp_torch.operators import Blur, Mask, first_guess

_REAL = "float32"


class _HuberMisfit(pyproximal.ProxOperator):
    """The prox of `pyproximal.Huber` changes branch at α, not α + step, and misses the optimum."""

    def __init__(self, observed: np.ndarray, c: float) -> None:
        super().__init__()
        self.observed, self.c = observed, c

    def __call__(self, x: np.ndarray) -> float:
        return self.c * pyproximal.Huber(self.c)(x - self.observed)

    def proxdual(self, x: np.ndarray, tau: float, **options: Any) -> np.ndarray:
        return np.clip((x - tau * self.observed) / (1 + tau), -self.c, self.c)


def iterates(model: Model, sigma: float, eta: float) -> Iterates:
    """Always on the CPU, in NumPy."""
    observed = model.observed.cpu()
    shape, size, plane = tuple(observed.shape), observed.numel(), tuple(observed.shape[-2:])
    planes = shape[0] * shape[1]
    cartoon = pylops.FunctionOperator(
        lambda x: x[:size],
        lambda u: np.concatenate([u, np.zeros_like(u)]),
        size,
        2 * size,
        dtype=_REAL,
    )
    both = pylops.HStack(2 * [pylops.Identity(size, dtype=_REAL)])
    stacked = pylops.VStack([_gradient(model) @ cartoon, _operator(model) @ both])
    free, nuclear = pyproximal.Quadratic(), pyproximal.Nuclear(plane, model.mu)
    primal = pyproximal.VStack([free, *planes * [nuclear]], [size, *planes * [size // planes]])
    misfit = _HuberMisfit(observed.numpy().ravel(), model.c)
    dual = _DualStack([pyproximal.L21(2, model.tau), misfit], [2 * size, size])
    guess = first_guess(model.operator, observed).numpy().ravel()
    solver = PrimalDual()
    start = np.concatenate([guess, np.zeros_like(guess)])
    state = solver.setup(primal, dual, stacked, start, tau=eta, mu=sigma)
    while True:
        state = solver.step(*state)
        u, v = torch.from_numpy(state[0]).reshape(2, *shape)
        yield u, v


class _DualStack(pyproximal.VStack):
    """`VStack` would take each dual prox by Moreau's identity, which costs more passes."""

    def proxdual(self, x: np.ndarray, tau: float, **options: Any) -> np.ndarray:
        pieces = zip(self.ops, np.split(x, self.xend[:-1]), strict=True)
        return np.concatenate([term.proxdual(piece, tau) for term, piece in pieces])


def _gradient(model: Model) -> Any:
    shape = tuple(model.observed.shape)
    if model.boundary == "reflect":
        return pylops.VStack(
            [pylops.FirstDerivative(shape, axis, kind="forward", dtype=_REAL) for axis in (3, 2)]
        )
    same = pylops.Identity(shape, dtype=_REAL)
    return pylops.VStack([pylops.Roll(shape, axis, -1, dtype=_REAL) - same for axis in (3, 2)])


def _operator(model: Model) -> Any:
    operator, shape, size = model.operator, model.observed.shape, model.observed.numel()
    if isinstance(operator, Mask):
        known = operator.known.expand(shape).float().cpu().numpy().ravel()
        return pylops.Diagonal(known, dtype=_REAL)
    if not isinstance(operator, Blur):
        return pylops.Identity(size, dtype=_REAL)
    # PyLops pads a convolution with zeros, which is another model, so it borrows our blur.
    return pylops.FunctionOperator(
        lambda x: operator.A(torch.from_numpy(x).reshape(shape)).numpy().ravel(),
        lambda y: operator.A_adjoint(torch.from_numpy(y).reshape(shape)).numpy().ravel(),
        size,
        dtype=_REAL,
    )
