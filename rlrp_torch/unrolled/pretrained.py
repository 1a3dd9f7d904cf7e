"""The network that ships with the package."""

from pathlib import Path

from rlrp_torch.files.models import load_model
from rlrp_torch.unrolled.network import LearnedSolver, Specialists

WEIGHTS = Path(__file__).parent / "weights"


def pretrained(*, quick: bool = False) -> Specialists:
    """A trained unrolled solver, called like any method: `pretrained()(image, operator)`.

    It needs no weights, noise level or download, and takes any size and number of channels. Each
    call returns a new copy, frozen and in eval mode; `.requires_grad_()` makes it trainable.

    Args:
        quick: Leave out the self-ensemble. That halves the time, for a slightly worse split.

    Example:
        >>> rl.pretrained(quick=True)(torch.rand(16, 16)).cartoon.shape
        torch.Size([16, 16])
    """
    solvers = {name: _shipped(name) for name in ("denoising", "deblurring", "mild", "grain")}
    for name, solver in solvers.items():
        solver.both_ways = not quick and name != "deblurring"
    return Specialists(**solvers).requires_grad_(False).eval()


def _shipped(name: str) -> LearnedSolver:
    path = WEIGHTS / f"{name}.safetensors"
    solver = load_model(path)
    if not isinstance(solver, LearnedSolver):
        raise ValueError(f"{path} holds another model: reinstall rlrp_torch")
    return solver
