"""Readiness for a GPU: with meta and fake tensors everywhere, and on a real one if there is one."""

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import pytest
import torch
from examples import assert_same, noisy, operator_of
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import rlrp_torch as rl
from rlrp_torch.cli import main
from rlrp_torch.comparison import devices

SHORT = {"tol": 0, "max_iter": 5}
CASES = {
    "PPS": (lambda: rl.PPS(0.03, 0.5, 0.05, **SHORT), "identity"),
    "PDHG": (lambda: rl.PDHG(0.03, 0.5, 0.05, **SHORT), "mask after blur"),
    "ADMM": (lambda: rl.ADMM(0.03, 0.5, 0.05, **SHORT), "mask after blur"),
    "patches": (lambda: rl.PDHG(0.03, 0.5, 0.1, prior="patches", **SHORT), "mask"),
    "UnrolledPPS": (lambda: rl.UnrolledPPS(2), "identity"),
    "UnrolledPDHG": (lambda: rl.UnrolledPDHG(2), "blur"),
    "decompose": (lambda: lambda *given: rl.decompose(*given, **SHORT), "identity"),
    "pretrained": (rl.pretrained, "mask after blur"),
}
cases = pytest.mark.parametrize(("make", "kind"), CASES.values(), ids=CASES)


@cases
def test_everything_follows_the_images_device(make, kind):
    parts = make()(torch.empty(2, 3, 70, 80, device="meta"), operator_of(kind, (70, 80)))
    assert all(each.is_meta for each in (parts.cartoon, parts.texture, parts.iterations))


@pytest.mark.parametrize("solver", [rl.PPS, rl.PDHG, rl.ADMM])
def test_no_cpu_tensor_meets_one_on_another_device(solver):
    # Unlike meta tensors, fake ones refuse to mix devices.
    with FakeTensorMode():
        image = torch.empty(2, 1, 70, 80, device="meta")
        assert solver(0.03, 0.5, 0.05, **SHORT)(image).cartoon.device == image.device


class Reads(TorchDispatchMode):
    """Counts the operations that hand a value to the host."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += any(name in str(operation) for name in ("_local_scalar", "nonzero"))
        return operation(*args, **kwargs or {})


@pytest.mark.filterwarnings("ignore::rlrp_torch.ConvergenceWarning")
@pytest.mark.parametrize("solver", [rl.PPS, rl.PDHG, rl.ADMM])
def test_the_loop_reads_its_flags_only_every_few_iterations(solver):
    image, reading = noisy(), []
    with Reads() as reads:
        solver(0.03, 0.5, 0.05, svd="matmul", tol=1e-12, max_iter=40)(
            image, callback=lambda *_: reading.append(reads.count)
        )
    assert 5 <= len(set(reading)) <= 11


@pytest.mark.parametrize("solver", [rl.PPS, rl.PDHG, rl.ADMM])
def test_a_compiled_layer_agrees_and_serves_any_weights(solver):
    graphs = []
    torch.compiler.reset()
    compiled = solver(0.03, 0.5, 0.05, **SHORT)
    compiled.layer.compile(backend=lambda graph, _: graphs.append(graph) or graph)
    compiled(noisy())
    first, compiled.tau = len(graphs), 0.06
    assert_same(compiled(noisy()), solver(0.06, 0.5, 0.05, **SHORT)(noisy()), 1e-6)
    assert len(graphs) == first > 0


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_a_gpu_agrees_with_the_cpu(device):
    if not getattr(torch, device).is_available():
        pytest.skip(f"no {device} device")
    assert main(["check", "--device", device]) == 0


def test_the_check_tells_agreement_from_a_difference_and_a_failure(monkeypatch, capsys):
    (case,) = islice(devices.cases(), 1)
    unsteady = replace(case, method=lambda image, _: case.method(image * torch.rand(())))
    failing = replace(case, method=lambda *_: torch.linalg.inv(torch.zeros(2, 2)))
    for chosen, status, verdict in (
        (case, 0, "agrees"),
        (unsteady, 1, "DIFFERS"),
        (failing, 1, "FAILS: "),
    ):
        monkeypatch.setattr(devices, "cases", lambda _, chosen=chosen: [chosen])
        assert main(["check", "--device", "cpu"]) == status
        assert f"| {verdict}" in capsys.readouterr().out


def test_computations_ask_for_their_device_only_where_the_route_fixture_reaches():
    root = Path(rl.__file__).parent
    asking = [
        str(path.relative_to(root))
        for folder in ("baselines", "core", "noise", "operators", "solvers", "terms", "unrolled")
        for path in (root / folder).rglob("*.py")
        if re.search(r"\.is_(cpu|cuda|mps)\b|device\.type (==|!=|in|not)", path.read_text())
    ]
    assert asking == []
