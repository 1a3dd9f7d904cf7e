"""GAT: plug-and-play with a learned joint prior on the cartoon and the texture."""

from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import fold, pad, unfold

from rlrp_torch._support.checks import check_count
from rlrp_torch._support.limits import MOST_LAYERS
from rlrp_torch._support.tensors import full_precision
from rlrp_torch.baselines.base import About, Baseline, check_positive, given_or
from rlrp_torch.baselines.joint_prior import JointPrior
from rlrp_torch.baselines.levels import estimate_deviation
from rlrp_torch.files.models import load_model
from rlrp_torch.operators import Operator, first_guess, solve_normal
from rlrp_torch.operators.statistics import contrast
from rlrp_torch.solvers.result import Decomposition

WEIGHTS = Path(__file__).parent / "weights" / "gat.safetensors"

_TILE, _STRIDE = 64, 48
_TILES_AT_ONCE = 16
# At this share of the contrast, noise makes the data step go half-way to the observation.
_HALFWAY_NOISE = 0.06
# With no noise the data step is a projection; this keeps it defined at hidden pixels.
_LEAST_SHIFT = 1e-6


class GAT(Baseline):
    """Gradient steps on a learned prior R(u, v), each followed by a step towards the data.

    The data step is the prox of ‖Φ(u + v) − b‖² with a weight set by the noise. With no noise
    it is the projection on Φ(u + v) = b. Each channel is its own problem.

    Args:
        steps: How many gradient steps.
        step_size: Their length. The network was trained for 1.
        noise: The noise's standard deviation, estimated if left out.
        smoothing: A factor on the noise.
        pretrained: Start from the shipped weights, frozen, and not from random ones.
    """

    about = About(
        source="Guennec, Aujol and Traonmilin, SIAM J. Imaging Sci. 18(2), 2025",
        closeness="same method, a smaller network trained here",
        search_space={"smoothing": (0.3, 4.0), "step_size": (0.3, 1.4)},
        published={task: {"noise": 0.0} for task in ("denoise", "denoise-synthetic")},
    )

    def __init__(
        self,
        *,
        steps: int = 10,
        step_size: float = 1.0,
        noise: float | None = None,
        smoothing: float = 1.0,
        pretrained: bool = True,
    ) -> None:
        super().__init__()
        check_count("steps", steps, most=MOST_LAYERS)
        check_positive(step_size=step_size, smoothing=smoothing)
        check_positive(noise=noise, or_zero=True)
        self.steps, self.step_size, self.noise, self.smoothing = steps, step_size, noise, smoothing
        if pretrained:
            with torch.random.fork_rng(devices=[]):
                self.prior = JointPrior()
            load_model(WEIGHTS, into=self).requires_grad_(False)
        else:
            self.prior = JointPrior()

    def split(self, observed: Tensor, operator: Operator) -> Decomposition:
        with full_precision(observed):
            typical = self.typical_noise(observed.detach(), operator)
            noise = given_or(self.noise, estimate_deviation(observed.detach(), operator, typical))
            relative = self.smoothing * noise / (_HALFWAY_NOISE * contrast(observed, operator))
            shift = relative.square().clamp_min(_LEAST_SHIFT)
            cartoon = first_guess(operator, observed)
            texture = torch.zeros_like(cartoon)
            for _ in range(self.steps):
                pairs = torch.stack([cartoon, texture], dim=2)
                slope = self._prior_gradient(pairs.flatten(0, 1)).view_as(pairs)
                cartoon, texture = (pairs - self.step_size * slope).unbind(2)
                misfit = operator.A_adjoint(observed - operator.A(cartoon + texture))
                move = solve_normal(operator, misfit, shift) / 2
                cartoon, texture = cartoon + move, texture + move
        return Decomposition.of(cartoon, texture, iterations=self.steps)

    def _prior_gradient(self, pairs: Tensor) -> Tensor:
        """∇R on overlapping tiles, blended with weights that fade towards a tile's edge."""
        height, width = pairs.shape[-2:]
        tile = tuple(min(_TILE, side + -side % 8) for side in (height, width))
        below, right = (
            size - side if side < size else (size - side) % _STRIDE
            for side, size in zip((height, width), tile, strict=True)
        )
        padded = pad(pairs, (0, right, 0, below), mode="replicate")
        tiles = unfold(padded, tile, stride=_STRIDE).mT.reshape(-1, 2, *tile)
        weight = next(self.prior.parameters())
        slopes = torch.cat(
            [self.prior.gradient(some.to(weight)).to(some) for some in tiles.split(_TILES_AT_ONCE)]
        )
        down, across = (torch.hann_window(side + 2, periodic=False)[1:-1] for side in tile)
        window = torch.outer(down, across).to(pairs)

        def overlay(pieces: Tensor, count: int) -> Tensor:
            columns = pieces.reshape(count, -1, pieces[0].numel()).mT
            return fold(columns, padded.shape[-2:], tile, stride=_STRIDE)[..., :height, :width]

        coverage = overlay(window.expand(len(tiles) // len(pairs), *tile), 1)
        return overlay(window * slopes, len(pairs)) / coverage
