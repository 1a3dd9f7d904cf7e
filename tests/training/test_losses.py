import pytest
import torch

from rlrp_torch.operators import Identity
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.training import Batch
from rlrp_torch.training.losses import supervised_loss


@pytest.mark.parametrize(("name", "each"), [("mse", 0.01), ("l1", 0.1), ("snr", -20)])
def test_parts_count_only_where_known_and_up_to_a_constant(name, each):
    cartoon, texture = torch.rand(2, 2, 1, 4, 4)
    clean, stripes = cartoon + texture, 0.1 * torch.tensor([1, -1, 1, -1])
    batch = Batch(clean, Identity(), clean, cartoon, torch.tensor([True, False]))
    parts = Decomposition.of(cartoon + stripes + 5, texture - 2 * stripes - 5)

    def loss(**weights):
        weights = {"restored": 0, "cartoon": 0, "texture": 0} | weights
        return supervised_loss(name, batch, parts, **weights).item()

    assert loss(restored=1) == pytest.approx(each, rel=1e-3)
    assert loss(cartoon=1) == pytest.approx(each / 2, rel=1e-3)
    assert loss(texture=1) > loss(cartoon=1)
    assert loss(restored=1, cartoon=4) == pytest.approx(3 * each, rel=1e-3)


def test_only_a_truth_beyond_white_is_scored_as_clipped():
    def loss(truth, found):
        clean, restored = (torch.tensor([0.5, x]).view(1, 1, 1, 2) for x in (truth, found))
        batch = Batch(clean, Identity(), clean, clean, torch.tensor([False]))
        parts = Decomposition.of(restored, 0 * restored)
        return supervised_loss("l1", batch, parts, restored=2, cartoon=0, texture=0, white=1).item()

    assert [loss(10, 3), loss(10, 0.75), loss(1, 3)] == [0, 0.25, 2]
