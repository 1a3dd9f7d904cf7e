"""Prints, as JSON, what each call would ask of a GPU. solvers/test_waits.py judges it."""

import json
from functools import partial

import torch
from examples import noisy
from simulated_device import DEVICE, counting

import rlrp_torch as rl
from rlrp_torch.terms.spectral import factorise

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


def cases():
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
    yield "low ranks", run(rl.PPS(0.03, 0.8, 0.05, tol=0, max_iter=12), varied[:2])
    yield "decompose", run(partial(rl.decompose, tol=0, max_iter=4), noisy(), both)
    yield "unrolled", run(rl.UnrolledPDHG(4, svd="matmul"), noisy(), mask)
    torch.use_deterministic_algorithms(True)
    yield (
        "pretrained",
        run(rl.pretrained(quick=True), noisy().expand(3, -1, -1) * torch.rand(3, 1, 1), mask),
    )
    with counting() as counts:
        values, _ = factorise(torch.linalg.eigh, torch.rand(2, 10000, 1, 1).to(DEVICE))
        yield "many matrices", dict(counts) | {"shape": values.shape}


if __name__ == "__main__":
    torch.manual_seed(0)
    with torch.no_grad():
        print(json.dumps(dict(cases())))
