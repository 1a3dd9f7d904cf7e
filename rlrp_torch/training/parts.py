"""The user's drawings and materials, from which scenes are blended."""

from pathlib import Path

import torch
from torch import Tensor

from rlrp_torch.files.images import read_image, read_pages
from rlrp_torch.simulation.blends import detail
from rlrp_torch.simulation.crop import centre
from rlrp_torch.training.library import Library, expanded

# Deviations of a material's fine detail. Amplified, a faint one shows mostly its file's rounding
# and JPEG blocks, so it is drawn less often.
_FLAT, _AMPLE = 0.002, 0.025


class Drawings(Library):
    """Pictures without texture. Where one is transparent, a ground shows through."""

    def read(self, file: Path) -> Tensor:
        page = read_pages(file)[0]
        if len(page.pixels) not in (1, 3):
            raise ValueError(f"it has {len(page.pixels)} bands, where grey or RGB is needed")
        alpha = torch.ones_like(page.pixels[:1]) if page.alpha is None else page.alpha[:1]
        layers = torch.cat([page.pixels.expand(3, -1, -1) * alpha, alpha])
        return (255 * layers).round() / 255 if page.bits == 8 else layers

    def worth(self, image: Tensor) -> float:
        if not image[3].any():
            raise ValueError("it is wholly transparent")
        if image.min() < 0 or image.max() > 1:
            raise ValueError("a drawing's values must lie between 0 and 1")
        return 1.0

    def draw(self) -> Tensor:
        return expanded(self.stored())


class Materials(Library):
    """Pictures that are all texture."""

    def read(self, file: Path) -> Tensor:
        return read_image(file)

    def worth(self, image: Tensor) -> float:
        if len(image) not in (1, 3):
            raise ValueError(f"it has {len(image)} bands, where grey or RGB is needed")
        deviation = float(detail(centre(image, 256).mean(0), 3).std(correction=0))
        if deviation < _FLAT:
            raise ValueError("it is flat, and a material needs a texture")
        return min(deviation / _AMPLE, 1) ** 2

    def draw(self) -> Tensor:
        return expanded(self.stored())
