"""OMY: total variation, and the nuclear norms of sheared blocks."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from rlrp_torch._support.tensors import full_precision, tiny
from rlrp_torch._support.workspace import Workspace
from rlrp_torch.baselines.admm import Copy
from rlrp_torch.baselines.base import About, Baseline, check_positive, given_or, uncertified
from rlrp_torch.baselines.levels import estimate_deviation, span
from rlrp_torch.operators import (
    LaplaceSolver,
    Operator,
    first_guess,
    gradient,
    gradient_adjoint,
    is_built_in,
    known_pixels,
    norm_bound,
)
from rlrp_torch.operators.statistics import contrast
from rlrp_torch.solvers.loop import iterate
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.terms import TotalVariation, svt

_PLANE = (-2, -1)
_PUBLISHED = {"lam": 0.3, "step": 0.1, "bounds": (0.0, 1.0), "stop": "change", "tol": 1e-2}


@dataclass(frozen=True)
class _State:
    """u and v; the copies of ∇u and of the blocks; those of Φ(u + v) − b and, if bounded, u + v."""

    cartoon: Tensor
    texture: Tensor
    edges: Copy
    blocks: Copy
    residual: Copy
    bounded: Copy | None


@dataclass(frozen=True)
class _Given:
    observed: Tensor
    operator: Operator
    norm_squared: Tensor
    epsilon: Tensor
    step: Tensor


class OMY(Baseline):
    """Minimises λ TV(u) + Σₖ ‖Bₖvₖ‖_* subject to ‖Φ(u + v) − b‖ ≤ ε, by ADMM.

    The texture v is the sum of three parts vₖ of zero mean, and Bₖ cuts each into blocks
    (`ShearedBlocks`). The term in Φ is linearised, so that every step has a closed form for any
    operator. Each channel is its own problem.

    Args:
        lam: λ, the weight of the cartoon's total variation.
        epsilon: ε for one channel. If left out, the norm to expect of the estimated noise.
        bounds: (low, high), to keep u + v between them too. The source has (0, 1).
        step: ADMM's step. If left out, a tenth of the image's range.
        smoothing: A factor on the automatic ε.
        texture: A factor on λ: more sends more to the texture.
        stop, tol, max_iter: As for `PPS`, but with no gap.
    """

    about = About(
        source="Ono, Miyata and Yamada, IEEE Trans. Image Process. 23(3), 2014",
        closeness="as published",
        search_space={"smoothing": (0.65, 1.2), "texture": (0.4, 1.8)},
        published={
            "denoise": _PUBLISHED | {"epsilon": 0.0},
            "denoise-synthetic": _PUBLISHED | {"epsilon": 0.0},
            "mask": _PUBLISHED,
            "sampling": _PUBLISHED,
            "blur": _PUBLISHED,
            "blur-synthetic": _PUBLISHED,
        },
    )

    def __init__(
        self,
        *,
        lam: float = 0.7,
        epsilon: float | None = None,
        bounds: tuple[float, float] | None = None,
        step: float | None = None,
        smoothing: float = 1.0,
        texture: float = 1.0,
        stop: str = "rms",
        tol: float = 1e-3,
        max_iter: int = 500,
    ) -> None:
        super().__init__()
        check_positive(lam=lam, step=step, smoothing=smoothing, texture=texture)
        check_positive(epsilon=epsilon, or_zero=True)
        if bounds is not None and not (len(bounds) == 2 and bounds[0] < bounds[1]):
            raise ValueError(f"bounds must be (low, high) with low < high, not {bounds}")
        self.lam, self.epsilon, self.bounds, self.step = lam * texture, epsilon, bounds, step
        self.smoothing, self.stopping = smoothing, uncertified(stop, tol, max_iter)

    def split(self, observed: Tensor, operator: Operator) -> Decomposition:
        with torch.no_grad(), full_precision(observed):
            guess, known = first_guess(operator, observed), known_pixels(operator, observed)
            counted = torch.ones_like(observed) if known is None else known.to(observed.dtype)
            noise = (
                estimate_deviation(observed, operator, self.typical_noise(observed, operator))
                * counted.sum(_PLANE, True).sqrt()
            )
            given = _Given(
                observed,
                operator,
                norm_bound(operator, guess).square(),
                given_or(self.epsilon, self.smoothing * noise),
                given_or(self.step, 0.1 * span(observed, operator)),
            )
            texture = torch.zeros_like(guess)
            state = _State(
                guess,
                texture,
                Copy.at(gradient(texture, "reflect")),
                Copy.at(ShearedBlocks(guess).cut(torch.stack(len(SHEARS) * [texture], 2))),
                Copy.at(torch.zeros_like(observed)),
                None if self.bounds is None else Copy.at(guess.clamp(*self.bounds)),
            )
            return iterate(
                self._advance,
                state,
                given,
                self.stopping,
                contrast=contrast(observed, operator),
                separable=is_built_in(operator),
            )

    def _advance(self, state: _State, given: _Given, work: Workspace) -> _State:
        operator, step = given.operator, given.step
        blocks = work.keep("blocks", lambda: ShearedBlocks(state.cartoon))

        # The data and the bounds pull u + v towards one target, with a weight of 1 each.
        image = state.cartoon + state.texture
        miss = operator.A(image) - given.observed - state.residual.target()
        target, pull = image - operator.A_adjoint(miss) / given.norm_squared, 1
        if state.bounded is not None:
            target, pull = (target + state.bounded.target()) / 2, 2

        # Least squares in u and the parts at once: eliminating the parts leaves one Laplace solve.
        parts = blocks.average(state.blocks.target())
        parts -= parts.mean(_PLANE, keepdim=True)
        room = target - parts.sum(2)
        stiffness = pull / (1 + len(SHEARS) * pull / COVER)
        solve = work.keep("laplace", lambda: LaplaceSolver(room, "reflect", identity=stiffness))
        cartoon = solve(gradient_adjoint(state.edges.target(), "reflect") + stiffness * room)
        parts += (stiffness / COVER * (room - cartoon)).unsqueeze(2)
        texture = parts.sum(2)

        image, bounded = cartoon + texture, state.bounded
        if bounded is not None and self.bounds is not None:
            bounded = bounded.follow(
                image, partial(torch.clamp, min=self.bounds[0], max=self.bounds[1])
            )
        shorten = partial(TotalVariation().prox, threshold=self.lam * step)
        return _State(
            cartoon,
            texture,
            state.edges.follow(gradient(cartoon, "reflect"), shorten),
            state.blocks.follow(blocks.cut(parts), partial(svt, threshold=step.unsqueeze(-1))),
            state.residual.follow(
                operator.A(image) - given.observed, partial(_into_ball, radius=given.epsilon)
            ),
            bounded,
        )


def _into_ball(residual: Tensor, radius: Tensor) -> Tensor:
    norm = torch.linalg.vector_norm(residual, dim=_PLANE, keepdim=True)
    return residual * (radius / torch.maximum(norm, radius).clamp_min(tiny(norm)))


SHEARS = (0, 1, -1)
SIDE, STRIDE = 16, 8
#: Every pixel lies in this many blocks, so BᵀB is this number.
COVER = (SIDE // STRIDE) ** 2


class ShearedBlocks:
    """Maps parts (N, C, 3, H, W) to blocks (N, C, K, 16, 16), at 0° and ±45°.

    Blocks wrap around the image, after zeros have filled its sides up to a multiple of the stride.
    """

    def __init__(self, like: Tensor) -> None:
        height, width = like.shape[-2:]
        self.shape = (len(SHEARS), height, width)
        self.outside = len(SHEARS) * height * width

        def positions(length: int) -> Tensor:
            padded = max(length + -length % STRIDE, SIDE)
            return torch.arange(padded + SIDE - STRIDE).unfold(0, SIDE, STRIDE) % padded

        rows, columns = positions(height)[:, None, :, None], positions(width)[None, :, None, :]
        planes = torch.stack(
            [
                (part * height + rows) * width + (columns + shear * rows) % width
                for part, shear in enumerate(SHEARS)
            ]
        )
        inside = (rows < height) & (columns < width)
        self.index = torch.where(inside, planes, self.outside).flatten().to(like.device)

    def cut(self, parts: Tensor) -> Tensor:
        pixels = pad(parts.flatten(2), (0, 1))
        return pixels.gather(2, self._index_for(parts)).unflatten(2, (-1, SIDE, SIDE))

    def average(self, blocks: Tensor) -> Tensor:
        """The parts whose blocks are nearest to these: Bᵀ / COVER."""
        pixels = blocks.new_zeros(*blocks.shape[:2], self.outside + 1)
        pixels.scatter_add_(2, self._index_for(blocks), blocks.flatten(2))
        return pixels[..., :-1].unflatten(2, self.shape) / COVER

    def _index_for(self, batch: Tensor) -> Tensor:
        return self.index.expand(*batch.shape[:2], -1)
