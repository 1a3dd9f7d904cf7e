"""A plain convolutional network: what the shipped network's training buys without its structure."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from rlrp_torch.baselines.base import About, Baseline
from rlrp_torch.files.models import load_model
from rlrp_torch.unrolled.network.blind import BlindNetwork
from rlrp_torch.unrolled.network.filters import Planes, background
from rlrp_torch.unrolled.network.observation import Observation, faintness
from rlrp_torch.unrolled.network.unet import UNet

WEIGHTS = Path(__file__).parent / "weights" / "cnn.safetensors"
_LARGEST_RESIDUAL = 8.0


class CNN(Baseline, BlindNetwork):
    """One residual U-Net from the observation to the restored image and its cartoon.

    It gets what the shipped network starts from: the same units, median estimate, noise level and
    mask. Of a blur it is told only the strength, since it takes no step through Φ.

    Args:
        widths, depths: The channels and residual blocks of each level.
        pretrained: Start from the shipped weights, frozen, and not from random ones.
    """

    about = About(
        source="a residual U-Net",
        closeness="trained here, as the shipped network's general solver was",
        operators=("identity", "mask", "blur"),
    )

    def __init__(
        self,
        *,
        widths: Sequence[int] = (48, 64, 96),
        depths: Sequence[int] = (4, 6, 4),
        pretrained: bool = True,
    ) -> None:
        super().__init__()
        self.multiple = 2 ** len(widths)
        with torch.random.fork_rng(devices=[], enabled=pretrained):
            self.unet = UNet(3 + 3 * 3, 2 * 3, widths, depths)
        if pretrained:
            load_model(WEIGHTS, into=self).requires_grad_(False)

    def estimate(self, seen: Observation) -> tuple[Tensor, Tensor]:
        planes = Planes(seen.guess, colour=seen.colour, multiple=self.multiple)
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
