"""The call that the networks of the first two releases share."""

from functools import partial

from torch import Tensor

from rlrp_torch._support.checks import Weight, check_scale
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Operator
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.unrolled.network.base import Network

# From this scale on, the reduced copy is small enough to pay for a self-ensemble.
_SMALL_COPY = 2


class EnsembleNetwork(Network):
    """A subclass writes `parts`."""

    @property
    def noise_rule(self) -> int:
        return getattr(self.estimator, "number", 3)

    def parts(self, observed: Tensor, operator: Operator, noise: Noise, *, once: bool) -> Tensor:
        """The cartoon stacked on the texture. `once` forgoes a self-ensemble."""
        raise NotImplementedError

    def split(
        self,
        observed: Tensor,
        operator: Operator,
        *,
        noise: Weight | Noise | None = None,
        scale: float = 1.0,
    ) -> Decomposition:
        """`noise` and `scale` are those of `decompose`."""
        scale = check_scale(scale)
        whole, copy = (partial(self.parts, once=once) for once in (scale > 1, scale < _SMALL_COPY))
        return self.split_by(whole, observed, operator, noise, scale, copy)
