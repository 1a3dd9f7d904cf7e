"""Single iterations as modules, for networks of your own."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, Never, Unpack

import torch
from torch import Tensor, nn

from rlrp_torch import _stored
from rlrp_torch._support.arguments import Configured
from rlrp_torch._support.checks import Weight, check_choice, check_weight
from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch._support.state_dicts import EXTRA_STATE
from rlrp_torch._support.tensors import axes_of, for_each, full_precision, may_look
from rlrp_torch._support.warning import warn_caller
from rlrp_torch.operators import Operator
from rlrp_torch.operators.measurements import form_of
from rlrp_torch.operators.statistics import contrast
from rlrp_torch.solvers.classical import TermOptions, check_terms
from rlrp_torch.solvers.iterations.admm import ADMMIteration
from rlrp_torch.solvers.iterations.base import STEP_OFFSETS, Iteration, bounded_exp
from rlrp_torch.solvers.iterations.pdhg import PDHGIteration
from rlrp_torch.solvers.iterations.pps import PPSIteration
from rlrp_torch.solvers.problem import Problem, Terms, check_weights
from rlrp_torch.solvers.result import Weights
from rlrp_torch.solvers.start import starting_guess
from rlrp_torch.solvers.state import Frame, LayerState, Standing
from rlrp_torch.terms import Loss, TexturePrior, Variation
from rlrp_torch.terms.bounds import Ends, check_bounds

WEIGHTS = ("tau", "mu", "c")
#: A layer's parameters: the logarithms of factors on its weights, and the offsets of its steps.
OFFSETS = ("log_tau", "log_mu", "log_c", "step_offsets")


class _Options(TermOptions, total=False):
    learn: Sequence[str]
    mu_size: int | None
    colour: str
    clip: tuple[float, float] | None
    svd: str
    start: str


class SolverLayer(Configured):
    """An iteration with its own terms and weights. `PPSLayer` lists the options."""

    initial_mu: Weight
    initial_c: Weight
    log_tau: Tensor
    log_mu: Tensor
    log_c: Tensor
    step_offsets: Tensor
    predictor: nn.Module | None
    # In an unrolled solver a layer takes its steps, and the units of its weights, from the start.
    stacked = follows_noise = False
    bounds: Ends | None = None  # A pickle may have none.

    def __init__(
        self,
        iteration: Iteration[Any, Any],
        tau: Weight,
        mu: Weight,
        c: Weight,
        *,
        learn: Sequence[str] = WEIGHTS,
        mu_size: int | None = None,
        loss: str | Loss = "huber",
        prior: str | TexturePrior = "global",
        variation: str | Variation = "isotropic",
        cartoon_prior: TexturePrior | None = None,
        colour: str = "separate",
        clip: tuple[float, float] | None = None,
        bounds: Ends | None = None,
        boundary: str = "reflect",
        spacing: Sequence[float] | None = None,
        svd: str = "auto",
        start: str = "auto",
    ) -> None:
        super().__init__()
        for name, weight in zip(WEIGHTS, (tau, mu, c), strict=True):
            check_weight(name, weight, zero=name != "c", infinite=name != "tau")
            setattr(self, f"initial_{name}", weight)  # A map may itself be a parameter.
        if mu_size is not None:
            check_weight("mu_size", mu_size)
        check_choice("start", start, ("auto", "paper"))
        self.iteration, self.mu_size, self.clip = iteration, mu_size, clip
        self.bounds, self.starts_as_paper = check_bounds(bounds), start == "paper"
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
        learn = (learn,) if isinstance(learn, str) else tuple(learn)
        for name in learn:
            check_choice("each entry of learn", name, (*WEIGHTS, "steps"))
        for name, kind in zip(OFFSETS, (*WEIGHTS, "steps"), strict=True):
            zeros = torch.zeros(STEP_OFFSETS if kind == "steps" else ())
            if kind in learn:
                self.register_parameter(name, nn.Parameter(zeros))
            else:
                self.register_buffer(name, zeros)
        self.predictor = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "predictor"):  # A pickle may have none.
            self.predictor = None

    @property
    def tau(self) -> Tensor:
        """The current τ, with its gradient. If it follows the noise, it is a multiple of that."""
        return self._current("tau")

    @property
    def mu(self) -> Tensor:
        """The current μ, for an image of `mu_size` if that was given."""
        return self._current("mu")

    @property
    def c(self) -> Tensor:
        """The current c."""
        return self._current("c")

    def start(self, observed: Tensor, operator: Operator | None = None) -> LayerState:
        """The state before the first iteration, for whatever a classical solver takes."""
        frame = Frame.of(observed, operator, probes=self.iteration.probes)
        seen = frame.solved()
        with full_precision(frame.observed):
            unit = contrast(*seen)
            guess = starting_guess(*seen, self.terms.loss, unit)
            problem = self.problem(frame, *seen, unit, guess, {}, None)
            variables = self.iteration.start(problem, guess, paper=self.starts_as_paper)
        standing = Standing(self.iteration, variables, problem, self.clip)
        return LayerState.of(frame, standing, self.zero(guess))

    def forward(
        self,
        state: LayerState,
        *misplaced: Never,
        tau: Weight | None = None,
        mu: Weight | None = None,
        c: Weight | None = None,
    ) -> LayerState:
        """One iteration. A weight given here is in the image's units, and replaces the own one."""
        if not isinstance(state, LayerState):
            raise TypeError(
                f"a layer takes a state, not a {type(state).__name__}: begin with "
                "state = layer.start(observed, operator)"
            )
        if misplaced:
            raise TypeError(
                "a layer takes only the state, and tau=, mu= and c= by name: the operator goes to "
                "layer.start(observed, operator), and the state carries it from there"
            )
        given = {n: w for n, w in zip(WEIGHTS, (tau, mu, c), strict=True) if w is not None}
        _check_given(given)
        frame, before, variables = state._frame, state._standing, state.variables
        like, earlier = variables.cartoon, before.problem
        seen = earlier.observed, earlier.operator, earlier.contrast
        with full_precision(like):
            problem = self.problem(frame, *seen, like, given, before.units)
        memory = before.memory
        if self.predictor is not None:
            factors, memory = self._predicted(problem, variables, memory)
            problem = _scaled(problem, factors, given)
        with full_precision(like):
            steps, pace = before.steps, before.pace
            alike = isinstance(variables, self.iteration.state_type)
            if not alike or earlier.terms.boundary != problem.terms.boundary:
                variables = self.iteration.resume(problem, like, variables.texture)
                steps = pace = None
            elif type(earlier.terms.prior) is not type(problem.terms.prior):
                variables = replace(variables, memory=None)
            # Steps grow as weights shrink, and would magnify duals that shorter steps built up.
            pace = pace or problem.mean_weights()
            if steps is None or not self.stacked:
                steps = self.iteration.steps(replace(problem, weights=pace), like, steps)
            variables = self.iteration(
                variables, problem, steps.adjusted(self.step_offsets.to(like))
            )
        carried = steps, pace, before.count + 1, before.units, memory
        after = Standing(self.iteration, variables, problem, self.clip, *carried)
        return state._after(after, self.zero(like))

    def _predicted(self, problem: Problem, variables: Any, memory: Any) -> tuple[Weights, Any]:
        assert self.predictor is not None
        operator, cartoon, texture = problem.operator, variables.cartoon, variables.texture
        with full_precision(cartoon):
            left = operator.A_adjoint(problem.observed - operator.A(cartoon + texture))
        parts = torch.cat([cartoon, texture, left], 1)
        logs = self.predictor(parts) if memory is None else self.predictor(parts, memory)
        logs, memory = logs if isinstance(logs, tuple) else (logs, None)
        return predicted_factors(logs, cartoon, problem.observed, operator), memory

    def _current(self, name: str, like: Tensor | None = None) -> Tensor:
        log, initial = getattr(self, f"log_{name}"), getattr(self, f"initial_{name}")
        factor = bounded_exp(log if like is None else log.to(like))
        initial = (
            initial.to(factor) if isinstance(initial, Tensor) else factor.new_full((), initial)
        )
        # The gradient of a factor on infinity would be NaN.
        return torch.where(initial.isinf(), 1, factor) * initial

    def problem(
        self,
        frame: Frame,
        observed: Tensor,
        operator: Operator,
        contrast: Tensor,
        like: Tensor,
        given: dict[str, Weight],
        units: Weights | None,
    ) -> Problem:
        """The problem under this layer's weights, or `given` ones in their place."""
        tau, mu, c = (given[n] if n in given else self._current(n, like) for n in WEIGHTS)
        stated = given.get("mu", self.initial_mu)
        if not isinstance(stated, Tensor) and stated == math.inf:  # Then there is no texture.
            mu = stated
        elif self.mu_size is not None:
            norm, side = self.terms.prior.noise_norm, self.mu_size
            mu = mu * (norm(like.shape) / norm((*like.shape[:2], *[side] * (like.dim() - 2))))
        c = frame.widened(c, observed) if form_of(operator).picture else c
        weights = frame.widened(tau, like), mu, c
        problem = Problem.of(
            observed,
            operator,
            self.terms,
            weights,
            like=like,
            clip=self.clip,
            bounds=self.bounds and tuple(frame.widened(end, like) for end in self.bounds),
            contrast=contrast,
        )
        if units is None and self.follows_noise:
            raise TypeError(
                "this layer's weights are multiples of the noise level, which its unrolled solver "
                "finds: begin with state = network.start(observed, operator)"
            )
        return _scaled(problem, units, given) if self.stacked and units else problem

    def zero(self, like: Tensor) -> Tensor:
        """Adding it gives a gradient to parameters that a call did not use, as DDP demands."""
        return 0 * (self.log_tau + self.log_mu + self.log_c + self.step_offsets.sum()).to(like)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        whole = all(prefix + name in state for name in OFFSETS)
        if whole and not self.stacked and f"{prefix}iteration.constants.{EXTRA_STATE}" not in state:
            _stored.give_constants(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    def extra_repr(self) -> str:
        initial = {name: getattr(self, f"initial_{name}") for name in WEIGHTS}
        return ", ".join(f"{n}={w}" for n, w in initial.items() if not isinstance(w, Tensor))


def _scaled(problem: Problem, factors: Weights, given: Collection[str]) -> Problem:
    """The problem with factors on those of its weights that were not given in the call."""
    own = (name for name in WEIGHTS if name not in given)
    scaled = {name: getattr(problem.weights, name) * getattr(factors, name) for name in own}
    return replace(problem, weights=replace(problem.weights, **scaled))


def predicted_factors(logs: Any, like: Tensor, observed: Tensor, operator: Operator) -> Weights:
    """The factors on τ, μ and c from a predictor's answer, for images shaped like `like`."""
    count, size = len(like), tuple(like.shape[2:])
    point, form = (1,) * len(size), form_of(operator)
    most = 2 + observed.shape[1] if form.picture and not form.complex_data else 3
    shapes = [(count, n, *rest) for n in (3, most) for rest in ((), point, size)]
    if not isinstance(logs, Tensor) or tuple(logs.shape) not in shapes:
        found = tuple(logs.shape) if isinstance(logs, Tensor) else type(logs).__name__
        raise ValueError(
            f"the predictor must return log factors for tau, mu and c of shape {shapes[0]} "
            f"or {shapes[2]}, not {found}"
        )
    logs = logs.reshape(count, -1, *point) if logs.dim() == 2 else logs
    tau, mu, c = bounded_exp(logs.to(like.dtype)).split([1, 1, logs.shape[1] - 2], dim=1)
    # c lives on the observation, which an operator may give another size.
    c = c if form.picture and size == observed.shape[2:] else for_each(_mean(c), observed)
    return Weights(tau, _mean(mu), c)


def _mean(maps: Tensor) -> Tensor:
    return maps.mean(axes_of(maps), keepdim=True)


def _check_given(weights: dict[str, Weight]) -> None:
    """A network's maps may underflow or diverge, and a GPU must not wait to look at them."""
    numbers = {name: weight for name, weight in weights.items() if not isinstance(weight, Tensor)}
    check_weights(*[numbers.get(name) for name in WEIGHTS])
    for name, weight in weights.items():
        if not isinstance(weight, Tensor) or not may_look(weight) or (weight >= 0).all():
            continue
        if (weight < 0).any():
            raise ValueError(f"{name} must not be negative: pass a network's output through exp")
        # An error would end a training run that can skip this step.
        warn_caller(f"{name} holds NaN, which spreads to the parts: has its network diverged?")


class PPSLayer(SolverLayer):
    """One iteration of `PPS`, for images without a mask or a blur: state in, state out.

    `layer.start(observed, operator)` makes the first `LayerState`, and `layer(state)` the next.
    Untrained, K calls are K iterations of the classical solver with as many `sweeps`. In a call,
    `tau=`, `mu=` and `c=` replace the layer's own by a number or one value an image, and τ and c
    also by a map.

    Args:
        tau, mu, c: the starting weights. Each is learned as a positive factor on that, and
            `layer.tau`, `layer.mu` and `layer.c` are the current values. τ and c may be maps.
        beta, gamma, r, s: the steps, as for `PPS`. Without `beta` they follow the weights of the
            first layer that ran on the state.
        sweeps: how often the other variables are updated for the layer's one SVT.

    Keyword Args:
        learn: which of "tau", "mu", "c" and "steps" are parameters.
        mu_size: the side of the square or cube for which μ is stated. It is then scaled to other
            sizes, so that what is learned on crops holds elsewhere.
        loss, prior, variation, colour, clip, bounds, boundary, spacing, svd, start: as for `PPS`. A
            redescending loss needs a good start, so put layers with Huber's before it.

    Example:
        >>> layers = torch.nn.Sequential(*(rl.PPSLayer(0.05, 0.4, 0.1) for _ in range(3)))
        >>> image = torch.rand(8, 8)
        >>> state = layers(layers[0].start(image))
        >>> classical = rl.PPS(0.05, 0.4, 0.1, tol=0, max_iter=3)(image)
        >>> torch.allclose(state.cartoon, classical.cartoon, atol=1e-5)
        True
    """

    @shows_options_of(SolverLayer, without=["cartoon_prior"])
    def __init__(
        self,
        tau: Weight = 0.05,
        mu: Weight = 0.8,
        c: Weight = 0.1,
        *,
        beta: float | None = None,
        gamma: float | None = None,
        r: float = 1.0,
        s: float = 2.01,
        sweeps: int = 1,
        **options: Unpack[_Options],
    ) -> None:
        iteration = PPSIteration(beta=beta, gamma=gamma, r=r, s=s, sweeps=sweeps)
        super().__init__(iteration, tau, mu, c, **options)


class PDHGLayer(SolverLayer):
    """One iteration of `PDHG`, for any operator. `PPSLayer` describes the calls and the options.

    Args:
        sigma, eta, gamma, sweeps, cartoon_prior: as for `PDHG`.

    Example:
        >>> layer, cnn = rl.PDHGLayer(tau=0.05, mu=0.4, c=0.1), torch.nn.Conv2d(1, 1, 3, padding=1)
        >>> state = layer.start(torch.rand(2, 1, 8, 8), rl.Mask(torch.rand(8, 8) < 0.7))
        >>> layer(state, tau=layer.tau * cnn(state.cartoon).exp())
        LayerState(shape=(2, 1, 8, 8), layers=1)
    """

    @shows_options_of(SolverLayer)
    def __init__(
        self,
        tau: Weight = 0.05,
        mu: Weight = 0.8,
        c: Weight = 0.1,
        *,
        sigma: float | None = None,
        eta: float | None = None,
        gamma: float | None = None,
        sweeps: int = 1,
        cartoon_prior: TexturePrior | None = None,
        **options: Unpack[_Options],
    ) -> None:
        iteration = PDHGIteration(sigma=sigma, eta=eta, gamma=gamma, sweeps=sweeps)
        super().__init__(iteration, tau, mu, c, cartoon_prior=cartoon_prior, **options)


class ADMMLayer(SolverLayer):
    """One iteration of `ADMM`, for masks and blurs. `PPSLayer` describes the calls and the options.

    Args:
        penalties, gamma, sweeps: as for `ADMM`.

    Example:
        >>> layer = rl.ADMMLayer(tau=0.01, mu=0.1, c=0.1, learn=["tau", "steps"])
        >>> state = layer(layer.start(torch.rand(8, 8), rl.Blur(torch.ones(3, 3) / 9)))
        >>> state.restored.square().sum().backward()
        >>> print(*(name for name, weight in layer.named_parameters() if weight.grad.any()))
        log_tau step_offsets
    """

    @shows_options_of(SolverLayer, without=["cartoon_prior"])
    def __init__(
        self,
        tau: Weight = 0.05,
        mu: Weight = 0.8,
        c: Weight = 0.1,
        *,
        penalties: tuple[float, float, float] | None = None,
        gamma: float | None = None,
        sweeps: int = 1,
        **options: Unpack[_Options],
    ) -> None:
        iteration = ADMMIteration(penalties=penalties, gamma=gamma, sweeps=sweeps)
        super().__init__(iteration, tau, mu, c, **options)
