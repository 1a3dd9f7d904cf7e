import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.utils.data import DataLoader

import rlrp_torch as rl
from rlrp_torch.training import TrainingModule
from rlrp_torch.training.clipping import clipped

pytestmark = pytest.mark.filterwarnings("ignore:.*many workers", "ignore:.*val_dataloader")


class Offset(nn.Module):
    """Adds a number to each of two pixels, so the squared error's gradient is the error itself."""

    def __init__(self):
        super().__init__()
        self.offset, self.unused = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.ones(()))

    def forward(self, observed, operator):
        return rl.Decomposition.of(observed + self.offset, torch.zeros_like(observed))


def one_step(errors, clip, **options):
    images = torch.tensor(errors).view(-1, 1, 1, 2)
    loader = DataLoader([{"observed": x, "clean": 0 * x} for x in images])
    module = TrainingModule(
        Offset(), loss="mse", optimizer=torch.optim.SGD, learning_rate=1, warmup=0, clip=clip
    )
    quiet = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")
    options |= dict.fromkeys(quiet, False) | {"accumulate_grad_batches": len(images)}
    trainer = Trainer(accelerator="cpu", max_steps=1, **options)
    trainer.fit(module, loader)
    return trainer, module


@pytest.mark.parametrize(("clip", "step"), [(0, [150.25, 200]), (5, [1.75, 2])])
def test_a_steep_image_counts_for_no_more_than_the_norm_and_a_gentle_one_in_full(clip, step):
    _, module = one_step([[300.0, 400.0], [0.5, 0.0]], clip)
    torch.testing.assert_close(-module.method.offset.detach(), torch.tensor(step))
    assert module.method.unused.grad is None


@pytest.mark.parametrize("slope", [0.0, 0.5, 40.0])
def test_the_loss_keeps_its_value(slope):
    weight = nn.Parameter(torch.tensor(2.0))
    loss = clipped(slope * weight, [weight], 1.0)
    loss.backward()
    assert loss == 2 * slope and weight.grad == pytest.approx(min(slope, 1))


def test_a_batch_that_overflows_still_skips_its_step():
    with pytest.warns(UserWarning, match="skipping from step 1"):
        _, module = one_step([[1.0, 2.0], [3e38, 3e38], [1.0, 2.0]], 5)
    assert not module.method.offset.any()


def test_a_checkpoint_remembers_it(tmp_path):
    trainer, _ = one_step([[1.0, 2.0]], 5)
    trainer.save_checkpoint(tmp_path / "one.ckpt")
    assert TrainingModule.load_from_checkpoint(tmp_path / "one.ckpt", method=Offset()).clip == 5


def test_float16_and_a_negative_norm_are_refused():
    with pytest.raises(ValueError, match="use bf16-mixed"):
        one_step([[1.0, 2.0]], 5, plugins=MixedPrecision("16-mixed", "cpu"))
    with pytest.raises(ValueError, match="clip must be a number from 0 up"):
        TrainingModule(Offset(), clip=-1)
