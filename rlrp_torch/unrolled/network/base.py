"""What a network does around its learned part: the noise that it is told, and the scale."""

from torch import Tensor

from rlrp_torch._support.checks import Weight, check_scale
from rlrp_torch.core.noise_aware import NoiseAware
from rlrp_torch.core.result import Decomposition
from rlrp_torch.core.scale import enlarged_cartoon, reduced_copy
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Identity, Operator
from rlrp_torch.operators.neighbourhoods import gaussian_mean
from rlrp_torch.unrolled.network.stated import obeying

# From this scale on, the reduced copy is small enough to pay for a self-ensemble.
_SMALL_COPY = 2
# At scale ½, the texture gives the cartoon what a Gaussian of this σ passes.
_FINER_SIGMA = 2.0


class Network(NoiseAware):
    """A subclass writes `parts`."""

    stages = 1
    follows_image = True

    def parts(self, observed: Tensor, operator: Operator, noise: Noise, *, once: bool) -> Tensor:
        """The cartoon stacked on the texture. `once` forgoes a self-ensemble."""
        raise NotImplementedError

    def stages_for(self, observed: Tensor, operator: Operator) -> int:
        return self.stages

    def split(
        self,
        observed: Tensor,
        operator: Operator,
        *,
        noise: Weight | Noise | None = None,
        scale: float = 1.0,
    ) -> Decomposition:
        """`noise` and `scale` are those of `decompose`."""
        scale, noise = check_scale(scale), self.noise_in(observed, operator, noise)
        both = self.parts(observed, operator, noise.measured or noise, once=scale > 1)
        if noise.measured is not None:
            both = obeying(both, observed, operator, noise.level, noise.measured.level)
        cartoon, texture = both
        if scale > 1:
            restored = cartoon + texture
            copy = reduced_copy(restored, scale), Identity()
            small, _ = self.parts(*copy, self.noise_in(*copy), once=scale < _SMALL_COPY)
            cartoon = enlarged_cartoon(small, cartoon)
            texture = restored - cartoon
        elif scale < 1:
            coarse = gaussian_mean(texture, _FINER_SIGMA * scale / (1 - scale))
            cartoon, texture = cartoon + coarse, texture - coarse
        stages = self.stages_for(observed, operator)
        return Decomposition.of(cartoon, texture, iterations=stages, noise=noise.overall.flatten())
