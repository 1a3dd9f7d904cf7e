"""Replay without a GPU: an iteration's operations are recorded with their tensors, and run again.

As in a CUDA graph, no Python runs again, so a number or a draw that was frozen would show.
"""

from contextlib import nullcontext
from functools import partial

import pytest
import torch
from examples import Halve, assert_same, noisy, operator_of, seen_through
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import rlrp_torch as rl
from rlrp_torch.solvers import replay
from rlrp_torch.terms import Huber

LOW, HIGH = (0.03, 0.8, 0.05), (0.02, 0.08, 0.05)
WAITING = ("_local_scalar", "nonzero", "eigh", "svd", "linalg_qr", "lift_fresh", "rand")


class Graph(TorchDispatchMode):
    def __init__(self, work):
        super().__init__()
        self.calls, self.overwritten, self.replays = [], [], 0
        with self:
            work()
        for tensor, before in reversed(self.overwritten):  # A capture computes nothing.
            tensor.copy_(before)

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        assert not any(word in str(operation) for word in WAITING), operation
        kwargs, schema = kwargs or {}, operation._schema.arguments
        given = dict(zip((each.name for each in schema), args, strict=False)) | kwargs
        written = [given[a.name] for a in schema if a.alias_info and a.alias_info.is_write]
        self.overwritten += [(tensor, tensor.clone()) for tensor in written]
        result = operation(*args, **kwargs)
        if not operation.is_view and "empty" not in str(operation):
            self.calls.append((partial(operation, *args, **kwargs), [] if written else result))
        return result

    def __call__(self):
        self.replays += 1
        for call, kept in self.calls:
            for old, new in zip(tree_leaves(kept), tree_leaves(call()), strict=False):
                old.copy_(new)


@pytest.fixture
def graphs(monkeypatch):
    made = []
    monkeypatch.setattr("rlrp_torch._support.tensors._CPU_ROUTE", ())
    monkeypatch.setattr("rlrp_torch._support.tensors._WITH_GRAPHS", ("cpu",))
    monkeypatch.setattr(replay, "_on_side_stream", lambda _: nullcontext())
    monkeypatch.setattr(replay, "_captured", lambda work: made.append(Graph(work)) or made[-1])
    return made


def assert_replays(graphs, method, *given):
    with replay.replaying(False):
        eager = method(*given)
    assert graphs == []
    with replay.replaying(True):
        replayed = method(*given)
    assert sum(graph.replays for graph in graphs) >= eager.iterations.max() - len(graphs) > 0
    assert_same(replayed, eager, 0)
    assert torch.equal(replayed.iterations, eager.iterations)


@pytest.mark.parametrize("weights", [LOW, HIGH], ids=["low rank", "sweeps"])
@pytest.mark.parametrize(
    ("solver", "kind"), [(rl.PPS, "identity"), (rl.PDHG, "mask after blur"), (rl.ADMM, "blur")]
)
def test_a_replayed_solve_is_the_eager_one(graphs, solver, kind, weights):
    operator = operator_of(kind, (66, 66))
    assert_replays(graphs, solver(*weights, tol=3e-3), seen_through(operator, noisy(66)), operator)
    assert len(graphs) == 1


@pytest.mark.parametrize(
    "options",
    [{"prior": name} for name in ("blocks", "patches", "planes", "stripes")]
    + [{"loss": "cauchy"}, {"colour": "coupled", "clip": (0, 1)}, {"svd": "matmul"}],
    ids=str,
)
def test_every_term_replays(graphs, options):
    image = torch.stack([noisy(12, seed=seed) for seed in range(3)])
    assert_replays(graphs, rl.ADMM(*LOW, **options, tol=0, max_iter=4), image)


@pytest.mark.parametrize("stop", ["rms", "gap"])
def test_a_batch_is_captured_again_when_images_leave_it(graphs, stop):
    batch = torch.stack([noisy(66, scale) for scale in (0.2, 0.01, 0.05)])[:, None]
    batch[2] = 0  # It is finished at once.
    solver = rl.PPS(
        0.03, torch.tensor([2, 0.05, 0.5]), 0.05, stop=stop, tol=2e-3 if stop == "gap" else 2e-4
    )
    assert_replays(graphs, solver, batch)
    assert len(graphs) > 1


def test_a_subspace_replays_and_is_captured_again_when_the_rank_outgrows_it(graphs, monkeypatch):
    monkeypatch.setattr("rlrp_torch.terms.device_svt._LEAST_WIDTH", 4)
    assert_replays(graphs, rl.ADMM(0.03, 0.2, 0.05, tol=0, max_iter=20), noisy(32))
    assert len(graphs) > 1


def test_code_that_is_not_ours_is_never_captured(graphs):
    class Own(Huber):
        pass

    brief = {"tol": 0, "max_iter": 3}
    with replay.replaying(True):
        rl.PDHG(*LOW, **brief)(noisy(), Halve())
        rl.PDHG(*LOW, **brief, loss=Own())(noisy())
        rl.PDHG(*LOW, **brief, prior=rl.terms.Denoiser(torch.nn.Conv2d(1, 1, 1)))(noisy())
        rl.PDHG(*LOW, **brief)(noisy(), callback=lambda *_: None)
        rl.PDHG(*LOW, **brief, svd="full")(noisy())
    assert graphs == []


def test_the_recording_shows_a_frozen_number(graphs, monkeypatch):
    counter, true_slope = iter(range(1, 99)), Huber.slope
    monkeypatch.setattr(Huber, "slope", lambda *given: true_slope(*given) / next(counter))
    eager = rl.PPS(*LOW, tol=0, max_iter=6)(noisy())
    counter = iter(range(1, 99))
    with replay.replaying(True):
        assert not torch.equal(rl.PPS(*LOW, tol=0, max_iter=6)(noisy()).cartoon, eager.cartoon)
