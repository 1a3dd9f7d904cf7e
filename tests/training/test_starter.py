import pytest
import torch

from rlrp_torch.cli import main
from rlrp_torch.files.models import StoredModel
from rlrp_torch.training import starter
from rlrp_torch.unrolled.network import SolverPair, UnrolledHQS

FLAGS = "--start_from pretrained --data.images camera --data.crop 16 --data.batch_size 1"


def fine_tuned(folder, monkeypatch, steps, **design):
    """The header of a run's checkpoint, with a tiny network as the shipped one."""
    solvers = [UnrolledHQS(windows=(8,), widths=(4,), depths=(1,), **design) for _ in range(2)]
    monkeypatch.setattr(starter, "pretrained", lambda: SolverPair(*solvers))
    flags = [*FLAGS.split(), "--data.validation_batches=1", "--trainer.accelerator=cpu"]
    assert main(["train", *flags, f"--trainer.max_steps={steps}", "-o", str(folder)]) == 0
    return StoredModel.read(folder / "last.ckpt").header


@pytest.mark.parametrize("native", [True, False])
def test_fine_tuning_takes_bfloat16_where_the_cpu_has_it(tmp_path, monkeypatch, native):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: native)
    trainer = fine_tuned(tmp_path, monkeypatch, 1)["config"]["trainer"]
    assert trainer.get("precision") == ("bf16-mixed" if native else None)


def test_a_run_resumes_with_its_own_design_after_another_has_shipped(tmp_path, monkeypatch):
    before = fine_tuned(tmp_path, monkeypatch, 1)
    after = fine_tuned(tmp_path, monkeypatch, 2, sees_skew=True)
    assert after["method"] == before["method"]
    assert after["config"]["trainer"] == before["config"]["trainer"] | {"max_steps": 2}
