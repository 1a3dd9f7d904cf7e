"""The user's drawings and materials, from which scenes are blended."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from rlrp_torch.files.picture import Picture
from rlrp_torch.simulation.blends import detail
from rlrp_torch.simulation.crop import centre
from rlrp_torch.training.library import Library, Stored, expanded

# Deviations of a material's fine detail. Amplified, a faint one shows mostly its file's rounding
# and JPEG blocks, so it is drawn less often.
_FLAT, _AMPLE = 0.002, 0.025


class Drawings(Library):
    """Pictures without texture. Where one is transparent, a ground shows through."""

    def prepare(self, file: Path, pages: Sequence[Picture]) -> Stored:
        page = pages[0]
        alpha = torch.ones_like(page.pixels[:1]) if page.alpha is None else page.alpha[:1]
        alpha = alpha if page.voids is None else alpha * ~page.voids.any(0)
        layers = torch.cat([_grey_or_rgb(page).expand(3, -1, -1) * alpha, alpha])
        return Stored(((255 * layers).round() / 255 if page.bits == 8 else layers).numpy())

    def worth(self, image: Tensor) -> float:
        if not image[3].any():
            raise ValueError("it is wholly transparent")
        if image.min() < 0 or image.max() > 1:
            raise ValueError("a drawing's values must lie between 0 and 1")
        return 1.0

    def draw(self) -> Tensor:
        return expanded(self.stored().pixels)


class Materials(Library):
    """Pictures that are all texture."""

    def prepare(self, file: Path, pages: Sequence[Picture]) -> Stored:
        return Stored(_grey_or_rgb(pages[0]).numpy())

    def worth(self, image: Tensor) -> float:
        deviation = float(detail(centre(image, 256).mean(0), 3).std(correction=0))
        if deviation < _FLAT:
            raise ValueError("it is flat, and a material needs a texture")
        return min(deviation / _AMPLE, 1) ** 2

    def draw(self) -> Tensor:
        return expanded(self.stored().pixels)


def _grey_or_rgb(page: Picture) -> Tensor:
    if len(page.pixels) not in (1, 3):
        raise ValueError(f"it has {len(page.pixels)} bands, where grey or RGB is needed")
    return page.filled
