"""The network that ships with the package, and the method that a name or a file stands for."""

from pathlib import Path

from torch import nn

from rlrp_torch._support.atomic import PathLike
from rlrp_torch.files.blueprint import Trust
from rlrp_torch.files.models import load_model
from rlrp_torch.unrolled.network import SolverPair, UnrolledHQS

WEIGHTS = Path(__file__).parent / "weights"


def pretrained() -> SolverPair:
    """A trained unrolled solver, called like any method: `pretrained()(image, operator)`.

    It needs no weights, noise level or download, and takes any size and number of channels. A call
    may also give `noise` and `scale`, as for `decompose`, and `pattern=True`, with which only a
    regular pattern counts as texture: a halftone screen, canvas, paper or moiré. A volume
    (N, C, D, H, W), which may have a `spacing`, is solved in sections across each of its axes.

    Each call of this function returns a new copy, frozen and in eval mode; `.requires_grad_()`
    makes it trainable.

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


PRETRAINED = "pretrained"


def load_method(model: PathLike, trust: Trust = ()) -> nn.Module:
    """A shipped network, or the method in a model file or checkpoint."""
    if model == PRETRAINED:
        return pretrained()
    if not Path(model).exists() or Path(model).is_dir():
        raise ValueError(
            f"--model {model}: no such file; give {PRETRAINED}, or a file such as "
            "runs/train/model.safetensors"
        )
    return load_model(model, trust=trust)
