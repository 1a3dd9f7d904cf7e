"""The network that ships with the package."""

from pathlib import Path

from rlrp_torch.unrolled.model_file import load_model
from rlrp_torch.unrolled.network import LearnedSolver, Specialists

WEIGHTS = Path(__file__).parent / "weights"


def pretrained() -> Specialists:
    """A trained unrolled solver, called like any method: `pretrained()(image, operator)`.

    It needs no weights, noise level or download, and takes any size and number of channels. Each
    call returns a new copy, frozen and in eval mode; `.requires_grad_()` makes it trainable.
    """
    return Specialists(_shipped("denoising"), _shipped("deblurring")).requires_grad_(False).eval()


def _shipped(name: str) -> LearnedSolver:
    path = WEIGHTS / f"{name}.safetensors"
    solver = load_model(path)
    if not isinstance(solver, LearnedSolver):
        raise ValueError(f"{path} holds another model: reinstall rlrp_torch")
    return solver
