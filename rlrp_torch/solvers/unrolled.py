"""Networks that are a sequence of the public layers."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils.checkpoint import checkpoint as recomputed

from rlrp_torch import _stored
from rlrp_torch._support.checks import Weight, check_count, check_weight, per_image
from rlrp_torch._support.limits import MOST_LAYERS
from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch._support.state_dicts import EXTRA_STATE, Constants, store_shared_modules_once
from rlrp_torch._support.tensors import for_each, full_precision, image_mean, is_volume
from rlrp_torch.operators import Operator, first_guess, is_built_in
from rlrp_torch.operators.analysis import noise_gain
from rlrp_torch.operators.measurements import form_of
from rlrp_torch.operators.statistics import channel_contrast, mean_count
from rlrp_torch.operators.statistics import contrast as contrast_of
from rlrp_torch.solvers.classical import TermOptions, check_warm_start, warm_state
from rlrp_torch.solvers.layers import (
    OFFSETS,
    WEIGHTS,
    ADMMLayer,
    PDHGLayer,
    PPSLayer,
    SolverLayer,
    predicted_factors,
)
from rlrp_torch.solvers.method import on_canvas
from rlrp_torch.solvers.noise_aware import NoiseAware
from rlrp_torch.solvers.result import Decomposition, Weights
from rlrp_torch.solvers.start import starting_guess
from rlrp_torch.solvers.state import Frame, InnerState, LayerState, Standing
from rlrp_torch.terms import Huber, Loss, TexturePrior, Variation
from rlrp_torch.terms.bounds import Ends

if TYPE_CHECKING:
    from rlrp_torch.noise.estimate import Noise


class _Defaults(NamedTuple):
    """The weights that are left out, over the noise level; and its least, over the contrast."""

    tau: float = 0.42
    mu: float = 0.53
    c: float = 0.77
    least_noise: float = 0.02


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
    svd: str


class _Options(LearningOptions, total=False):
    shared: bool
    predictors: nn.Module | list[nn.Module] | None
    checkpoint: bool
    start: str


class Unrolled(NoiseAware):
    """A sequence of layers, and the state that they start from. `UnrolledPPS` lists the options."""

    follows_image = takes_volumes = takes_measurements = True

    def __init__(
        self,
        make_layer: Callable[..., SolverLayer],
        layers: int,
        *,
        tau: float | None = None,
        mu: float | None = None,
        c: float | None = None,
        learn: Sequence[str] = WEIGHTS,
        shared: bool = False,
        relative: bool = False,
        mu_size: int | None = None,
        predictor: nn.Module | None = None,
        predictors: nn.Module | list[nn.Module] | None = None,
        checkpoint: bool = False,
        loss: str | Loss = "huber",
        prior: str | TexturePrior = "global",
        variation: str | Variation = "isotropic",
        colour: str = "separate",
        clip: tuple[float, float] | None = None,
        bounds: Ends | None = None,
        boundary: str = "reflect",
        spacing: Sequence[float] | None = None,
        svd: str = "auto",
        start: str = "auto",
    ) -> None:
        check_count("layers", layers, most=MOST_LAYERS)
        given = {n: w for n, w in zip(WEIGHTS, (tau, mu, c), strict=True) if w is not None}
        for name, weight in (given | ({} if mu_size is None else {"mu_size": mu_size})).items():
            check_weight(name, weight)
        self.left_out = tuple(name for name in WEIGHTS if name not in given)
        self.relative = WEIGHTS if relative else self.left_out
        self.holds_estimator = bool(self.relative)
        super().__init__()
        self.layers, self.shared, self.checkpoint = layers, shared, checkpoint
        self.defaults = Constants(_Defaults())
        make_layer = partial(
            make_layer,
            learn=learn,
            mu_size=None if "mu" in self.relative else mu_size,
            clip=clip,
            bounds=bounds,
            start=start,
        )
        first = make_layer(
            loss=loss,
            prior=prior,
            variation=variation,
            colour=colour,
            boundary=boundary,
            spacing=spacing,
            svd=svd,
        )
        width, usual = first.terms.loss.width, _Defaults()
        self.initial = {"tau": usual.tau, "mu": usual.mu, "c": usual.c * width} | given
        self.terms, self.predictor, self.iteration = first.terms, predictor, first.iteration
        self.predictors = _checked(predictors, layers)
        made: dict[object, SolverLayer] = {}
        for position in range(layers):
            own: Any = self.predictors
            own = own[position] if isinstance(own, nn.ModuleList) else own
            # A redescending loss needs a good start, so the first half has Huber's.
            early = not self.terms.loss.convex and position < layers // 2
            if (key := (id(own), early) if shared else position) not in made:
                tau, mu, c = (float(self.initial[name]) for name in WEIGHTS)
                layer = made[key] = make_layer(tau, mu, c / width if early else c)
                layer.terms = replace(self.terms, loss=Huber()) if early else self.terms
                layer.iteration, layer.predictor = self.iteration, own
                layer.stacked, layer.follows_noise = True, bool(self.relative)
                for name in OFFSETS if shared else ():
                    setattr(layer, name, getattr(first, name))
            self.add_module(str(position), made[key])
        store_shared_modules_once(self)

    def __len__(self) -> int:
        return self.layers

    def __iter__(self) -> Iterator[SolverLayer]:
        return iter([self[position] for position in range(self.layers)])

    def __getitem__(self, index: int | slice) -> Any:
        """A layer, or for a slice an `nn.Sequential` of them."""
        if isinstance(index, slice):
            return nn.Sequential(*list(self)[index])
        return getattr(self, str(range(self.layers)[index]))

    def named_modules(  # type: ignore[override]
        self, memo: set[nn.Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Module]]:
        """Each only once: `functional_call` would not restore a module that it meets twice."""
        return super().named_modules(memo if remove_duplicate else None, prefix)

    def start(
        self,
        observed: Tensor,
        operator: Operator | None = None,
        *,
        noise: "Weight | Noise | None" = None,
        contrast: Weight | None = None,
    ) -> LayerState:
        """The state before the first layer, with the steps and the units of the weights."""
        frame = Frame.of(observed, operator, probes=self._probes())
        noise = (
            noise if frame.canvas is None else on_canvas(frame.canvas, {"noise": noise})["noise"]
        )
        return LayerState.of(frame, self._first_standing(frame, noise, contrast)[0])

    @torch.no_grad()
    def learned(
        self, observed: Tensor | None = None, operator: Operator | None = None
    ) -> dict[str, Any]:
        """The weights of each layer, by name.

        With an image, each is a list of what the layers use on it, in its units: (N, 1, 1, 1) or a
        map. Any layer without a `mu_size` takes those. Without an image, each is a tensor in the
        units of the constructor's arguments, so one that follows the noise is a multiple of it.
        """
        if observed is not None:
            state, used = self.start(observed, operator), []
            for layer in self:
                state = layer(state)
                used.append(state.weights)
            return {name: [getattr(weights, name) for weights in used] for name in WEIGHTS}
        values = {
            name: self._default(name) * torch.stack([getattr(layer, name) for layer in self])
            for name in WEIGHTS
        }
        if isinstance(self[0].step_offsets, nn.Parameter):
            offsets = torch.stack([layer.step_offsets for layer in self]).unbind(1)
            values |= {f"step_offset_{number}": row for number, row in enumerate(offsets, 1)}
        return values

    def __getattr__(self, name: str) -> Any:
        """`log_tau` and its kin give a copy of all layers' parameters, with their gradients."""
        if name not in OFFSETS:
            return super().__getattr__(name)
        each = [getattr(layer, name) for layer in ([self[0]] if self.shared else self)]
        together = torch.stack(each)
        if all(one.grad is not None for one in each):
            together.grad = torch.stack([one.grad for one in each])
        return together

    def split(
        self,
        observed: Tensor,
        operator: Operator,
        *,
        noise: "Weight | Noise | None" = None,
        contrast: Weight | None = None,
        warm_start: Decomposition | None = None,
        every_layer: bool = False,
    ) -> Decomposition:
        frame = Frame(observed, operator)
        standing, level = self._first_standing(frame, noise, contrast, warm_start)
        state: LayerState = InnerState.of(frame, standing)
        calls: list[Any] = [self[position] for position in range(self.layers)]
        run, length = partial(self._run, calls, every_layer), self.layers
        if self.checkpoint and torch.is_grad_enabled():
            run = partial(self._run, list(map(_with_present_parameters, calls)), every_layer)
            # Runs of √K layers keep the fewest states alive: 2√K.
            run, length = partial(recomputed, run, use_reentrant=False), math.isqrt(length - 1) + 1
        results = []
        for first in range(0, self.layers, length):
            state, more = run(state, range(first, min(first + length, self.layers)))
            results += more
        layers = tuple(results) if every_layer else ()
        return replace(results[-1], noise=level, state=state.variables, layers=layers)

    def _probes(self) -> bool:
        return self.iteration.probes

    def _run(
        self, calls: list[Any], every: bool, state: Any, positions: range
    ) -> tuple[Any, list[Decomposition]]:
        """The state after some layers, and those of their results that are to be kept."""
        results = []
        for position in positions:
            state = calls[position](state)
            if every or position == self.layers - 1:
                results.append(state.result())
        return state, results

    def _first_standing(
        self,
        frame: Frame,
        noise: "Weight | Noise | None",
        contrast: Weight | None,
        warm_start: Decomposition | None = None,
    ) -> tuple[Standing, Tensor | None]:
        """The start and the steps, which go by the weights before training; and the noise level."""
        (observed, operator), last = frame.solved(), self[-1]
        unit, guess, units, level = self._measured(observed, operator, noise, contrast)
        with full_precision(observed):
            problem = last.problem(frame, observed, operator, unit, guess, self.initial, units)
            problem = replace(problem, weights=problem.weights * units)
            if warm_start is None:
                variables = self.iteration.start(problem, guess, paper=last.starts_as_paper)
            else:
                earlier = check_warm_start(warm_start, guess)
                variables = warm_state(self.iteration, problem, guess, earlier)
                variables = self.iteration.moved(
                    variables, problem, earlier.cartoon, earlier.texture
                )
            steps, pace = self.iteration.steps(problem, guess), problem.mean_weights()
        standing = Standing(self.iteration, variables, problem, last.clip, steps, pace, units=units)
        return standing, level

    def _measured(
        self,
        observed: Tensor,
        operator: Operator,
        noise: "Weight | Noise | None",
        contrast: Weight | None,
    ) -> tuple[Tensor, Tensor, Weights, Tensor | None]:
        """The unit of the steps, a guess at the image, the weights' units, and the noise level."""
        with full_precision(observed):
            unit = contrast_of(observed, operator)
            guess = starting_guess(observed, operator, self.terms.loss, unit)
            units, level = self._units(observed, operator, guess, noise, contrast)
        if self.predictor is not None:
            units = units * predicted_factors(self.predictor(guess), guess, observed, operator)
        return unit, guess, units, level

    def _units(
        self,
        observed: Tensor,
        operator: Operator,
        guess: Tensor,
        stated: "Weight | Noise | None",
        contrast: Weight | None,
    ) -> tuple[Weights, Tensor | None]:
        """What the layers' weights are multiples of, and the noise level if that is among them."""
        one, form = per_image("a unit", 1.0, guess), form_of(operator)
        units = {"tau": one, "mu": one, "c": for_each(one, observed)}
        if not self.relative:
            return Weights(**units), None
        terms = self.terms.for_images(form)
        level, grain, spread = self._noise_and_contrast(observed, operator, stated, contrast)
        if form.complex_data:  # The two parts of a measurement share their weights.
            level, grain, spread = (image_mean(x) for x in (level, grain, spread))
        local = torch.hypot(level * grain, self.defaults.value.least_noise * spread)
        overall = image_mean(local)
        for_c = local if form.picture else for_each(overall, observed)
        if not form.picture:
            local = overall = overall * noise_gain(operator, guess)
        if terms.loss.of_counts:  # That loss has divided the residual by its variance.
            local = overall = overall / for_each(mean_count(observed, operator), overall)
        for_tau = local.mean(1, keepdim=True) if terms.variation.coupled else local
        levels = {"tau": for_tau if is_built_in(operator) else overall, "mu": overall, "c": for_c}
        units |= {name: self._default(name) * levels[name] for name in self.relative}
        if "mu" in self.relative:
            units["mu"] = units["mu"] * terms.prior.noise_norm(guess.shape)
        return Weights(**units), image_mean(level).detach().flatten()

    def _noise_and_contrast(
        self,
        observed: Tensor,
        operator: Operator,
        stated: "Weight | Noise | None",
        contrast: Weight | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The noise's level and grain, and the contrast."""
        if not form_of(operator).picture:
            noise, guess = (
                self.noise_in(observed, operator, stated),
                first_guess(operator, observed),
            )
            spread = (
                contrast_of(guess) if contrast is None else per_image("contrast", contrast, guess)
            )
            return noise.level, noise.grain, spread * noise_gain(operator, guess)
        if not is_volume(observed):
            noise = self.noise_in(observed, operator, stated)
            return noise.level, noise.grain, self.contrast_in(observed, operator, noise, contrast)
        contrast = channel_contrast(observed, operator) if contrast is None else contrast
        spread = per_image("contrast", contrast, observed, pixels=True)
        if stated is None:
            return *self.noise_by_slices(observed, operator), spread
        given: dict[str, Any] = {
            "noise": getattr(stated, "level", stated),
            "grain": getattr(stated, "grain", 1.0),
        }
        check_weight("noise", given["noise"], zero=True)
        level, grain = (per_image(n, x, observed, pixels=True) for n, x in given.items())
        return level, grain, spread

    def _default(self, name: str) -> float:
        """The default that this network was trained with over today's, for a weight left out."""
        stored, usual = (getattr(each, name) for each in (self.defaults.value, _Defaults()))
        return float(stored / usual) if name in self.left_out else 1.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "initial" in state and "defaults" not in state["_modules"]:
            _stored.rebuild_stack(self)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if any(prefix + name in state for name in OFFSETS):
            _stored.split_into_layers(self, state, prefix)
        state.setdefault(prefix + EXTRA_STATE, self.get_extra_state())
        for name in OFFSETS if self.shared else ():
            rows = [
                state[key] for n in range(self.layers) if (key := f"{prefix}{n}.{name}") in state
            ]
            if not all(torch.equal(row, rows[0]) for row in rows):
                raise ValueError(f"its layers differ in {name}, but this network has shared=True")
        super()._load_from_state_dict(state, prefix, *rest)


def _with_present_parameters(layer: nn.Module) -> Callable[[Any], Any]:
    """By the time that a layer is recomputed, a `functional_call` has put its own ones back."""
    return partial(functional_call, layer, dict(layer.named_parameters()))


def _checked(predictors: Any, layers: int) -> nn.Module | None:
    if not isinstance(predictors, list | tuple | nn.ModuleList):
        return predictors
    if len(predictors) != layers:
        raise ValueError(
            f"predictors must be one module, or one for each of the {layers} layers, "
            f"not {len(predictors)}"
        )
    return nn.ModuleList(predictors)


class UnrolledPPS(Unrolled):
    """A sequence of `PPSLayer`s. Untrained, it is that many iterations of `PPS(sweeps=1)`.

    It can be indexed, and `state = network.start(observed)` taken through its layers one by one.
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
        loss, prior, variation, colour, clip, bounds, boundary, spacing, svd, start: as for `PPS`. A
            redescending loss leaves the first half of the layers to Huber's. The SVT follows no
            subspace. With `svd="matmul"` the network compiles to one graph, and has second
            derivatives.

    Example:
        >>> network = rl.UnrolledPPS(3, tau=0.05, mu=0.4, c=0.1)
        >>> parts = network(torch.rand(16, 16), every_layer=True)
        >>> sum(layer.cartoon.square().mean() for layer in parts.layers).backward()
        >>> network[0].log_tau.grad.shape, len(network)
        (torch.Size([]), 3)
        >>> network.log_tau.grad.shape  # A copy, of all the layers.
        torch.Size([3])
    """

    @shows_options_of(Unrolled)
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
        layer = partial(PPSLayer, beta=beta, gamma=gamma, r=r, s=s, sweeps=sweeps)
        super().__init__(layer, layers, **options)


class UnrolledPDHG(Unrolled):
    """A sequence of `PDHGLayer`s, for any operator. `UnrolledPPS` lists the options.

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

    @shows_options_of(Unrolled)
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
        steps: dict[str, Any] = {"sigma": sigma, "eta": eta, "gamma": gamma, "sweeps": sweeps}
        super().__init__(
            partial(PDHGLayer, **steps, cartoon_prior=cartoon_prior), layers, **options
        )


class UnrolledADMM(Unrolled):
    """A sequence of `ADMMLayer`s, for masks and blurs. `UnrolledPPS` lists the options.

    Args:
        layers: the depth.
        penalties, gamma, sweeps: the starting steps and the sweeps, as for `ADMM`.

    Example:
        >>> network, image = rl.UnrolledADMM(2, tau=0.05, mu=0.4, c=0.1), torch.rand(16, 16)
        >>> network(image, warm_start=network(image)).restored.shape
        torch.Size([16, 16])
    """

    @shows_options_of(Unrolled)
    def __init__(
        self,
        layers: int = 10,
        *,
        penalties: tuple[float, float, float] | None = None,
        gamma: float | None = None,
        sweeps: int = 1,
        **options: Unpack[_Options],
    ) -> None:
        layer = partial(ADMMLayer, penalties=penalties, gamma=gamma, sweeps=sweeps)
        super().__init__(layer, layers, **options)
