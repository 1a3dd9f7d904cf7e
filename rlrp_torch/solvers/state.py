"""What passes from one layer to the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from rlrp_torch._support.checks import Weight
from rlrp_torch._support.tensors import full_precision
from rlrp_torch.operators import Operator
from rlrp_torch.operators.canvas import Canvas
from rlrp_torch.operators.measurements import Form, form_of
from rlrp_torch.solvers.classical import Solver, certified_gap
from rlrp_torch.solvers.gap import has_certificate
from rlrp_torch.solvers.inputs import Layout, as_operator, prepared
from rlrp_torch.solvers.iterations.base import Iteration
from rlrp_torch.solvers.problem import Problem
from rlrp_torch.solvers.result import Decomposition, Weights, pending_residual
from rlrp_torch.terms import NoTexture

_AS_BATCHES = Layout()


@dataclass(frozen=True)
class Frame:
    """The caller's checked batch and operator, and the way from the caller's layout and back."""

    observed: Tensor
    operator: Operator
    layout: Layout = _AS_BATCHES
    canvas: Canvas | None = None
    given_operator: Operator | None = None  # Where `operator` is not for the caller's layout.

    @classmethod
    def of(cls, observed: Tensor, operator: Operator | None, *, probes: bool) -> Self:
        batch, fitted, layout = prepared(observed, operator, probes=probes)
        given = None if form_of(fitted) == Form() else as_operator(operator)
        return cls(batch, fitted, layout, Canvas.needed_by(fitted), given)

    def solved(self) -> tuple[Tensor, Operator]:
        """The observation and the operator as a solver sees them."""
        given = self.observed, self.operator
        return given if self.canvas is None else self.canvas.problem(*given)

    def shown(self, images: Tensor) -> Tensor:
        """A solver's images as the caller sees them."""
        return self.layout.to_images()(images if self.canvas is None else self.canvas.crop(images))

    def widened(self, weight: Any, like: Tensor) -> Any:
        """A map of the frame, continued over the rim of `like` if it has one."""
        if self.canvas is None or not isinstance(weight, Tensor):
            return weight
        return self.canvas.widen(weight, self.canvas.frame_of(like).shape)


@dataclass(frozen=True)
class Standing:
    """Where a solver stands, and the problem and the steps of its latest iteration.

    `pace` holds the weights that automatic steps follow: those of the duals' first iteration.
    `units` are what the weights of an unrolled solver's layers are multiples of, and `memory` is
    what one layer's predictor leaves for the next.
    """

    iteration: Iteration[Any, Any]
    variables: Any
    problem: Problem
    clip: tuple[Weight, Weight] | None
    steps: Any = None
    pace: Weights | None = None
    count: int = 0
    units: Weights | None = None
    memory: Any = None

    def parts(self) -> tuple[Tensor, Tensor]:
        """The cartoon and the texture to show, which respect the bounds."""
        cartoon, texture = self.variables.cartoon, self.variables.texture
        return self.problem.feasible(cartoon, texture), texture


@dataclass(eq=False, repr=False)
class LayerState:
    """The split so far, with all that the next layer needs. A layer's `start` makes the first.

    Attributes:
        cartoon, texture: shaped like the image, in float32 or float64. The next layer goes on from
            whatever you put in their place.

    Example:
        >>> layer = rl.PPSLayer(tau=0.05, mu=0.4, c=0.1)
        >>> state = layer(layer.start(torch.rand(8, 8)))
        >>> state = layer(state.replace(cartoon=state.cartoon.clamp(0, 1)))
        >>> bool(state.finish(tol=0.01).gap < 0.01)
        True
    """

    cartoon: Tensor
    texture: Tensor
    _frame: Frame
    _standing: Standing

    @classmethod
    def of(cls, frame: Frame, standing: Standing, zero: Tensor | float = 0.0) -> Self:
        """Adding `zero` makes copies of the parts, which the caller may overwrite."""
        cartoon, texture = (frame.shown(part) + zero for part in standing.parts())
        return cls(cartoon, texture, frame, standing)

    def _after(self, standing: Standing, zero: Tensor) -> "LayerState":
        """The next layer's state. Through `zero`, all its parameters get a gradient."""
        return self.of(self._frame, standing, zero)

    @property
    def weights(self) -> Weights:
        """τ, μ and c as the latest layer used them, in the image's units: (N, 1, 1, 1), or maps."""
        return self._standing.problem.weights

    @property
    def restored(self) -> Tensor:
        """cartoon + texture."""
        return self.cartoon + self.texture

    @property
    def observed(self) -> Tensor:
        """The observation, with zeros at hidden pixels."""
        return self._frame.layout.to_data()(self._frame.observed)

    @property
    def operator(self) -> Operator:
        """Φ, as it was given to `start`."""
        frame = self._frame
        return frame.operator if frame.given_operator is None else frame.given_operator

    @property
    def residual(self) -> Tensor:
        """observed - Φ(restored), and zero at hidden pixels."""
        return self._pending_residual()()

    def _pending_residual(self) -> Callable[[], Tensor]:
        frame = self._frame
        restored = frame.layout.batch(self.restored)
        return pending_residual(frame.observed, frame.operator, restored, frame.layout.to_data())

    @property
    def variables(self) -> Any:
        """The iteration's own variables, such as its duals, as a dataclass of batches."""
        frame, standing = self._frame, self._standing
        variables, parts = standing.variables, []
        for name, part in zip(("cartoon", "texture"), standing.parts(), strict=True):
            ours, theirs = getattr(self, name), getattr(variables, name)
            shown = frame.shown(part)
            if not isinstance(ours, Tensor) or ours.shape != shown.shape:
                found = tuple(ours.shape) if isinstance(ours, Tensor) else type(ours).__name__
                raise ValueError(
                    f"the {name} must keep its shape {tuple(shown.shape)}, not {found}"
                )
            change = frame.layout.batch(ours.to(shown) - shown)
            parts.append(theirs + (change if frame.canvas is None else frame.canvas.extend(change)))
        with full_precision(variables.cartoon):
            return standing.iteration.moved(variables, standing.problem, *parts)

    def replace(self, **changes: Tensor) -> Self:
        """A copy with another `cartoon`, `texture`, or any other of the `variables`."""
        parts: dict[str, Any] = {n: changes.pop(n) for n in ("cartoon", "texture") if n in changes}
        if not changes:
            return replace(self, **parts)
        known = [each.name for each in fields(self.variables)]
        if unknown := set(changes) - set(known):
            raise TypeError(f"the state has no {min(unknown)!r}; it has {', '.join(known)}")
        standing = replace(self._standing, variables=replace(self.variables, **changes))
        return replace(self, **parts, _standing=standing)

    def detach(self) -> Self:
        """The same state, through which no gradient goes back to earlier layers."""
        old = self._standing
        standing = replace(
            old,
            variables=_detached(old.variables),
            steps=None,
            pace=_detached(old.pace),
            units=_detached(old.units),
            memory=_detached(old.memory),
        )
        return replace(
            self, cartoon=self.cartoon.detach(), texture=self.texture.detach(), _standing=standing
        )

    def decomposition(self) -> Decomposition:
        """The state as a method's result. Its `gap` is that of the latest layer's weights."""
        standing, variables = self._standing, self.variables
        problem = standing.problem
        certify = partial(certified_gap, standing.iteration, problem, variables)
        return Decomposition.of(
            self.cartoon,
            self.texture,
            iterations=standing.count,
            converged=False,
            weights=problem.reported_weights(),
            state=variables,
            certify=certify if has_certificate(problem.terms) else None,
            find_residual=self._pending_residual(),
        )

    def finish(
        self, *, stop: str = "gap", tol: float = 1e-3, max_iter: int = 5000
    ) -> Decomposition:
        """Go on with the classical solver, under the latest layer's weights or maps.

        It stops at a certified gap below `tol`, or by another of `PPS`'s rules, and records no
        gradients. For other weights, call any solver with the state's `observed` and `operator`,
        and the state as its `warm_start`.
        """
        standing = self._standing
        terms, weights = standing.problem.terms, _detached(standing.problem.weights)
        if stop == "gap" and not has_certificate(terms):
            raise ValueError(
                "finish stops at a certified gap, and the latest layer has no gap, since its loss "
                "or prior is learned or not convex. Run one convex layer first, as in "
                "rl.PDHGLayer(tau, mu, c)(state).finish(), or call a classical solver, as in "
                "rl.ADMM(tau, mu, c)(state.observed, state.operator, warm_start=state). "
                "finish(stop='rms') keeps these terms, but need not converge"
            )
        bounds = _detached(standing.problem.bounds)
        solver = Solver(
            standing.iteration,
            weights.tau,
            math.inf if isinstance(terms.prior, NoTexture) else weights.mu,
            weights.c,
            loss=terms.loss,
            prior=terms.prior,
            cartoon_prior=terms.cartoon_prior,
            variation=terms.variation,
            clip=standing.clip,
            bounds=bounds and (bounds.low, bounds.high),
            boundary=terms.boundary,
            spacing=terms.spacing,
            stop=stop,
            tol=tol,
            max_iter=max_iter,
        )
        parts: Decomposition = solver(self.observed, self.operator, warm_start=self)
        return parts

    def __repr__(self) -> str:
        return f"LayerState(shape={tuple(self.cartoon.shape)}, layers={self._standing.count})"


@dataclass(eq=False, repr=False)
class InnerState(LayerState):
    """The state within an unrolled solver's call. Nobody edits its parts, so it copies none."""

    _zero: Tensor | float = 0.0

    @classmethod
    def of(cls, frame: Frame, standing: Standing, zero: Tensor | float = 0.0) -> Self:
        return cls(standing.variables.cartoon, standing.variables.texture, frame, standing, zero)

    def _after(self, standing: Standing, zero: Tensor) -> LayerState:
        return self.of(self._frame, standing, self._zero + zero)

    @property
    def variables(self) -> Any:
        return self._standing.variables

    def result(self) -> Decomposition:
        count, weights = self._standing.count, self._standing.problem.reported_weights()
        cartoon, texture = self._standing.parts()
        return Decomposition.of(cartoon + self._zero, texture, iterations=count, weights=weights)


def _detached(value: Any) -> Any:
    if not is_dataclass(value):
        return tree_map_only(Tensor, torch.detach, value)
    return replace(value, **{f.name: _detached(getattr(value, f.name)) for f in fields(value)})  # type: ignore[type-var]
