"""Score methods against each other: methods × images × degradations × seeds."""

from rlrp_torch.comparison.results import Results
from rlrp_torch.comparison.run import compare

__all__ = ["Results", "compare"]
