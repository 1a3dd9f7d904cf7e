"""The method inside an adapter."""

from torch import nn

from rlrp_torch.auto.automatic import Automatic


def checked_method(method: nn.Module | None) -> nn.Module:
    """The caller's method, or else the one behind `decompose`."""
    if method is None:
        return Automatic()
    if not isinstance(method, nn.Module):
        raise TypeError(
            f"method must be a module such as rl.PPS(...) or rl.pretrained(), not {method!r}"
        )
    return method
