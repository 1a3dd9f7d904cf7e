import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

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


def test_a_thread_that_starts_beside_a_pool_gets_all_of_torchs_threads(monkeypatch):
    set_threads, delays = torch.set_num_threads, iter([0.02, 0, 0.3])

    def slowly(count):  # One worker does all the work while the other is still starting.
        set_threads(count)
        time.sleep(next(delays, 0))

    monkeypatch.setattr(torch, "set_num_threads", slowly)
    shares = threads.in_threads(lambda _: torch.get_num_threads(), range(2), 2)
    assert [next(shares), next(shares)] == [1, 1]
    with closing(shares), ThreadPoolExecutor(1) as users:
        assert users.submit(torch.get_num_threads).result() == 2
    assert torch.get_num_threads() == 2


def test_later_iterations_of_a_large_batch_start_no_pool(monkeypatch):
    matrices, calls = torch.randn(33, 64, 64), []
    svt(matrices, 5.0)
    monkeypatch.setattr(torch, "set_num_threads", calls.append)
    svt(matrices, 5.0)
    assert calls == []


def test_threads_keep_the_order_and_the_mode_and_stay_just_ahead():
    items = iter(range(9))
    with torch.no_grad():
        results = threads.in_threads(lambda item: (item, torch.is_grad_enabled()), items, 2)
        assert next(results) == (0, False) and next(items) == 3
        assert [item for item, _ in results] == [1, 2, 4, 5, 6, 7, 8]
