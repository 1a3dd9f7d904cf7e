"""The value of --model."""

from collections.abc import Sequence
from pathlib import Path

from torch import nn

PRETRAINED = "pretrained"


def load_method(model: str, trust: Sequence[str] = ()) -> nn.Module:
    """The shipped network, or the method in a model file or checkpoint."""
    if model == PRETRAINED:
        from rlrp_torch.unrolled.pretrained import pretrained

        return pretrained()
    if not Path(model).exists() or Path(model).is_dir():
        raise ValueError(
            f"--model {model}: no such file; give {PRETRAINED}, or a file such as "
            "runs/train/model.safetensors"
        )
    from rlrp_torch.files.models import load_model

    return load_model(model, trust=trust)
