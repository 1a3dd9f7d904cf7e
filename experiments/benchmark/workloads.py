"""Work whose time and peak memory are measured in a process of its own."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import nn

from experiments.benchmark.cases import Case
from experiments.benchmark.measure import Cost, Work, fresh_cost

Builder = Callable[[], nn.Module]
Preparer = Callable[[Case, torch.device], Work]
SCALE_ITERATIONS = 20
_WARM_UP_SIDE = 32


def cost_of(
    prepare: Preparer,
    case: Case,
    device: torch.device,
    repeats: int = 1,
    *,
    warm_up: Preparer | None = None,
) -> Cost:
    """`warm_up` stands in for work that would hold much memory even on a tiny image."""
    tiny = replace(case, side=min(case.side, _WARM_UP_SIDE), count=1)
    jobs = partial(prepare, case, device), partial(warm_up or prepare, tiny, device)
    return fresh_cost(*jobs, device, repeats)


def solving(case: Case, device: torch.device) -> Work:
    return partial(case.model(device).solve, SCALE_ITERATIONS)


def restoring(build: Builder, case: Case, device: torch.device) -> Work:
    model = case.model(device)
    return torch.no_grad()(partial(build().to(device), model.observed, model.operator))


def training(build: Builder, case: Case, device: torch.device) -> Work:
    """Forward, backward and Adam's update."""
    model, clean, network = case.model(device), case.clean().to(device), build().to(device)
    optimiser = torch.optim.Adam(network.parameters())

    def step() -> None:
        optimiser.zero_grad()
        restored = network(model.observed, model.operator).restored
        nn.functional.mse_loss(restored, clean).backward()
        optimiser.step()

    return step
