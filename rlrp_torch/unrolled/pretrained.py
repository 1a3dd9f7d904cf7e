"""The network that ships with the package."""

from pathlib import Path

from rlrp_torch.unrolled.model_file import load_model
from rlrp_torch.unrolled.network import LearnedSolver

WEIGHTS = Path(__file__).parent / "weights" / "pretrained.safetensors"


def pretrained() -> LearnedSolver:
    """A trained unrolled solver, called like any method: `pretrained()(image, operator)`.

    It needs no weights, noise level or download, and takes any size and number of channels. Each
    call returns a new copy, frozen and in eval mode; `.requires_grad_()` makes it trainable.
    """
    network = load_model(WEIGHTS)
    if not isinstance(network, LearnedSolver):
        raise ValueError(f"{WEIGHTS} holds another model: reinstall rlrp_torch")
    return network.requires_grad_(False)
