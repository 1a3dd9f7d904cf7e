"""Any image-to-image module in the place of a prox, as in plug-and-play methods."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from rlrp_torch._support.workspace import FRESH, Workspace
from rlrp_torch.terms.low_rank import TexturePrior


class Denoiser(TexturePrior):
    """A module as the texture's prior or, as PDHG's `cartoon_prior`, the cartoon's.

    It is trained, moved and saved with its method. It minimises nothing that is known, so there
    is no objective and no gap.

    Args:
        module: maps (N, C, H, W) images to images of that shape. If its second argument has no
            default or is named `sigma` or `ths`, as in DeepInverse, it gets the noise level (N,) to
            remove: the step times μ / (√H + √W) for the texture, and times τ for the cartoon.
        offset: added before the module and taken off after it. A texture lies about zero, so give
            0.5 for a module that was trained on images in [0, 1].

    Example:
        >>> prior = rl.terms.Denoiser(torch.nn.Conv2d(1, 1, 3, padding=1))
        >>> network = rl.UnrolledPDHG(3, tau=0.05, mu=0.4, c=0.1, prior=prior)
        >>> network(torch.rand(8, 8)).texture.sum().backward()
        >>> prior.module.weight.grad.shape
        torch.Size([1, 1, 3, 3])
    """

    unbiased = True

    def __init__(self, module: nn.Module, offset: float = 0.0) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise TypeError(f"a Denoiser takes a torch.nn.Module, not {type(module).__name__}")
        self.module, self.offset, self.told = module, offset, _takes_level(module)

    @property
    def convex(self) -> bool:
        return False

    def value(self, texture: Tensor) -> Tensor:
        return texture.new_full((len(texture), 1, 1, 1), math.nan)

    def prox(
        self, point: Tensor, threshold: Tensor, memory: Any = None, work: Workspace = FRESH
    ) -> tuple[Tensor, Any]:
        level = [threshold.flatten() / self.noise_norm(point.shape)] if self.told else []
        denoised = self.module(point + self.offset, *level)
        if not isinstance(denoised, Tensor) or denoised.shape != point.shape:
            found = tuple(denoised.shape) if isinstance(denoised, Tensor) else type(denoised)
            raise ValueError(
                f"the denoiser must return images of its input's shape {tuple(point.shape)}, "
                f"not {found}"
            )
        return denoised.to(point.dtype) - self.offset, None

    def noise_norm(self, shape: Sequence[int]) -> float:
        # That of the nuclear norm, so that one μ suits both.
        return math.sqrt(shape[-2]) + math.sqrt(shape[-1])


def _takes_level(module: nn.Module) -> bool:
    _, *others = inspect.signature(module.forward).parameters.values()
    if not others or others[0].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return False
    return others[0].name in ("sigma", "ths") or others[0].default is inspect.Parameter.empty
