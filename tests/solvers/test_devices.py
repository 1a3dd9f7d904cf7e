"""Readiness for a GPU: with meta and fake tensors everywhere, and on a real one if there is one."""

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import pytest
import torch
from examples import assert_same, noisy, operator_of
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.functional import avg_pool2d
from torch.utils._python_dispatch import TorchDispatchMode

import rlrp_torch as rl
from rlrp_torch.cli import main
from rlrp_torch.comparison import devices
from rlrp_torch.unrolled.network import spectral_gains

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
@pytest.mark.parametrize("route", ["gpu"], indirect=True)
def test_the_loop_reads_its_flags_only_between_blocks(route, solver):
    image, reading = noisy(), []
    with Reads() as reads:
        solver(0.03, 0.5, 0.05, svd="matmul", tol=1e-12, max_iter=40)(
            image, callback=lambda *_: reading.append(reads.count)
        )
    assert len(set(reading)) == 5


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


def test_the_check_catches_a_wrong_gradient_in_a_few_parameters(monkeypatch):
    """Some kernels divide by the whole window when they go back through a padded mean."""

    def faulty(*given, **options):
        wrong = avg_pool2d(*given, **options | {"count_include_pad": True})
        return wrong + (avg_pool2d(*given, **options) - wrong).detach()

    (case,) = (case for case in devices.cases() if "in training" in case.name)
    network, poolings = case.method, iter([avg_pool2d, faulty])
    network.register_forward_pre_hook(
        lambda *_: monkeypatch.setattr(spectral_gains, "avg_pool2d", next(poolings))
    )
    found = devices.agreement(case, torch.device("cpu"))
    assert found.difference < 1e-5 and not found.holds


@pytest.mark.parametrize("route", ["gpu"], indirect=True)
def test_the_network_avoids_the_kernels_that_gpus_get_wrong(route):
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            name = operation.overloadpacket.__name__
            assert name != "constant_pad_nd" or args[0].dim() <= 4
            assert name != "avg_pool2d_backward" or not any(args[4]) or args[1].is_contiguous()
            seen.add(name)
            return operation(*args, **kwargs or {})

    seen = set()
    with Watch():
        rl.pretrained().requires_grad_().train()(noisy(40)).cartoon.sum().backward()
    assert {"constant_pad_nd", "avg_pool2d_backward"} <= seen


def test_the_check_of_a_compiled_result_stays_out_of_cuda_graphs():
    rl.PPS(0.03, 0.5, 0.05, **SHORT)(noisy())
    assert torch.Tag.cudagraph_unsafe in torch.ops.rlrp_torch.require.default.tags


def test_computations_ask_for_their_device_only_where_the_route_fixture_reaches():
    root = Path(rl.__file__).parent
    asking = [
        str(path.relative_to(root))
        for folder in [
            "auto",
            "baselines",
            "noise",
            "operators",
            "solvers",
            "terms",
            "unrolled",
            "wrappers",
        ]
        for path in (root / folder).rglob("*.py")
        if re.search(r"\.is_(cpu|cuda|mps)\b|device\.type (==|!=|in|not)", path.read_text())
    ]
    assert asking == []
