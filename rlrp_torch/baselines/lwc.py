"""LWC: edge-aware weighted least squares on the cartoon, and low rank on the texture."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._support.tensors import full_precision
from rlrp_torch._support.workspace import Workspace
from rlrp_torch.baselines.base import About, Baseline, check_positive, given_or, uncertified
from rlrp_torch.baselines.levels import Levels, span
from rlrp_torch.operators import (
    Operator,
    first_guess,
    gradient,
    gradient_adjoint,
    is_built_in,
    norm_bound,
    solve_normal,
)
from rlrp_torch.solvers.loop import iterate
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.terms import LowRank, svt

_POWER, _GUARD = 1.2, 1e-4
_INNER_STEPS = 15


@dataclass(frozen=True)
class _State:
    cartoon: Tensor
    texture: Tensor


@dataclass(frozen=True)
class _Given:
    observed: Tensor
    operator: Operator
    norm_squared: Tensor
    unit: Tensor
    lam: Tensor
    mu: Tensor


@dataclass(frozen=True)
class _Smoothing:
    """x ↦ (ΦDx, √W ∇Dx), whose normal equations are the u-step's, preconditioned by D."""

    operator: Operator
    root_weights: Tensor
    scaling: Tensor
    observed_shape: torch.Size

    def A(self, x: Tensor) -> Tensor:
        x = self.scaling * x
        edges = self.root_weights * gradient(x, "reflect")
        return torch.cat([self.operator.A(x).flatten(1), edges.flatten(1)], 1)

    def A_adjoint(self, y: Tensor) -> Tensor:
        seen, edges = y.tensor_split([self.observed_shape[1:].numel()], 1)
        smooth = gradient_adjoint(self.root_weights * edges.view_as(self.root_weights), "reflect")
        return self.scaling * (self.operator.A_adjoint(seen.view(self.observed_shape)) + smooth)


class LWC(Baseline):
    """Lowers ½‖Φ(u + v) − b‖² + (λ/2) Σ w (∂u)² + μ‖v‖_*, with w = 1 / (|∂u|^1.2 + 1e-4).

    Each iteration recomputes w from u, takes conjugate-gradient steps on u, and thresholds the
    singular values of v. Each channel is its own problem.

    Args:
        lam, mu: The weights, set from the noise if left out.
        data_range: The unit in which w measures ∂u: the span of the values, estimated if left out.
        smoothing: A factor on both automatic weights.
        texture: A divisor of the automatic μ: more sends more to the texture.
        stop, tol, max_iter: As for `PPS`, but with no gap.
    """

    about = About(
        source="Li, Wen and Chan, J. Math. Imaging Vis. 67(1), 2025",
        closeness="a stand-in from the abstract",
        search_space={"smoothing": (0.3, 2.0), "texture": (0.5, 2.0)},
    )

    def __init__(
        self,
        *,
        lam: float | None = None,
        mu: float | None = None,
        data_range: float | None = None,
        smoothing: float = 1.0,
        texture: float = 1.0,
        stop: str = "rms",
        tol: float = 2e-3,
        max_iter: int = 100,
    ) -> None:
        super().__init__()
        check_positive(lam=lam, mu=mu, data_range=data_range, smoothing=smoothing, texture=texture)
        self.lam, self.mu, self.data_range = lam, mu, data_range
        self.smoothing, self.texture = smoothing, texture
        self.stopping = uncertified(stop, tol, max_iter)

    def split(self, observed: Tensor, operator: Operator) -> Decomposition:
        with torch.no_grad(), full_precision(observed):
            guess, levels = (
                first_guess(operator, observed),
                Levels.of(observed, operator, self.typical_noise(observed, operator)),
            )
            unit = given_or(self.data_range, span(observed, operator))
            lam = given_or(self.lam, 0.55 * self.smoothing * levels.weight(floor=0.03) / unit)
            factor = 0.8 * self.smoothing / self.texture * LowRank().noise_norm(guess.shape)
            mu = given_or(self.mu, factor * levels.weight(floor=0.015))
            return iterate(
                _advance,
                _State(guess, torch.zeros_like(guess)),
                _Given(observed, operator, norm_bound(operator, guess).square(), unit, lam, mu),
                self.stopping,
                contrast=levels.contrast,
                separable=is_built_in(operator),
            )


def _advance(state: _State, given: _Given, work: Workspace) -> _State:
    operator, step = given.operator, 1 / given.norm_squared

    def misfit(cartoon: Tensor) -> Tensor:
        return operator.A_adjoint(given.observed - operator.A(cartoon + state.texture))

    edges = gradient(state.cartoon, "reflect")
    weights = given.lam.unsqueeze(1) / ((edges / given.unit.unsqueeze(1)).abs() ** _POWER + _GUARD)
    across, down = weights[:, 0, ..., :-1], weights[:, 1, ..., :-1, :]
    diagonal = pad(across, (1, 0)) + pad(across, (0, 1))
    diagonal += pad(down, (0, 0, 1, 0)) + pad(down, (0, 0, 0, 1))
    scaling = (given.norm_squared + diagonal).rsqrt()
    system = _Smoothing(operator, weights.sqrt(), scaling, given.observed.shape)
    descent = misfit(state.cartoon) - gradient_adjoint(weights * edges, "reflect")
    move = solve_normal(system, scaling * descent, 0.0, iterations=_INNER_STEPS)
    cartoon = state.cartoon + scaling * move
    return _State(cartoon, svt(state.texture + step * misfit(cartoon), step * given.mu))
