"""The methods to compare with, by name. docs/baselines.md says how close each is to its source."""

from typing import Any

from rlrp_torch.baselines.base import About, Baseline
from rlrp_torch.baselines.bm3d import BM3D, RobustBM3D
from rlrp_torch.baselines.clrp import CLRP
from rlrp_torch.baselines.cnn import CNN
from rlrp_torch.baselines.gat import GAT
from rlrp_torch.baselines.hkz import HKZ
from rlrp_torch.baselines.l0 import L0
from rlrp_torch.baselines.lwc import LWC
from rlrp_torch.baselines.median import Median
from rlrp_torch.baselines.nyz import NYZ
from rlrp_torch.baselines.omy import OMY
from rlrp_torch.baselines.pwh import PWH
from rlrp_torch.baselines.rgf import RGF
from rlrp_torch.baselines.rtv import RTV
from rlrp_torch.baselines.tv import TV, HuberTV
from rlrp_torch.operators import UnsupportedOperatorError

__all__ = ["UnsupportedOperatorError", "about", "get", "names"]

_BASELINES: dict[str, type[Baseline]] = {
    "CLRP": CLRP,
    "NYZ": NYZ,
    "HKZ": HKZ,
    "OMY": OMY,
    "PWH": PWH,
    "LWC": LWC,
    "GAT": GAT,
    "median": Median,
    "TV": TV,
    "TV-Huber": HuberTV,
    "BM3D": BM3D,
    "robust-BM3D": RobustBM3D,
    "CNN": CNN,
    "RTV": RTV,
    "L0": L0,
    "RGF": RGF,
}


def names() -> list[str]:
    """The baselines that can run here. Those with BM3D need the `bm3d` package.

    Example:
        >>> "RTV" in rl.baselines.names()
        True
    """
    return [name for name, baseline in _BASELINES.items() if baseline.available()]


def get(name: str, **options: Any) -> Baseline:
    """Build a baseline, to be called as `method(observed, operator=None)`. Case is ignored.

    Example:
        >>> rl.baselines.get("median")(torch.rand(16, 16)).cartoon.shape
        torch.Size([16, 16])
    """
    return _find(name)(**options)


def about(name: str) -> About:
    """A baseline's source, closeness, operators, search space and published settings.

    Example:
        >>> "mask" in rl.baselines.about("TV").operators
        True
    """
    return _find(name).about


def _find(name: str) -> type[Baseline]:
    for known, baseline in _BASELINES.items():
        if known.casefold() == str(name).casefold():
            return baseline
    raise ValueError(f"there is no baseline named {name!r}; choose from {', '.join(names())}")
