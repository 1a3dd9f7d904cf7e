"""The classical solvers' own layers, stacked into networks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recomputed

from rlrp_torch._support.checks import Weight, check_choice, check_count
from rlrp_torch._support.limits import MOST_LAYERS
from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch._support.tensors import full_precision
from rlrp_torch.core.result import Decomposition, Weights
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Operator
from rlrp_torch.solvers.admm import ADMMIteration
from rlrp_torch.solvers.classical import TermOptions, check_terms, check_warm_start, warm_state
from rlrp_torch.solvers.layer import STEP_OFFSETS, Iteration
from rlrp_torch.solvers.pdhg import PDHGIteration
from rlrp_torch.solvers.pps import PPSIteration
from rlrp_torch.solvers.problem import Problem, Terms
from rlrp_torch.terms import Loss, TexturePrior
from rlrp_torch.unrolled.learnable import Learnable, add_offsets, predicted_factors


class LearningOptions(TermOptions, total=False):
    """The options that unrolled and implicit solvers share, for editors."""

    tau: float | None
    mu: float | None
    c: float | None
    learn: Sequence[str]
    relative: bool
    mu_size: int | None
    predictor: nn.Module | None
    colour: str
    clip: tuple[float, float] | None


class _Options(LearningOptions, total=False):
    shared: bool
    predictors: nn.Module | list[nn.Module] | None
    checkpoint: bool
    svd: str
    start: str


class Unrolled(Learnable):
    """A fixed number of iterations of a layer. `UnrolledPPS` lists the options."""

    step_offsets: Tensor
    follows_image = True

    def __init__(
        self,
        layer: Iteration[Any, Any],
        layers: int,
        *,
        tau: float | None = None,
        mu: float | None = None,
        c: float | None = None,
        learn: Sequence[str] = ("tau", "mu", "c"),
        shared: bool = False,
        relative: bool = False,
        mu_size: int | None = None,
        predictor: nn.Module | None = None,
        predictors: nn.Module | list[nn.Module] | None = None,
        checkpoint: bool = False,
        loss: str | Loss = "huber",
        prior: str | TexturePrior = "global",
        cartoon_prior: TexturePrior | None = None,
        colour: str = "separate",
        clip: tuple[float, float] | None = None,
        boundary: str = "reflect",
        svd: str = "auto",
        start: str = "auto",
    ) -> None:
        check_count("layers", layers, most=MOST_LAYERS)
        check_choice("start", start, ("auto", "paper"))
        sets = 1 if shared else layers
        super().__init__(
            Terms.named(
                loss=loss,
                prior=prior,
                cartoon_prior=cartoon_prior,
                colour=colour,
                boundary=boundary,
                svd=svd,
            ),
            sets,
            tau=tau,
            mu=mu,
            c=c,
            learn=learn,
            relative=relative,
            mu_size=mu_size,
            predictor=predictor,
            clip=clip,
        )
        check_terms(layer, self.terms)
        self.layer, self.layers, self.shared = layer, layers, shared
        self.checkpoint, self.start = checkpoint, start
        if isinstance(predictors, list | tuple | nn.ModuleList):
            if len(predictors) != layers:
                raise ValueError(
                    f"predictors must be one module, or one for each of the {layers} layers, "
                    f"not {len(predictors)}"
                )
            predictors = nn.ModuleList(predictors)
        self.predictors = predictors
        offsets = torch.zeros(sets, STEP_OFFSETS)
        add_offsets(self, "step_offsets", offsets, learned="steps" in self.learn)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "predictors"):  # A pickle from before they existed.
            self.predictors = None

    def learned(self) -> dict[str, Tensor]:
        """The current weights of each layer, and the offsets of its steps if they are learned."""
        values = super().learned()
        if "steps" in self.learn:
            offsets = self.step_offsets.detach().unbind(1)
            values |= {f"step_offset_{number}": row for number, row in enumerate(offsets, 1)}
        return {name: row.expand(self.layers) for name, row in values.items()}

    def split(
        self,
        observed: Tensor,
        operator: Operator,
        *,
        noise: Weight | Noise | None = None,
        contrast: Weight | None = None,
        warm_start: Decomposition | None = None,
        every_layer: bool = False,
    ) -> Decomposition:
        problem, guess, level = self.first_problem(observed, operator, noise, contrast)
        with full_precision(observed):
            steps = self.layer.steps(problem, guess)
            if warm_start is None:
                state = self.layer.start(problem, guess, paper=self.start == "paper")
            else:
                earlier = check_warm_start(warm_start, guess)
                state = warm_state(self.layer, problem, guess, earlier)
                state = self.layer.moved(state, problem, earlier.cartoon, earlier.texture)
        run, length = partial(self._run, problem, steps, every_layer), self.layers
        if self.checkpoint and torch.is_grad_enabled():
            # Runs of √K layers keep the fewest states alive: 2√K.
            run, length = partial(recomputed, run, use_reentrant=False), math.isqrt(length - 1) + 1
        memory, results = None, []
        for first in range(0, self.layers, length):
            state, memory, more = run(state, memory, range(first, min(first + length, self.layers)))
            results += more
        layers = tuple(results) if every_layer else ()
        return replace(results[-1], noise=level, state=state, layers=layers)

    def _run(
        self, first: Problem, steps: Any, every: bool, state: Any, memory: Any, positions: range
    ) -> tuple[Any, Any, list[Decomposition]]:
        """The state and the predictors' memory after some layers, and the results to be kept."""
        results = []
        for position in positions:
            own = 0 if self.shared else position
            weights = self.weights_of_set(first.weights, own)
            if self.predictors is not None:
                weights, memory = self._predicted(position, first, weights, state, memory)
            problem = replace(first, weights=weights)
            early = not self.terms.loss.convex and position < self.layers // 2
            with full_precision(first.observed):
                adjusted = steps.adjusted(self.step_offsets[own].to(first.observed))
                state = self.layer(state, problem.with_huber() if early else problem, adjusted)
            if every or position == self.layers - 1:
                details: dict[str, Any] = {
                    "iterations": position + 1,
                    "weights": problem.reported_weights(),
                }
                results.append(Decomposition.of(state.cartoon, state.texture, **details))
        return state, memory, results

    def _predicted(
        self, position: int, problem: Problem, weights: Weights, state: Any, memory: Any
    ) -> tuple[Weights, Any]:
        predictor: Any = self.predictors
        predictor = predictor[position] if isinstance(predictor, nn.ModuleList) else predictor
        operator, cartoon, texture = problem.operator, state.cartoon, state.texture
        with full_precision(cartoon):
            left = operator.A_adjoint(problem.observed - operator.A(cartoon + texture))
        parts = torch.cat([cartoon, texture, left], 1)
        logs = predictor(parts) if memory is None else predictor(parts, memory)
        logs, memory = logs if isinstance(logs, tuple) else (logs, None)
        tau, mu, c = predicted_factors(logs, cartoon, problem.observed)
        return Weights(weights.tau * tau, weights.mu * mu, weights.c * c), memory


class UnrolledPPS(Unrolled):
    """`layers` iterations of `PPS` with learnable weights. Untrained, it is those iterations.

    A call takes `warm_start`, an earlier result or a layer's state to go on from. With
    `every_layer=True`, the result's `layers` hold the result after each layer.

    Args:
        layers: the depth.
        beta, gamma, r, s: the starting steps, as for `PPS`.
        sweeps: how often each layer updates the other variables for its one SVT.

    Keyword Args:
        tau, mu, c: the starting weights. One that is left out follows the estimated noise, and μ
            the image's size as well, so that what is learned on crops holds elsewhere.
        learn: which of "tau", "mu", "c" and "steps" are parameters. The others are frozen.
        shared: one set of parameters for all layers, in place of one each.
        relative: read the given weights as multiples of the noise level, and μ as a multiple of
            the noise level times √H + √W.
        mu_size: the side of the square image for which an absolute `mu` is stated. It is then
            scaled to other sizes.
        predictor: a module that maps the (N, C, H, W) first guess to log factors on τ, μ and c,
            as (N, 3) or, for each pixel, (N, 3, H, W). The factor on μ is averaged. With 2 + C
            factors in place of 3, each channel has its own on c.
        predictors: a module for each layer, or one for all, that gives such factors for that layer
            alone. It sees (N, 3C, H, W): the current cartoon, texture and Φᵀ of the residual. If it
            returns (factors, memory), the next gets that memory as its second argument.
            `MapPredictor` is one.
        checkpoint: recompute activations in the backward pass, so that memory grows as √layers.
        loss, prior, colour, clip, boundary, svd, start: as for `PPS`. A redescending loss leaves
            the first half of the layers to Huber's. The SVT follows no subspace. With
            `svd="matmul"` the network compiles to one graph, and has second derivatives.

    Example:
        >>> network = rl.UnrolledPPS(3, tau=0.05, mu=0.4, c=0.1)
        >>> parts = network(torch.rand(16, 16), every_layer=True)
        >>> sum(layer.cartoon.square().mean() for layer in parts.layers).backward()
        >>> network.log_tau.grad.shape
        torch.Size([3])
    """

    @shows_options_of(Unrolled, without=["cartoon_prior"])
    def __init__(
        self,
        layers: int = 10,
        *,
        beta: float | None = None,
        gamma: float | None = None,
        r: float = 1.0,
        s: float = 2.01,
        sweeps: int = 1,
        **options: Unpack[_Options],
    ) -> None:
        layer = PPSIteration(beta=beta, gamma=gamma, r=r, s=s, sweeps=sweeps)
        super().__init__(layer, layers, **options)


class UnrolledPDHG(Unrolled):
    """`layers` iterations of `PDHG`, for any operator. `UnrolledPPS` lists the options.

    Args:
        layers: the depth.
        sigma, eta, gamma, sweeps: the starting steps and the sweeps, as for `PDHG`.
        cartoon_prior: a `Denoiser` for the cartoon, in place of total variation.

    Example:
        >>> predictors = [torch.nn.Conv2d(3, 3, 1) for _ in range(2)]
        >>> network = rl.UnrolledPDHG(2, tau=0.05, mu=0.4, c=0.1, predictors=predictors)
        >>> network(torch.rand(16, 16), rl.Mask(torch.rand(16, 16) < 0.7)).restored.shape
        torch.Size([16, 16])
    """

    @shows_options_of(Unrolled, without=["cartoon_prior"])
    def __init__(
        self,
        layers: int = 10,
        *,
        sigma: float | None = None,
        eta: float | None = None,
        gamma: float | None = None,
        sweeps: int = 1,
        cartoon_prior: TexturePrior | None = None,
        **options: Unpack[_Options],
    ) -> None:
        layer = PDHGIteration(sigma=sigma, eta=eta, gamma=gamma, sweeps=sweeps)
        super().__init__(layer, layers, cartoon_prior=cartoon_prior, **options)


class UnrolledADMM(Unrolled):
    """`layers` iterations of `ADMM`, for masks and blurs. `UnrolledPPS` lists the options.

    Args:
        layers: the depth.
        penalties, gamma, sweeps: the starting steps and the sweeps, as for `ADMM`.

    Example:
        >>> network, image = rl.UnrolledADMM(2, tau=0.05, mu=0.4, c=0.1), torch.rand(16, 16)
        >>> network(image, warm_start=network(image)).restored.shape
        torch.Size([16, 16])
    """

    @shows_options_of(Unrolled, without=["cartoon_prior"])
    def __init__(
        self,
        layers: int = 10,
        *,
        penalties: tuple[float, float, float] | None = None,
        gamma: float | None = None,
        sweeps: int = 1,
        **options: Unpack[_Options],
    ) -> None:
        layer = ADMMIteration(penalties=penalties, gamma=gamma, sweeps=sweeps)
        super().__init__(layer, layers, **options)
