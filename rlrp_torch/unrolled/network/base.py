"""What a network does around its learned part: the noise that it is told, and the scale."""

from collections.abc import Callable

from torch import Tensor

from rlrp_torch._support.checks import Weight, check_scale
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Identity, Operator
from rlrp_torch.operators.neighbourhoods import gaussian_mean
from rlrp_torch.solvers.noise_aware import NoiseAware
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.unrolled.network.stated import at_stated_level
from rlrp_torch.wrappers.scale import enlarged_cartoon, reduced_copy

#: From an observation to its cartoon stacked on its texture.
Parts = Callable[[Tensor, Operator, Noise], Tensor]
# At scale ½, the texture gives the cartoon what a Gaussian of this σ passes.
_FINER_SIGMA = 2.0


class Network(NoiseAware):
    """A subclass's `split` hands its learned part to `split_by`."""

    stages = 1
    follows_image = True

    def stages_for(self, observed: Tensor, operator: Operator) -> int:
        return self.stages

    def floor_for(self, observed: Tensor, operator: Operator) -> Tensor | None:
        """The value below which neither result may fall, whatever the options."""
        return None

    def split_by(
        self,
        parts: Parts,
        observed: Tensor,
        operator: Operator,
        noise: Weight | Noise | None,
        scale: float,
        parts_of_copy: Parts | None = None,
    ) -> Decomposition:
        """`noise` and `scale` are those of `decompose`. A scale above 1 splits a reduced copy."""
        scale, noise = check_scale(scale), self.noise_in(observed, operator, noise)
        both = parts(observed, operator, noise.measured or noise)
        if noise.measured is not None:
            both = at_stated_level(both, observed, operator, noise.level, noise.measured.level)
        cartoon, texture = both
        if scale > 1:
            restored = cartoon + texture
            copy = reduced_copy(restored, scale), Identity()
            small, _ = (parts_of_copy or parts)(*copy, self.noise_in(*copy))
            cartoon = enlarged_cartoon(small, cartoon)
            texture = restored - cartoon
        elif scale < 1:
            coarse = gaussian_mean(texture, _FINER_SIGMA * scale / (1 - scale))
            cartoon, texture = cartoon + coarse, texture - coarse
        if (floor := self.floor_for(observed, operator)) is not None:
            restored, cartoon = (x.maximum(floor) for x in (cartoon + texture, cartoon))
            texture = restored - cartoon
        stages = self.stages_for(observed, operator)
        return Decomposition.of(cartoon, texture, iterations=stages, noise=noise.overall.flatten())
