"""The classical solvers: one iteration, looped until it converges."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, TypedDict, Unpack

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_choice
from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch._support.tensors import full_precision, never_compiled
from rlrp_torch._support.workspace import Workspace
from rlrp_torch.operators import Operator, is_built_in
from rlrp_torch.operators.compose import stages_of
from rlrp_torch.operators.statistics import contrast
from rlrp_torch.solvers.gap import has_certificate, relative_gap
from rlrp_torch.solvers.inputs import as_batch
from rlrp_torch.solvers.iterations.admm import ADMMIteration
from rlrp_torch.solvers.iterations.base import Iteration, Steps
from rlrp_torch.solvers.iterations.pdhg import PDHGIteration
from rlrp_torch.solvers.iterations.pps import PPSIteration
from rlrp_torch.solvers.iterations.sweep_rules import expected_ranks
from rlrp_torch.solvers.iterations.sweeps import LAST_SWEPT, reviewed
from rlrp_torch.solvers.loop import Callback, iterate
from rlrp_torch.solvers.method import Method
from rlrp_torch.solvers.problem import Problem, Terms, check_weights
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.solvers.start import starting_guess
from rlrp_torch.solvers.stopping import Stopping
from rlrp_torch.terms import Denoiser, Loss, Squared, TexturePrior, TotalVariation, Variation
from rlrp_torch.terms.bounds import Ends, check_bounds

# The start of a redescending loss need only find the outliers.
_HUBER_START = Stopping("rms", 1e-3, 100, every=4)


@dataclass(frozen=True)
class _Given:
    problem: Problem
    steps: Any


def solve(
    iteration: Iteration[Any, Any],
    problem: Problem,
    state: Any,
    stopping: Stopping,
    *,
    steps: Any = None,
    history: bool = False,
    callback: Callback | None = None,
    warn: bool = True,
    slack: Tensor | float = 1.0,
) -> Decomposition:
    """Loop an iteration on a problem from a state, which is overwritten."""
    if torch.compiler.is_exporting():
        raise TypeError("it iterates until it converges; use an unrolled solver in its place")

    def advance(state: Any, given: _Given, work: Workspace) -> Any:
        return iteration(state, given.problem, given.steps, work)

    def objective(given: _Given, cartoon: Tensor, texture: Tensor) -> Tensor:
        return given.problem.objective(given.problem.feasible(cartoon, texture), texture)

    def gap(state: Any, given: _Given, cartoon: Tensor, texture: Tensor) -> Tensor:
        return certified_gap(
            iteration, given.problem, replace(state, cartoon=cartoon, texture=texture)
        )

    def shown(parts: Decomposition) -> Decomposition:
        cartoon = problem.feasible(parts.cartoon, parts.texture)
        if cartoon is parts.cartoon:
            return parts
        return replace(parts, cartoon=cartoon, restored=cartoon + parts.texture)

    def review(state: Any, given: _Given, unit: Tensor, done: int) -> tuple[Any, _Given, Tensor]:
        if done >= LAST_SWEPT and given.steps.sweeps is not None:
            unit = unit / _progress(given.steps)
            given = replace(given, steps=replace(given.steps, sweeps=None))
        memory = reviewed(state.memory)
        return state if memory is state.memory else replace(state, memory=memory), given, unit

    steps, prior = steps or iteration.steps(problem, state.cartoon), problem.terms.prior
    if iteration.sweeps is None and (ranks := expected_ranks(problem, state.texture)) is not None:
        memory = prior.first_memory(state.texture, ranks, any_high=steps.sweeps is not None)  # type: ignore[operator]
        state = replace(state, memory=memory)
    certified = has_certificate(problem.terms)
    parts = iterate(
        advance,
        state,
        _Given(problem, steps),
        stopping,
        contrast=slack * _progress(steps) * problem.contrast,
        separable=is_built_in(problem.operator) and problem.terms.built_in,
        replayable=_is_replayable(iteration, problem),
        review=review,
        objective=objective if history else None,
        gap=gap if certified else None,
        callback=callback and (lambda done, parts: callback(done, shown(parts))),
        warn=warn,
    )
    with torch.no_grad():
        parts = replace(shown(parts), weights=problem.reported_weights())
    if not certified:
        return parts
    # The gap is computed when it is read, and must not see what the caller edits before that.
    frozen = replace(parts.state, cartoon=parts.cartoon.clone(), texture=parts.texture.clone())
    problem = replace(problem, observed=problem.observed.detach().clone())
    return replace(parts, certify=partial(certified_gap, iteration, problem, frozen))


def _progress(steps: Steps) -> Tensor | float:
    """About how many plain iterations one with these sweeps is worth, to the "rms" rule."""
    if steps.sweeps is None:
        return 1.0
    taken = 1.0 if steps.sweeps.taken is None else steps.sweeps.taken
    return 1 + (steps.sweeps.count**0.5 - 1) * taken


def _is_replayable(iteration: Iteration[Any, Any], problem: Problem) -> bool:
    """Code that is not ours may read the device, or do in Python what a graph would leave out."""
    terms, stages = problem.terms, stages_of(problem.operator)
    return (
        terms.built_in
        and all(type(stage).__module__.startswith("rlrp_torch.") for stage in stages)
        and is_built_in(problem.operator)
        and not isinstance(terms.prior, Denoiser)
        and terms.cartoon_prior is None
        and getattr(terms.prior, "svd", None) != "full"
        and iteration._compiled_call_impl is None
    )


def certified_gap(iteration: Iteration[Any, Any], problem: Problem, state: Any) -> Tensor:
    """The relative gap (N,) at a state's parts, from its multipliers."""
    with torch.no_grad(), full_precision(state.cartoon):
        cartoon = problem.feasible(state.cartoon, state.texture)
        return relative_gap(problem, cartoon, state.texture, iteration.multipliers(state, problem))


def check_terms(iteration: Iteration[Any, Any], terms: Terms) -> None:
    if terms.cartoon_prior is not None and not iteration.takes_cartoon_prior:
        raise TypeError("only PDHG, UnrolledPDHG and PDHGLayer take a cartoon_prior")


def check_stop(stop: str, terms: Terms) -> None:
    if stop == "gap" and not has_certificate(terms):
        raise ValueError(
            "stop='gap' needs convex terms that give their duals, and these have no gap"
        )


def check_warm_start(earlier: Decomposition, like: Tensor) -> Decomposition:
    """An earlier result, with its images as a batch of the same shape and type as `like`."""
    if not isinstance(earlier, Decomposition):
        raise TypeError(f"warm_start must be an earlier result, not {type(earlier).__name__}")
    earlier = earlier.map(lambda part: as_batch(part).to(like))
    if earlier.cartoon.shape != like.shape:
        raise ValueError(
            f"warm_start has images of shape {tuple(earlier.cartoon.shape)}, "
            f"but these are {tuple(like.shape)}"
        )
    return earlier


def warm_state(
    iteration: Iteration[Any, Any], problem: Problem, guess: Tensor, earlier: Decomposition
) -> Any:
    """Continue from an earlier result: from its multipliers too, if the same iteration made it."""
    earlier = check_warm_start(earlier, guess)
    state = iteration.resume(problem, earlier.cartoon, earlier.texture)
    if type(earlier.state) is not type(state):
        return state
    for field in fields(state):
        ours, theirs = getattr(state, field.name), getattr(earlier.state, field.name)
        if field.name == "memory" or theirs is None:
            continue
        ours = torch.zeros_like(guess) if ours is None else ours  # The multiplier of the bounds.
        if ours.shape == theirs.shape:
            ours.copy_(theirs if earlier.cartoon.requires_grad else theirs.detach())
            state = replace(state, **{field.name: ours})
    return state


def first_state(
    iteration: Iteration[Any, Any],
    problem: Problem,
    guess: Tensor,
    earlier: Decomposition | None,
    *,
    paper: bool = False,
) -> Any:
    """Where a solve starts. A redescending loss must first be shown the outliers, by Huber's."""
    if earlier is not None:
        return warm_state(iteration, problem, guess, earlier)
    state = iteration.start(problem, guess, paper=paper)
    if problem.terms.loss.convex:
        return state
    state = solve(iteration, problem.with_huber(), state, _HUBER_START, warn=False).state
    # A batch whose images stopped one by one has lost its memory, and must do as each alone does.
    return state if iteration.sweeps == 1 else replace(state, memory=None)


class TermOptions(TypedDict, total=False):
    """The options that every form of a solver has, for editors."""

    loss: str | Loss
    prior: str | TexturePrior
    variation: str | Variation
    bounds: Ends | None
    boundary: str
    spacing: Sequence[float] | None


class _Options(TermOptions, total=False):
    colour: str | TotalVariation
    clip: tuple[Weight, Weight] | None
    svd: str
    start: str
    stop: str
    tol: float
    max_iter: int
    history: bool


class Solver(Method):
    """Minimises τ TV(u) + μ prior(v) + Σ loss_c(Φ(u + v) - b). `PPS` lists the options."""

    map_names = ("tau", "c", "bounds")
    takes_volumes = takes_measurements = True
    bounds: Ends | None = None  # A pickle may have none.

    def __init__(
        self,
        iteration: Iteration[Any, Any],
        tau: Weight,
        mu: Weight,
        c: Weight | None,
        *,
        loss: str | Loss = "huber",
        prior: str | TexturePrior = "global",
        variation: str | Variation = "isotropic",
        cartoon_prior: TexturePrior | None = None,
        colour: str | TotalVariation = "separate",
        clip: tuple[Weight, Weight] | None = None,
        bounds: Ends | None = None,
        boundary: str = "reflect",
        spacing: Sequence[float] | None = None,
        svd: str = "auto",
        start: str = "auto",
        stop: str = "rms",
        tol: float = 1e-4,
        max_iter: int = 1000,
        history: bool = False,
    ) -> None:
        super().__init__()
        self.terms = Terms.named(
            loss=loss,
            prior=prior,
            variation=variation,
            cartoon_prior=cartoon_prior,
            colour=colour,
            boundary=boundary,
            spacing=spacing,
            svd=svd,
        )
        check_terms(iteration, self.terms)
        if c is None and not (isinstance(self.terms.loss, Squared) or self.terms.loss.of_counts):
            raise TypeError("c is missing: only loss='squared' and 'poisson' do without it")
        for name, value in (("tau", tau), ("mu", mu)):
            if value is None:
                raise TypeError(f"{name} is missing; rl.decompose chooses weights for you")
        check_weights(tau, mu, c)
        check_choice("start", start, ("auto", "paper"))
        check_stop(stop, self.terms)
        if start == "paper" and iteration.sweeps is None:
            iteration.sweeps = 1
        self.layer, self.stopping = iteration, Stopping(stop, tol, max_iter)
        self.tau, self.mu, self.c = tau, mu, torch.inf if c is None else c
        self.clip, self.bounds = clip, check_bounds(bounds)
        self.start, self.history = start, history

    @never_compiled
    def split(
        self,
        observed: Tensor,
        operator: Operator,
        *,
        warm_start: Decomposition | None = None,
        callback: Callback | None = None,
    ) -> Decomposition:
        with torch.no_grad(), full_precision(observed):
            unit = contrast(observed, operator)
            guess = starting_guess(observed, operator, self.terms.loss, unit)
            problem = Problem.of(
                observed,
                operator,
                self.terms,
                (self.tau, self.mu, self.c),
                like=guess,
                clip=self.clip,
                bounds=self.bounds,
                contrast=unit,
            )
            state = first_state(self.layer, problem, guess, warm_start, paper=self.start == "paper")
            del guess
            return solve(
                self.layer, problem, state, self.stopping, history=self.history, callback=callback
            )


class PPS(Solver):
    """The paper's Algorithm 1, for images without a mask or a blur. See `PPSIteration`.

    Call it as `solver(observed, operator=None, warm_start=None, callback=None)`. `warm_start` is
    an earlier result, and `callback(iteration, parts)` runs after every iteration. No gradients
    are recorded: the unrolled and implicit solvers are for that. `observed` may also be a volume
    (N, C, D, H, W), complex, or whatever measurements (N, ...) the operator gives.

    Args:
        tau, mu, c: numbers, or tensors with one value an image. τ and c may also be maps.
            `mu=math.inf` leaves no texture.
        beta, gamma, r, s: the paper's steps. Without `beta`, quicker ones are chosen.
        sweeps: how often an iteration updates the other variables for its one SVT. By default that
            is several times if the texture will have a high rank, and neither steps nor the
            paper's start are asked for.

    Keyword Args:
        loss: "huber", "squared", "poisson", "tukey", "cauchy" or a `Loss`.
        prior: "global", "blocks", "patches", "planes", "stripes" or a `TexturePrior`.
        variation: "isotropic", "anisotropic" or a `Variation`, the penalty on the gradient of u.
        colour: "separate" channels, as in the paper, or "coupled".
        clip: (low, high), to treat pixels at these values as censored.
        bounds: (low, high) for u + v. Each is None, a number, one value an image or a map.
        boundary: "reflect" or "periodic".
        spacing: the distances between neighbours along (D, H, W) or (H, W). Only ratios count.
        svd: "auto"; "full" for `torch.linalg.svd` at every iteration; or "matmul" for matrix
            products alone, which never wait for the host.
        start: "auto" or "paper".
        stop, tol, max_iter: "rms", "change" or "gap"; see `Stopping`.
        history: record the objective, the change and the gap at every iteration, which is slow.

    Example:
        >>> parts = rl.PPS(tau=0.05, mu=0.4, c=0.1, stop="gap", tol=0.01)(torch.rand(16, 16))
        >>> bool(parts.gap < 0.01)
        True
    """

    @shows_options_of(Solver, without=["cartoon_prior"])
    def __init__(
        self,
        tau: Weight,
        mu: Weight,
        c: Weight | None = None,
        *,
        beta: Weight | None = None,
        gamma: float | None = None,
        r: float = 1.0,
        s: float = 2.01,
        sweeps: int | None = None,
        **options: Unpack[_Options],
    ) -> None:
        iteration = PPSIteration(beta=beta, gamma=gamma, r=r, s=s, sweeps=sweeps)
        super().__init__(iteration, tau, mu, c, **options)


class PDHG(Solver):
    """The paper's Algorithm 2, for any operator. See `PDHGIteration`, and `PPS` for the options.

    Args:
        sigma, eta: the paper's steps. One that is left out is set from a bound on the operator's
            norm. Without both, each variable gets its own step, which is quicker.
        gamma: the relaxation, between 0 and 2. The paper has 1.
        sweeps: as for `PPS`.
        cartoon_prior: a `Denoiser` for the cartoon, in place of total variation.

    Example:
        >>> mask = rl.Mask(torch.rand(16, 16) < 0.7)
        >>> rl.PDHG(tau=0.05, mu=0.4, c=0.1, tol=0.01)(torch.rand(16, 16), mask).restored.shape
        torch.Size([16, 16])
    """

    @shows_options_of(Solver, without=["cartoon_prior"])
    def __init__(
        self,
        tau: Weight,
        mu: Weight,
        c: Weight | None = None,
        *,
        sigma: Weight | None = None,
        eta: Weight | None = None,
        gamma: float | None = None,
        sweeps: int | None = None,
        cartoon_prior: TexturePrior | None = None,
        **options: Unpack[_Options],
    ) -> None:
        iteration = PDHGIteration(sigma=sigma, eta=eta, gamma=gamma, sweeps=sweeps)
        super().__init__(iteration, tau, mu, c, cartoon_prior=cartoon_prior, **options)


class ADMM(Solver):
    """The quickest solver for masks and blurs. See `ADMMIteration`, and `PPS` for the options.

    It takes any operator, but knows no more than the norm of one that starts with no blur.

    Args:
        penalties: (d₁, d₂, d₃) of the gradient, the data and the texture. Any positive ones
            converge. Without them, quick ones are chosen.
        gamma: the relaxation, between 0 and 2.
        sweeps: as for `PPS`.

    Example:
        >>> blur = rl.Blur(torch.ones(3, 3) / 9)
        >>> rl.ADMM(tau=0.05, mu=0.4, c=0.1, tol=0.01)(torch.rand(16, 16), blur).restored.shape
        torch.Size([16, 16])
    """

    @shows_options_of(Solver, without=["cartoon_prior"])
    def __init__(
        self,
        tau: Weight,
        mu: Weight,
        c: Weight | None = None,
        *,
        penalties: tuple[Weight, Weight, Weight] | None = None,
        gamma: float | None = None,
        sweeps: int | None = None,
        **options: Unpack[_Options],
    ) -> None:
        iteration = ADMMIteration(penalties=penalties, gamma=gamma, sweeps=sweeps)
        super().__init__(iteration, tau, mu, c, **options)
