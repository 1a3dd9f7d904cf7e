"""One batch of RLRP problems: the data, the terms and their weights."""

import math
import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight, check_choice, check_weight, per_image
from rlrp_torch._support.tensors import for_each, image_mean, image_sum, select_images
from rlrp_torch._support.workspace import Workspace
from rlrp_torch.operators import (
    Boundary,
    Operator,
    check_boundary,
    gradient,
    known_pixels,
    pixel_weights,
    statistics,
)
from rlrp_torch.operators.differences import Spacing, check_spacing, directions
from rlrp_torch.operators.measurements import Form, as_complex, form_of
from rlrp_torch.operators.prepared import repeatable
from rlrp_torch.solvers.result import Weights
from rlrp_torch.terms import (
    Huber,
    Loss,
    LowRank,
    NoTexture,
    PatchLowRank,
    TexturePrior,
    TotalVariation,
    Variation,
    names,
)
from rlrp_torch.terms.bounds import Bounds, Ends
from rlrp_torch.terms.losses import OfModulus
from rlrp_torch.terms.term import Term

# A share of a count. At the optimum, its expected value is at least 1 / (1 + 4τ) of it.
_LEAST_EXPECTED = 1e-3


def _term(home: str) -> Any:
    return pkgutil.resolve_name(f"rlrp_torch.terms.{home}")


LOSSES: dict[str, Loss] = {name: _term(home)() for name, home in names.LOSSES.items()}
_PRIORS = {name: _term(home) for name, home in names.PRIORS.items()}


def check_weights(tau: Weight | None, mu: Weight | None, c: Weight | None) -> None:
    if tau is not None:
        check_weight("tau", tau, zero=True)
    if mu is not None:
        check_weight("mu", mu, zero=True, infinite=not isinstance(mu, Tensor))
    if c is not None:
        check_weight("c", c, infinite=True)


@dataclass(frozen=True)
class Terms(Term):
    """The three terms, and the boundary and the spacing of the cartoon's gradient.

    A `cartoon_prior` takes the place of total variation, with the mean of τ as its weight.
    """

    variation: Variation
    prior: TexturePrior
    loss: Loss
    boundary: Boundary
    cartoon_prior: TexturePrior | None = field(default_factory=lambda: None)
    spacing: Spacing = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle may have no such field.
        held = "cartoon_prior" in state.get("_modules", ())
        super().__setstate__(state if held else {"cartoon_prior": None} | state)

    @staticmethod
    def named(
        *,
        loss: str | Loss = "huber",
        prior: str | TexturePrior = "global",
        variation: str | Variation = "isotropic",
        cartoon_prior: TexturePrior | None = None,
        colour: str | TotalVariation = "separate",
        boundary: str = "reflect",
        spacing: Sequence[float] | None = None,
        svd: Any = "auto",
    ) -> "Terms":
        """The terms for these options. An object in place of a name keeps its own settings."""
        check_choice("svd", svd, ("auto", "full", "matmul"))
        if not isinstance(colour, TotalVariation):
            check_choice("colour", colour, ("separate", "coupled"))
            colour = TotalVariation(coupled=colour == "coupled")
        if isinstance(variation, str):
            check_choice("variation", variation, ("isotropic", "anisotropic"))
            variation = colour if variation == "isotropic" else replace(colour, isotropic=False)
        elif not isinstance(variation, Variation):
            raise ValueError(
                "variation must be 'isotropic', 'anisotropic' or an rl.terms.Variation, which has "
                f"a value and a prox, not {variation!r:.60}"
            )
        if not isinstance(loss, Loss):
            check_choice("loss", loss, LOSSES)
            loss = LOSSES[loss]
        for name, term in (("prior", prior), ("cartoon_prior", cartoon_prior)):
            if not isinstance(term, TexturePrior | (str if name == "prior" else None)):
                raise ValueError(
                    f"{name} must be a prior, not {term!r:.60}; "
                    "wrap a module in rl.terms.Denoiser(module)"
                )
        if not isinstance(prior, TexturePrior):
            check_choice("prior", prior, _PRIORS)
            kind, options = _PRIORS[prior], {"coupled": colour.coupled, "svd": svd}
            prior = kind(**{name: options[name] for name in options if hasattr(kind, name)})
        elif svd == "matmul" and isinstance(prior, LowRank | PatchLowRank):
            prior = replace(prior, svd=svd)
        return Terms(
            variation,
            cast(TexturePrior, prior),
            loss,
            check_boundary(boundary),
            cartoon_prior,
            check_spacing(spacing),
        )

    @property
    def convex(self) -> bool:
        convex = self.variation.convex and self.prior.convex and self.loss.convex
        return convex and self.cartoon_prior is None

    @property
    def built_in(self) -> bool:
        """Whether all are this package's. Others may hold data for each image of a batch."""
        terms = (self.variation, self.prior, self.loss)
        return all(type(term).__module__.startswith("rlrp_torch.") for term in terms)

    def for_images(self, form: Form) -> "Terms":
        """A complex image's channels are coupled, so that no phase is preferred."""
        if not form.complex_images:
            return self
        variation, prior = self.variation, self.prior
        if isinstance(variation, TotalVariation):
            variation = replace(variation, coupled=True)
        if isinstance(prior, LowRank | PatchLowRank):
            prior = replace(prior, coupled=True)
        return replace(self, variation=variation, prior=prior)

    def select(self, index: Tensor) -> "Terms":
        """The terms for some images of a batch. Parameters belong to all of them."""
        if "prior" in self._modules:
            return self
        return replace(self, prior=select_images(self.prior, index))


@dataclass(frozen=True)
class Problem:
    """Minimise τ TV(u) + μ prior(v) + Σ loss_c(Φ(u + v) - b) for each image of a batch.

    `censored` is +1 where b was clipped from above and -1 where from below. Such a pixel says
    only that the truth lies beyond b, so a residual in that direction costs nothing.
    `bounds` constrain u + v.
    """

    observed: Tensor
    operator: Operator
    terms: Terms
    weights: Weights
    censored: Tensor | None = None
    known_contrast: Tensor | None = None
    bounds: Bounds | None = None

    @staticmethod
    def of(
        observed: Tensor,
        operator: Operator,
        terms: Terms,
        weights: tuple[Weight, Weight, Weight],
        *,
        like: Tensor,
        clip: tuple[Weight, Weight] | None = None,
        bounds: Ends | None = None,
        contrast: Tensor | None = None,
    ) -> "Problem":
        """The problem for weights (τ, μ, c) as a user gives them, and images shaped like `like`."""
        (tau, mu, c), form = weights, form_of(operator)
        if (form.complex_images and bounds is not None) or (form.complex_data and clip is not None):
            raise ValueError("complex values have no order, so they take neither bounds nor clip")
        terms = terms.for_images(form)
        directions(like, terms.spacing)  # The spacing must fit, even where no gradient is taken.
        if not isinstance(mu, Tensor) and mu == math.inf:
            terms = replace(terms, prior=NoTexture())
        shaped = Weights(
            per_image("tau", tau, like[:, :1] if terms.variation.coupled else like, pixels=True),
            per_image("mu", mu, like),
            per_image(
                "c", c, observed.chunk(2, 1)[0] if form.complex_data else observed, pixels=True
            ),
        )
        censored = None
        if clip is not None:
            low, high = (per_image("clip", end, observed, pixels=True) for end in clip)
            censored = (observed >= high).to(observed.dtype) - (observed <= low).to(observed.dtype)
            known = known_pixels(operator, observed)
            censored = censored if known is None else censored * known
        within = None if bounds is None else Bounds.of(bounds, like)
        return Problem(observed, operator, terms, shaped, censored, contrast, within)

    @property
    def contrast(self) -> Tensor:
        """The unit (N, 1, 1, 1) of steps and tolerances. Finding it takes a sort, so pass it in."""
        if self.known_contrast is not None:
            return self.known_contrast
        return statistics.contrast(self.observed, self.operator)

    @property
    def loss(self) -> Loss:
        """The loss of this observation's residuals."""
        if form_of(self.operator).complex_data:
            return OfModulus(self.terms.loss.seeing(as_complex(self.observed)))
        return self.terms.loss.seeing(self.observed)

    @property
    def variance(self) -> Tensor | float:
        """The s for which the loss of a small residual is about r² / 2s, for each image."""
        if not self.terms.loss.of_counts:
            return 1.0
        return for_each(statistics.mean_count(self.observed, self.operator), self.weights.mu)

    def shows(self, like: Tensor) -> bool:
        """Whether the observation could itself stand for images like these."""
        return form_of(self.operator).picture and like.shape == self.observed.shape

    def with_huber(self) -> "Problem":
        """The problem that starts one with a redescending loss."""
        weights = replace(self.weights, c=self.weights.c / self.terms.loss.width)
        return replace(self, terms=replace(self.terms, loss=Huber()), weights=weights)

    def operator_for(self, like: Tensor, work: Workspace) -> Operator:
        """Φ for an iteration on images shaped like `like`. A solve gets its quicker form."""
        if not work.reuse:
            return self.operator
        return work.keep("operator", lambda: repeatable(self.operator, like))

    def loss_near(self, seen: Tensor) -> Loss:
        """The convex loss to use in an iteration whose current Φ(u + v) is `seen`."""
        if self.terms.loss.convex:
            return self.loss
        return self.loss.majorant(seen - self.observed, self.weights.c)

    def slope(self, loss: Loss, point: Tensor, step: Tensor, work: Workspace) -> Tensor:
        """`Loss.slope` at the residual `point`, minding censored pixels."""
        return self.one_sided(loss.slope(point, step, self.weights.c, work))

    def one_sided(self, residual: Tensor) -> Tensor:
        """Zero where a censored pixel is overshot."""
        if self.censored is None:
            return residual
        return residual - self.censored * (self.censored * residual).clamp_min(0)

    def feasible(self, cartoon: Tensor, texture: Tensor) -> Tensor:
        """The cartoon to show. An iteration meets its constraints only in the limit."""
        if (
            self.terms.loss.of_counts
            and (seen := pixel_weights(self.operator, cartoon)) is not None
        ):
            # A count whose expected value is zero costs infinitely much.
            least = _LEAST_EXPECTED * self.observed
            cartoon = torch.where(seen * (cartoon + texture - least) < 0, least - texture, cartoon)
        return cartoon if self.bounds is None else self.bounds.enforce(cartoon, texture)

    def objective(self, cartoon: Tensor, texture: Tensor) -> Tensor:
        """The objective of each image, as (N, 1, 1, 1)."""
        terms, weights = self.terms, self.weights
        residual = self.one_sided(self.operator.A(cartoon + texture) - self.observed)
        penalty = for_each(terms.prior.value(texture), texture)
        if terms.cartoon_prior is None:
            field = gradient(cartoon, terms.boundary, terms.spacing)
            roughness = for_each(terms.variation.value(field, weights.tau), cartoon)
        else:
            roughness = for_each(terms.cartoon_prior.value(cartoon), cartoon)
            roughness = self.cartoon_weight(cartoon) * roughness
        return (
            roughness
            + torch.where(penalty <= 0, 0, weights.mu * penalty)
            + for_each(image_sum(self.loss.value(residual, weights.c)), cartoon)
        )

    def cartoon_weight(self, like: Tensor) -> Tensor:
        """The weight (N, 1, 1, 1) of the cartoon's prior, in which τ is a force on each pixel."""
        assert self.terms.cartoon_prior is not None
        return self.mean_weights().tau * self.terms.cartoon_prior.noise_norm(like.shape)

    def mean_weights(self) -> Weights:
        """One τ, μ and c for each image, as (N, 1, 1, 1)."""
        weights = self.weights.tau, self.weights.mu, self.weights.c
        return Weights(*(for_each(image_mean(weight), self.weights.mu) for weight in weights))

    def felt_weights(self) -> Weights:
        """The mean weights of a like problem under Huber's loss, which the step rules know."""
        mean = self.mean_weights()
        if not self.terms.loss.of_counts:
            return mean
        variance = self.variance
        return Weights(mean.tau * variance, mean.mu * variance, torch.full_like(mean.c, torch.inf))

    def reported_weights(self) -> Weights:
        """The weights as a result holds them."""
        mean = self.mean_weights()
        return Weights(*(weight.detach().flatten() for weight in (mean.tau, mean.mu, mean.c)))
