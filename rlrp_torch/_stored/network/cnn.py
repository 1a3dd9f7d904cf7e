"""How a `CNN` that was trained with one of the first two noise rules sees an image."""

import torch
from torch import Tensor

from rlrp_torch._stored.network.blind import BlindNetwork
from rlrp_torch._stored.network.observation import Observation, faintness
from rlrp_torch._stored.network.planes import FormerPlanes
from rlrp_torch.baselines.cnn import CNN
from rlrp_torch.unrolled.network.filters import background

_LARGEST_RESIDUAL = 8.0


class FormerCNN(BlindNetwork):
    """Runs the U-Net of `network`, with its noise rule and in its mode."""

    def __init__(self, network: CNN) -> None:
        super().__init__()
        self.unet, self.multiple = network.unet, network.multiple
        self.estimator, self.training = network.estimator, network.training

    def estimate(self, seen: Observation) -> tuple[Tensor, Tensor]:
        planes = FormerPlanes(seen.guess, colour=seen.colour, multiple=self.multiple)
        # Unclipped Cauchy noise would otherwise swamp its neighbours.
        residual = (seen.values - seen.guess).clamp(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        images = (
            residual * seen.known,
            seen.guess - background(seen.guess),
            seen.extreme * seen.noise,
        )
        holes = planes.of(1 - seen.known)[:, :1]
        facts = [
            planes.for_each(fact).expand_as(holes) for fact in (seen.noise, seen.sharpness / 4)
        ]
        by_channel = torch.stack([planes.of(image) for image in images], 2).flatten(1, 2)
        changes, _ = self.unet(torch.cat([holes, *facts, by_channel], 1), 2 * planes.channels)
        # Noiseless pixels are kept from the start, as the last data step of the other keeps them.
        start = seen.guess + images[0] * faintness(seen.noise)
        return start + planes.images(changes[:, 0::2]), seen.guess + planes.images(changes[:, 1::2])
