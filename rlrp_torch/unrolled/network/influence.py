"""A learned influence function: how hard each measurement pulls, given its residual."""

from collections.abc import Sequence

from torch import Tensor, nn

from rlrp_torch.operators.neighbourhoods import local_mean
from rlrp_torch.unrolled.network.blocks import Dense, Pointwise
from rlrp_torch.unrolled.network.measurements import Measurements

_FEATURES, _STEERING = 11, 4
# On a nearly blank page the advice runs to thousands. With every feature bounded, so is the pull.
_LOUDEST = 12.0


class Influence(nn.Module):
    """Corrects a robust step at each entry, where one family of losses cannot fit every noise.

    It also reads the neighbours' residuals: a lone large one is an outlier, and several of one sign
    are detail that the estimate lacks.
    """

    def __init__(self, hidden: int, context: int) -> None:
        super().__init__()
        self.steering = Dense(context, _STEERING, gain=0.3)
        self.corrections = Pointwise(_FEATURES + _STEERING, hidden, 3, gain=0.02)

    def forward(
        self,
        seen: Measurements,
        relative: Tensor,
        size: Tensor,
        advised: Sequence[Tensor],
        context: Tensor,
    ) -> tuple[Tensor, ...]:
        """Terms for the weight's logarithm, the pull's stretch and the pull beyond a bound.

        `relative` is the residual in units of the noise, `size` a logarithm of its square, and
        `advised` the prox's maps of the weight and the tails.
        """
        root = (1 + relative.square()).rsqrt()
        direction = relative * root
        signed = direction * (1 + size / 2)
        nearby = 2 * local_mean(signed)
        features = [
            size,
            root,
            local_mean(size),
            size.mean(1, keepdim=True) if seen.planes == 3 else size,
            nearby * direction,
            seen.outliers,
            seen.extreme.abs(),
            seen.extreme * signed,
            seen.extreme * nearby,
            *(each.clamp(-_LOUDEST, _LOUDEST) / 2 for each in advised),
            *map(seen.by_entry, self.steering(context)[..., None, None].split(1, 1)),
        ]
        terms: tuple[Tensor, ...] = self.corrections(features)
        return terms
