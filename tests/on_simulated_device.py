"""Prints, as JSON, what calls do on a simulated device. test_simulated_device.py judges it.

`python tests/on_simulated_device.py SEED` tries other images and pairings.
"""

import json
import sys
import warnings
from functools import partial

import torch
from examples import noisy
from simulated_device import CALLED, DEVICE, counting

import rlrp_torch as rl
from rlrp_torch._support import tensors
from rlrp_torch.comparison import devices
from rlrp_torch.terms.spectral import factorise
from rlrp_torch.training.hiding import hidden_errors, hide

WEIGHTS = (0.03, 0.5, 0.05)


def run(method, image, operator=None):
    """The counts, and how far the result is from the CPU's."""
    expected = method(image, operator).restored
    with counting() as counts:
        there = image.to(DEVICE)
        counts.clear()
        parts = method(there, operator)
        found = dict(counts)
        error = float((parts.restored.cpu() - expected).abs().max())
        return found | {"error": error, "iterations": int(parts.iterations.max())}


def costs():
    mask, blur = rl.Mask.random((16, 16), 0.7), rl.Blur(torch.ones(7, 7) / 49)
    both = rl.Compose(blur, mask)
    for solver, operator in ((rl.PPS, None), (rl.PDHG, both), (rl.ADMM, both)):
        for count in (1, 5):
            method = solver(*WEIGHTS, svd="matmul", tol=0, max_iter=count)
            yield f"{solver.__name__} {count}", run(method, noisy(), operator)
    # From rank 0 to nearly full, so that a CPU would give each image its own route.
    varied = torch.stack([noisy(66, seed=seed) for seed in range(5)])[:, None]
    mu = torch.tensor([9, 0.8, 0.5, 0.35, 0.1])
    yield "varied batch", run(rl.PPS(0.03, mu, 0.05, tol=3e-4), varied)
    holes = rl.Mask.random((260, 260), 0.7)
    for solver, operator in ((rl.PPS, None), (rl.PDHG, holes), (rl.ADMM, holes)):
        for count in (9, 17):
            method = solver(0.03, 4.5, 0.05, tol=1e-9, max_iter=count)
            yield f"{solver.__name__}, tracked {count}", run(method, noisy(260), operator)
    for count in (9, 17):
        method = rl.PPS(0.015, 0.08, 0.05, tol=1e-9, max_iter=count)
        yield f"PPS, sweeps {count}", run(method, noisy(66))
    yield "layers", run(rl.UnrolledPPS(2, tau=0.03, mu=0.5, c=0.05), varied)
    yield "patches", run(rl.PPS(*WEIGHTS, prior="patches", tol=0, max_iter=2), noisy())
    yield "decompose", run(partial(rl.decompose, tol=0, max_iter=4), noisy(), both)
    yield "unrolled", run(rl.UnrolledPDHG(4, svd="matmul"), noisy(), mask)
    yield (
        "pretrained",
        run(rl.pretrained(), noisy().expand(3, -1, -1) * torch.rand(3, 1, 1), mask),
    )
    with counting() as counts:
        values, _ = factorise(torch.linalg.eigh, torch.rand(2, 10000, 1, 1).to(DEVICE))
        yield "many matrices", dict(counts) | {"shape": values.shape}


def whole_solves(seed):
    """Every other case has no float64, as on Apple's GPUs."""
    for number, case in enumerate(devices.cases(seed), seed):
        tensors._WITHOUT_FLOAT64 = (DEVICE.type,) if number % 2 else ()
        with counting() as counts:
            found = devices.agreement(case, DEVICE)
        doubles = counts[str(torch.float64)] if number % 2 else 0
        yield {"case": case.name, "found": str(found), "holds": found.holds, "doubles": doubles}


def self_supervised_loss():
    batch = hide(noisy()[None, None], torch.Generator())
    with counting():
        observed, seen, hidden = (x.to(DEVICE) for x in (batch.observed, batch.noisy, batch.hidden))
        hidden_errors(batch._replace(observed=observed, noisy=seen, hidden=hidden), observed)


if __name__ == "__main__":
    torch.manual_seed(0)
    warnings.simplefilter("ignore", rl.ConvergenceWarning)
    torch.use_deterministic_algorithms(True)
    with torch.no_grad():
        report = {"costs": dict(costs())}
    report["solves"] = list(whole_solves(int(sys.argv[1]) if sys.argv[1:] else 0))
    self_supervised_loss()
    print(json.dumps(report | {"operations": sorted(CALLED)}))
