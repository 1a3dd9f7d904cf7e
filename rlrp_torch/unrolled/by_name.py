"""The method that a word stands for: a shipped network's name, or a model file."""

from pathlib import Path

from torch import nn

from rlrp_torch._support.atomic import PathLike
from rlrp_torch.files.blueprint import Trust

PRETRAINED = "pretrained"
SHIPPED = (PRETRAINED, "pretrained-quick")  # The second name is that of version 0.1.


def load_method(model: PathLike, trust: Trust = ()) -> nn.Module:
    """A shipped network, or the method in a model file or checkpoint."""
    if isinstance(model, str) and model in SHIPPED:
        from rlrp_torch.unrolled.pretrained import pretrained

        return pretrained()
    if not Path(model).exists() or Path(model).is_dir():
        raise ValueError(
            f"--model {model}: no such file; give {PRETRAINED}, or a file such as "
            "runs/train/model.safetensors"
        )
    from rlrp_torch.files.models import load_model

    return load_model(model, trust=trust)
