"""The network that ships with the package."""

from pathlib import Path

from rlrp_torch.files.models import load_model
from rlrp_torch.unrolled.network import SolverPair, UnrolledHQS

WEIGHTS = Path(__file__).parent / "weights"


def pretrained(*, quick: bool = False) -> SolverPair:
    """A trained unrolled solver, called like any method: `pretrained()(image, operator)`.

    It needs no weights, noise level or download, and takes any size and number of channels. A call
    may also give `noise` and `scale`, as for `decompose`, and `pattern=True`, with which only a
    regular pattern counts as texture: a halftone screen, canvas, paper or moiré.

    Each call of this function returns a new copy, frozen and in eval mode; `.requires_grad_()`
    makes it trainable.

    Args:
        quick: Has no effect. It is accepted for programs written against version 0.1.

    Example:
        >>> rl.pretrained()(torch.rand(16, 16), pattern=True).cartoon.shape
        torch.Size([16, 16])
    """
    return SolverPair(_shipped("denoising"), _shipped("deblurring")).requires_grad_(False).eval()


def _shipped(name: str) -> UnrolledHQS:
    path = WEIGHTS / f"{name}.safetensors"
    solver = load_model(path)
    if not isinstance(solver, UnrolledHQS):
        raise ValueError(f"{path} holds another model: reinstall rlrp_torch")
    return solver
