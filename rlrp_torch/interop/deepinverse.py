"""This package's methods as DeepInverse models, for its `Trainer`, `test` and losses."""

from typing import Any

from torch import Tensor, nn

from rlrp_torch.interop.wrapped import checked_method
from rlrp_torch.operators import Mask, Operator

try:
    import deepinv
except ModuleNotFoundError as error:
    if error.name != "deepinv":
        raise
    raise ModuleNotFoundError(
        "this adapter needs DeepInverse: pip install deepinv", name="deepinv"
    ) from None


class Reconstructor(deepinv.models.Reconstructor):
    """Called as `model(y, physics)`, and returns the restored image.

    Args:
        method: any method. The default is the one behind `decompose`. It is kept as `.method`,
            which gives the two parts and is what `save_model` takes.
    """

    def __init__(self, method: nn.Module | None = None) -> None:
        super().__init__()
        self.method = checked_method(method)

    def forward(self, y: Tensor, physics: Operator | None = None, **options: Any) -> Tensor:
        return self.method(y, _built_in(physics), **options).restored


def _built_in(physics: Any) -> Operator | None:
    """Our own form of plain noise and of a mask, which PPS and most baselines insist on."""
    # Exact types, since a subclass may measure something else.
    if type(physics) is deepinv.physics.Denoising:
        return None
    if type(physics) is deepinv.physics.Inpainting:
        known = physics.mask != 0
        if (physics.mask == known).all():
            return Mask(known)
    return physics
