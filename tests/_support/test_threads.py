from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from rlrp_torch._support import threads
from rlrp_torch.terms import svt


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_a_thread_that_starts_beside_a_pool_gets_all_of_torchs_threads():
    with threads.workers(2) as pool, ThreadPoolExecutor(1) as users:
        assert pool.submit(torch.get_num_threads).result() == 1
        assert users.submit(torch.get_num_threads).result() == 2
    assert torch.get_num_threads() == 2


def test_later_iterations_of_a_large_batch_start_no_pool(monkeypatch):
    matrices, calls = torch.randn(33, 64, 64), []
    svt(matrices, 5.0)
    monkeypatch.setattr(torch, "set_num_threads", calls.append)
    svt(matrices, 5.0)
    assert calls == []
