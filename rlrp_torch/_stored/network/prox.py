"""The learned prox: from a noisy image to a restored one and its cartoon."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rlrp_torch._stored.network.data_step import CONTEXT, Evidence
from rlrp_torch._stored.network.observation import Observation
from rlrp_torch._stored.network.planes import FormerPlanes
from rlrp_torch._stored.network.shrinkage import SpectralShrinkage, noise_power
from rlrp_torch.unrolled.network.unet import UNet


class Estimate(NamedTuple):
    """The state between stages. The three images have the shape of the result."""

    restored: Tensor
    cartoon: Tensor
    doubt: Tensor
    memory: Sequence[Tensor] = ()


class LearnedProx(nn.Module):
    """Spectral shrinkage proposes a restored image and a texture, and a U-Net corrects both."""

    informed = False

    def __init__(
        self,
        window: int,
        widths: Sequence[int],
        depths: Sequence[int],
        hidden: int,
        deblurs: bool,
        informed: bool = False,
    ) -> None:
        super().__init__()
        self.informed = informed
        self.shrinkage = (
            SpectralShrinkage(window, hidden, CONTEXT, deblurs=deblurs) if window else None
        )
        self.unet = UNet(2 + 4 * 3, 1 + 2 * 3, widths, depths, CONTEXT if informed else 0)

    def forward(
        self,
        seen: Observation,
        evidence: Evidence,
        estimate: Estimate,
        background: Tensor,
        planes: FormerPlanes,
    ) -> Estimate:
        # Without its background an image looks the same at any brightness.
        data, restored, cartoon = (
            planes.of(image - background)
            for image in (evidence.image, estimate.restored, estimate.cartoon)
        )
        noise, context = planes.for_each(evidence.image_noise), planes.for_each(evidence.context)
        variation = planes.shared_map(seen.variation)
        noise, first_noise = noise * variation, planes.for_each(evidence.first_noise) * variation
        if self.shrinkage is None:
            texture = restored - cartoon
        else:
            response = None
            if self.shrinkage.deblurs:
                response = planes.for_each(seen.response(self.shrinkage.side))
            power = None
            if self.informed:
                grain, shared = seen.kind.grain.mean(1, keepdim=True), seen.kind.shared
                power = planes.for_each(
                    noise_power(grain, shared, planes.channels, self.shrinkage.side)
                )
            restored, texture = self.shrinkage(
                data, restored, cartoon, first_noise, context, response, power
            )

        # The offset keeps holes visible when there is no noise.
        trust = (planes.of(evidence.trust)[:, :1] - 0.5) * (noise + 0.3)
        # Luma comes first, so a grey image uses the first channels of the same weights.
        images = torch.stack([data - restored, restored, texture, cartoon], 2).flatten(1, 2)
        inputs = torch.cat([noise.expand_as(trust), trust, images], 1)
        steering = context if self.informed else None
        changes, memory = self.unet(inputs, 1 + 2 * planes.channels, estimate.memory, steering)
        restored = restored + changes[:, 1::2]
        proposal = restored - texture
        cartoon = ((cartoon + proposal) / 2 if estimate.memory else proposal) + changes[:, 2::2]
        restored, cartoon = (planes.images(part) + background for part in (restored, cartoon))
        return Estimate(restored, cartoon, planes.images(changes[:, :1]), memory)
