"""NYZ: total variation, and a texture that is the divergence of a small vector field."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rlrp_torch._support.tensors import full_precision
from rlrp_torch._support.workspace import Workspace
from rlrp_torch.baselines.admm import Copy
from rlrp_torch.baselines.base import About, Baseline, check_positive, given_or, uncertified
from rlrp_torch.baselines.levels import Levels
from rlrp_torch.operators import (
    LaplaceSolver,
    Operator,
    check_boundary,
    first_guess,
    gradient,
    gradient_adjoint,
    is_built_in,
    solve_normal,
)
from rlrp_torch.solvers.loop import iterate
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.terms import TotalVariation

_LENGTHS = TotalVariation()
# For each p, the automatic μ over the noise times pixels^(1 - 1/p).
_MU_FACTORS = {1: 3.5, 2: 1.8, math.inf: 1.5}


def _published(tau: float, mu: float, beta: float, p: float) -> dict[str, Any]:
    rule = {"boundary": "periodic", "stop": "change", "tol": 1e-2}
    return {"tau": tau, "mu": mu, "beta": beta, "p": p} | rule


@dataclass(frozen=True)
class _State:
    """u and div g; and the copies of ∇u, of g and of u + div g."""

    cartoon: Tensor
    texture: Tensor
    edges: Copy
    field: Copy
    image: Copy


@dataclass(frozen=True)
class _Given:
    back_projected: Tensor
    operator: Operator
    tau: Tensor
    mu: Tensor
    beta: Tensor


class NYZ(Baseline):
    """Minimises τ TV(u) + ½‖Φ(u + div g) − b‖² + μ‖ |g| ‖_p by ADMM; the texture is div g.

    The copies of ∇u and g have the penalty 2β and that of u + div g has β. The joint step on
    (u, g) then factors into two solves with 1 + ∇ᵀ∇. Each channel is its own problem.

    Args:
        tau, mu, beta: The weights and the penalty, set from the noise if left out.
        p: 1, 2 or `math.inf`, which is Meyer's G-norm.
        smoothing: A factor on both automatic weights.
        texture: A divisor of the automatic μ: more sends more to the texture.
        boundary, stop, tol, max_iter: As for `PPS`, but with no gap.
    """

    about = About(
        source="Ng, Yuan and Zhang, IEEE Trans. Image Process. 22(6), 2013",
        closeness="as published",
        search_space={"smoothing": (0.3, 2.0), "texture": (0.5, 2.0)},
        published={
            "denoise": _published(0.01, 1.0, 1.0, math.inf),
            "denoise-synthetic": _published(0.01, 1.0, 1.0, math.inf),
            "mask": _published(0.01, 0.01, 0.1, 1) | {"tol": 2.5e-4},
            "sampling": _published(0.01, 0.01, 0.1, 1),
            "blur": _published(5e-5, 1e-5, 5e-3, math.inf),
            "blur-synthetic": _published(5e-5, 1e-5, 5e-3, math.inf),
        },
    )

    def __init__(
        self,
        *,
        tau: float | None = None,
        mu: float | None = None,
        beta: float | None = None,
        p: float = 2,
        smoothing: float = 1.0,
        texture: float = 1.0,
        boundary: str = "reflect",
        stop: str = "rms",
        tol: float = 2e-4,
        max_iter: int = 1000,
    ) -> None:
        super().__init__()
        check_positive(tau=tau, mu=mu, beta=beta, smoothing=smoothing, texture=texture)
        if p not in _MU_FACTORS:
            raise ValueError(f"p must be 1, 2 or inf, not {p!r}")
        self.tau, self.mu, self.beta, self.p = tau, mu, beta, p
        self.smoothing, self.texture = smoothing, texture
        self.boundary, self.stopping = check_boundary(boundary), uncertified(stop, tol, max_iter)

    def split(self, observed: Tensor, operator: Operator) -> Decomposition:
        with torch.no_grad(), full_precision(observed):
            guess, levels = (
                first_guess(operator, observed),
                Levels.of(observed, operator, self.typical_noise(observed, operator)),
            )
            pixels = math.prod(guess.shape[-2:])
            level, floored = levels.weight(), levels.weight(floor=0.08)
            tau = given_or(self.tau, 0.9 * self.smoothing * floored)
            factor = (
                _MU_FACTORS[self.p] * self.smoothing / self.texture * pixels ** (1 - 1 / self.p)
            )
            # The norm charges noise less than texture, so μ may fall only as the noise fades.
            mu = given_or(self.mu, factor * level * (level / floored))
            beta = given_or(self.beta, 8 * tau / levels.contrast)
            flat = Copy.at(torch.zeros_like(gradient(guess, self.boundary)))
            return iterate(
                self._advance,
                _State(guess, torch.zeros_like(guess), flat, flat, Copy.at(guess)),
                _Given(operator.A_adjoint(observed), operator, tau, mu, beta),
                self.stopping,
                contrast=levels.contrast,
                separable=is_built_in(operator),
            )

    def _advance(self, state: _State, given: _Given, work: Workspace) -> _State:
        boundary, beta = self.boundary, given.beta
        solve = work.keep("laplace", lambda: LaplaceSolver(state.cartoon, boundary))
        field, image = state.field.target(), state.image.target()
        unexplained = image + gradient_adjoint(field, boundary)
        pull = gradient_adjoint(state.edges.target() - gradient(unexplained, boundary), boundary)
        half_miss = solve(solve(pull))
        field += gradient(half_miss, boundary)
        image.add_(half_miss, alpha=2)
        texture = gradient_adjoint(field, boundary).neg_()
        cartoon = image - texture

        def fit_data(point: Tensor) -> Tensor:
            rhs = given.back_projected + beta * point
            return solve_normal(given.operator, rhs, beta, start=state.image.value)

        return _State(
            cartoon,
            texture,
            state.edges.follow(
                gradient(cartoon, boundary), lambda y: _LENGTHS.prox(y, given.tau / (2 * beta))
            ),
            state.field.follow(field, lambda g: field_prox(g, given.mu / (2 * beta), self.p)),
            state.image.follow(image, fit_data),
        )


def field_prox(field: Tensor, threshold: Tensor, p: float) -> Tensor:
    """The prox of threshold · ‖ |g| ‖_p, for each channel of an (N, 2, C, H, W) field."""
    if p == 1:
        return _LENGTHS.prox(field, threshold)
    lengths = _LENGTHS.length(field)
    if p == 2:
        norm = torch.linalg.vector_norm(lengths, dim=(-2, -1), keepdim=True)
        return field * (1 - threshold / torch.maximum(norm, threshold)).unsqueeze(1)
    # Lengths are cut at the level above which they sum to the threshold.
    ordered = lengths.flatten(-2).sort(descending=True).values
    counts = torch.arange(1, ordered.shape[-1] + 1, device=field.device)
    level = ((ordered.cumsum(-1) - threshold[..., 0]) / counts).amax(-1).clamp_min(0)
    return _LENGTHS.project(field, level[..., None, None])
