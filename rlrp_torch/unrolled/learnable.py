"""τ, μ and c as parameters that stay positive."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from rlrp_torch._support.checks import Weight, check_choice, check_weight
from rlrp_torch._support.tensors import full_precision
from rlrp_torch.core.noise_aware import NoiseAware
from rlrp_torch.core.result import Weights
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Operator, is_built_in
from rlrp_torch.solvers.layer import bounded_exp
from rlrp_torch.solvers.problem import Problem, Terms
from rlrp_torch.solvers.start import starting_guess
from rlrp_torch.terms import TexturePrior

# Stored models are factors on these, so they can never change.
_RELATIVE_DEFAULTS = {"tau": 0.42, "mu": 0.53, "c": 0.77}
_NOISE_FLOOR = 0.02


class Learnable(NoiseAware):
    """A method whose weights are starting values times learned factors, `sets` of them.

    The factors are stored as logarithms, which start at zero. `UnrolledPPS` lists the options.
    """

    log_tau: Tensor
    log_mu: Tensor
    log_c: Tensor

    def __init__(
        self,
        terms: Terms,
        sets: int,
        *,
        tau: float | None,
        mu: float | None,
        c: float | None,
        learn: Sequence[str],
        relative: bool,
        mu_size: int | None,
        predictor: nn.Module | None,
        clip: tuple[float, float] | None,
    ) -> None:
        super().__init__()
        self.learn = learned_names(learn)
        self.terms, self.predictor, self.mu_size, self.clip = terms, predictor, mu_size, clip
        if mu_size is not None:
            check_weight("mu_size", mu_size)
        self.initial: dict[str, float] = {}
        self.relative: set[str] = set()
        for name, given in (("tau", tau), ("mu", mu), ("c", c)):
            default = _RELATIVE_DEFAULTS[name] * (terms.loss.width if name == "c" else 1)
            check_weight(name, default if given is None else given)
            self.initial[name] = default if given is None else float(given)
            if relative or given is None:
                self.relative.add(name)
            add_offsets(self, f"log_{name}", torch.zeros(sets), learned=name in self.learn)

    def learned(self) -> dict[str, Tensor]:
        """The current weights of each set, in the units of the constructor's arguments."""
        return {
            name: initial * bounded_exp(getattr(self, f"log_{name}").detach())
            for name, initial in self.initial.items()
        }

    def first_problem(
        self,
        observed: Tensor,
        operator: Operator,
        noise: Weight | Noise | None,
        contrast: Weight | None,
    ) -> tuple[Problem, Tensor, Tensor | None]:
        """The problem before the learned factors, a guess at the image, and the noise level."""
        weights: dict[str, Weight] = dict(self.initial)
        level = None
        with full_precision(observed):
            guess = starting_guess(observed, operator, self.terms.loss)
            if self.relative:
                noise = self.noise_in(observed, operator, noise)
                floor = _NOISE_FLOOR * self.contrast_in(observed, operator, noise, contrast)
                local, level = torch.hypot(noise.level * noise.grain, floor), noise.overall
                overall = local.mean((1, 2, 3), keepdim=True)
                for_tau = local.mean(1, keepdim=True) if self.terms.variation.coupled else local
                units = {
                    "tau": for_tau if is_built_in(operator) else overall,
                    "mu": overall,
                    "c": local,
                }
                weights |= {name: self.initial[name] * units[name] for name in self.relative}
            if "mu" in self.relative:
                weights["mu"] = weights["mu"] * self.terms.prior.noise_norm(guess.shape)
            elif self.mu_size is not None:
                weights["mu"] = weights["mu"] * size_factor(self.terms.prior, guess, self.mu_size)
        tau, mu, c = weights.values()
        if self.predictor is not None:
            factors = predicted_factors(self.predictor(guess), guess, observed)
            tau, mu, c = tau * factors[0], mu * factors[1], c * factors[2]
        problem = Problem.of(
            observed, operator, self.terms, (tau, mu, c), like=guess, clip=self.clip
        )
        return problem, guess, None if level is None else level.detach().flatten()

    def weights_of_set(self, first: Weights, index: int) -> Weights:
        """The first problem's weights times the factors of one set."""
        logs = (self.log_tau, self.log_mu, self.log_c)
        tau, mu, c = (bounded_exp(log[index].to(first.tau)) for log in logs)
        # DDP refuses a parameter that gets no gradient, as c's would under the squared loss.
        mu = mu + 0 * (tau + c)
        return Weights(first.tau * tau, first.mu * mu, first.c * c)


def learned_names(learn: Sequence[str]) -> tuple[str, ...]:
    names = (learn,) if isinstance(learn, str) else tuple(learn)
    for name in names:
        check_choice("each entry of learn", name, (*_RELATIVE_DEFAULTS, "steps"))
    return names


def add_offsets(module: nn.Module, name: str, zeros: Tensor, *, learned: bool) -> None:
    if learned:
        module.register_parameter(name, nn.Parameter(zeros))
    else:
        module.register_buffer(name, zeros)


def size_factor(prior: TexturePrior, like: Tensor, side: int) -> float:
    """The factor that takes a μ for square images of this side to images shaped like `like`."""
    return prior.noise_norm(like.shape) / prior.noise_norm((*like.shape[:2], side, side))


def predicted_factors(logs: Any, like: Tensor, observed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The factors on τ, μ and c from a predictor's answer, for images shaped like `like`."""
    count, size = len(like), tuple(like.shape[-2:])
    shapes = [(count, n, *rest) for n in (3, 2 + observed.shape[1]) for rest in ((), (1, 1), size)]
    if not isinstance(logs, Tensor) or tuple(logs.shape) not in shapes:
        found = tuple(logs.shape) if isinstance(logs, Tensor) else type(logs).__name__
        raise ValueError(
            f"the predictor must return log factors for tau, mu and c of shape {shapes[0]} "
            f"or {shapes[2]}, not {found}"
        )
    logs = logs[..., None, None] if logs.dim() == 2 else logs
    tau, mu, c = bounded_exp(logs.to(like.dtype)).split([1, 1, logs.shape[1] - 2], dim=1)
    # c lives on the observation, which an operator may give another size.
    return tau, _mean(mu), c if size == observed.shape[-2:] else _mean(c)


def _mean(maps: Tensor) -> Tensor:
    return maps.mean((-2, -1), keepdim=True)
