"""A plain convolutional network: what the shipped network's training buys without its structure."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from rlrp_torch._support.checks import Weight
from rlrp_torch._support.tensors import full_precision
from rlrp_torch.baselines.base import About, Baseline
from rlrp_torch.files.models import load_model
from rlrp_torch.noise.estimate import Noise
from rlrp_torch.operators import Operator
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.unrolled.network.base import Network
from rlrp_torch.unrolled.network.blocks import working_type
from rlrp_torch.unrolled.network.filters import Planes, background
from rlrp_torch.unrolled.network.measurements import Measurements
from rlrp_torch.unrolled.network.unet import UNet

WEIGHTS = Path(__file__).parent / "weights" / "cnn.safetensors"
# In deviations of the picture. Unclipped Cauchy noise would otherwise swamp its neighbours.
_LARGEST_RESIDUAL = 8.0
_FAINT_NOISE = 0.14


class CNN(Baseline, Network):
    """One residual U-Net from the observation to the restored image and its cartoon.

    It gets what the shipped network starts from: the same units, first guess, noise level, outliers
    and mask. Of a blur it is told only the strength, since it takes no step through Φ.

    Args:
        widths, depths: The channels and residual blocks of each level.
        pretrained: Start from the shipped weights, frozen, and not from random ones.
    """

    about = About(
        source="a residual U-Net",
        closeness="trained here, on the shipped network's data",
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

    def split(
        self,
        observed: Tensor,
        operator: Operator,
        *,
        noise: Weight | Noise | None = None,
        scale: float = 1.0,
    ) -> Decomposition:
        """`noise` and `scale` are those of `decompose`."""
        if former := getattr(self.estimator, "former_cnn", None):  # A file of an earlier form.
            return former(self).split(observed, operator, noise=noise, scale=scale)
        return self.split_by(self._parts, observed, operator, noise, scale)

    def _parts(self, observed: Tensor, operator: Operator, noise: Noise) -> Tensor:
        with full_precision(observed):
            seen = Measurements(observed, operator, noise)
        maps = seen.guess, seen.values, seen.known, seen.outliers, seen.extreme, seen.level
        guess, values, known, outliers, extreme, level = map(seen.by_picture, maps)
        planes = Planes(guess, colour=seen.planes == 3, multiple=self.multiple)
        residual = (values - guess) * known
        bounded = residual.clamp(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        images = (
            bounded * (1 - outliers),
            guess - background(guess),
            extreme * level + bounded * outliers,
        )
        facts = 1 - known * (1 - outliers), level.sqrt(), seen.by_picture(seen.sharpness()) / 4
        inputs = [planes.of(fact.expand_as(guess))[:, :1] for fact in facts]
        inputs.append(torch.stack([planes.of(image) for image in images], 2).flatten(1, 2))
        changes, _ = self.unet(torch.cat(inputs, 1).to(working_type(guess)), 2 * planes.channels)
        restored, cartoon = (planes.images(changes[:, first::2].to(guess)) for first in (0, 1))
        # Noiseless pixels are kept from the start, as the last data step of the other keeps them.
        kept = residual * (1 - outliers) / (1 + (level / _FAINT_NOISE).square())
        return seen.parts(*((guess + x).reshape_as(seen.guess) for x in (kept + restored, cartoon)))
