"""Training in Lightning, of any method that has parameters."""

from rlrp_torch.training.batches import Batch
from rlrp_torch.training.checkpoints import Checkpoints
from rlrp_torch.training.data_module import TrainingData
from rlrp_torch.training.module import TrainingModule
from rlrp_torch.training.reporting import Pictures, Progress
from rlrp_torch.training.soap import SOAP
from rlrp_torch.training.variety import Variety

__all__ = [
    "SOAP",
    "Batch",
    "Checkpoints",
    "Pictures",
    "Progress",
    "TrainingData",
    "TrainingModule",
    "Variety",
]
