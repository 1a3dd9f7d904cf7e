"""The learned prox: from a noisy picture to a restored one and its texture."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rlrp_torch.unrolled.network.blocks import working_type
from rlrp_torch.unrolled.network.filters import Planes, padded
from rlrp_torch.unrolled.network.robust_step import Advice, Evidence
from rlrp_torch.unrolled.network.spectral_gains import SpectralGains
from rlrp_torch.unrolled.network.unet import SummarisingUNet

# The U-Net's channels: those for the whole picture, and those for each of its planes.
_SHARED_INPUTS, _PLANE_INPUTS = 2, 5
_SHARED_OUTPUTS, _PLANE_OUTPUTS = 4, 3


class Belief(NamedTuple):
    """The state between stages."""

    restored: Tensor
    """(pictures, planes, H, W)."""
    texture: Tensor
    """In luma and chroma, as `Planes` gives them."""
    advice: Advice
    context: Tensor
    """A summary of each picture."""
    memory: Sequence[Tensor] = ()


class SpectralProx(nn.Module):
    """Spectral shrinkage proposes a restored picture and a texture, and a U-Net corrects both.

    The U-Net reads `cues` more maps of each plane, which are the same at every stage.
    """

    def __init__(
        self, window: int, widths: Sequence[int], depths: Sequence[int], context: int, cues: int = 0
    ) -> None:
        super().__init__()
        self.multiple = 2 ** len(widths)
        self.shrinkage = SpectralGains(window, context)
        inputs = _SHARED_INPUTS + 3 * (_PLANE_INPUTS + cues)
        outputs = _SHARED_OUTPUTS + 3 * _PLANE_OUTPUTS
        self.unet = SummarisingUNet(inputs, outputs, widths, depths, context)

    def forward(
        self,
        evidence: Evidence,
        belief: Belief,
        background: Tensor,
        response: Tensor,
        pattern: Tensor,
        planes: Planes,
        cues: Sequence[Tensor] = (),
    ) -> Belief:
        count, (height, width) = background.shape[1], background.shape[2:]
        # Without its background a picture looks the same at any brightness.
        data, before = (planes.of(x - background) for x in (evidence.image, belief.restored))
        restored, proposed = self.shrinkage(
            data, before, belief.texture, evidence.level, response, belief.context
        )

        trust, root = evidence.trust.mean(1, keepdim=True), evidence.level.sqrt()
        refused = planes.of(evidence.refused / (1 + evidence.refused.abs() / 2))
        by_plane = (
            (data - restored) / (2 * root),
            restored,
            proposed,
            before - belief.texture,
            refused,
            *cues,
        )
        # Luma comes first, so a grey picture uses the first channels of the same weights.
        inputs = [
            root - 0.3,
            trust - 0.7,
            *chain(*zip(*(x.split(1, 1) for x in by_plane), strict=True)),
        ]
        images = padded(torch.cat(inputs, 1).to(working_type(data)), self.multiple)
        sizes = [_SHARED_OUTPUTS, count * _PLANE_OUTPUTS]
        maps, memory = self.unet(images, sum(sizes), belief.memory, belief.context)
        context = belief.context + self.unet.summary(memory[-1].to(data))
        shared, own = maps[..., :height, :width].to(data).split(sizes, 1)
        tails, revision, mix, gate = (4 * shared).split(1, 1)
        change, texture_change, weight = own.unflatten(1, (count, -1)).unbind(2)

        restored = restored + change * (root + 1 - trust)
        # New detail joins the texture, unless only a pattern counts as such.
        texture = belief.texture + (1 - pattern) * (restored - before)
        texture = (texture.lerp(proposed, mix.sigmoid()) + texture_change) * (gate + 3).sigmoid()
        advice = Advice(planes.images(4 * weight), tails, belief.advice.level + revision / 2)
        return Belief(planes.images(restored) + background, texture, advice, context, memory)
