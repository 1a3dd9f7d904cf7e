"""The same calls on the CPU and on another device, and how far their results lie apart."""

import inspect
import random
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from typing import Any

import torch
from torch import Tensor, nn

from rlrp_torch import baselines
from rlrp_torch.auto.automatic import decompose
from rlrp_torch.noise.kinds import add_noise
from rlrp_torch.operators import Blur, Compose, Downsample, Identity, Mask, Operator
from rlrp_torch.simulation.scenes import synthetic_scene
from rlrp_torch.solvers.classical import ADMM, PDHG, PPS, Solver
from rlrp_torch.solvers.implicit import ImplicitADMM, ImplicitPDHG, ImplicitPPS
from rlrp_torch.solvers.problem import Problem
from rlrp_torch.solvers.replay import replaying
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.solvers.unrolled import UnrolledADMM, UnrolledPDHG, UnrolledPPS
from rlrp_torch.terms.names import LOSSES, PRIORS
from rlrp_torch.unrolled.pretrained import pretrained
from rlrp_torch.wrappers.stack import Stack

#: The rms difference that two devices may show, as a share of each image's peak.
TOLERANCE = 3e-3
#: The same for the gradient of each parameter, as a share of its own norm.
GRADIENT_TOLERANCE = 2e-2
# Below this share of the whole gradient's norm, a parameter's is mostly rounding.
_FAINT_GRADIENT = 1e-4
# Primes. Up to 64 both devices take an exact SVT, and so agree long before they have converged.
# The others are for the cases of these names: with sweeps, and with a subspace on the device.
_SIDES, _SIDES_FOR = (47, 53, 59, 61), {"high rank": (67, 71, 73, 79), "large": (263, 269)}
_HIGH_RANK = (0.015, 0.08, 0.03)
_WEIGHTS = (0.04, 0.55, 0.08)
_WEIGHTS_FOR_PLANES = (0.04, 2.4, 0.08)  # Their matrix's noise has a larger norm.
_BRIEF: dict[str, Any] = {"tol": 0, "max_iter": 8}
_MINUTE = 1e-9


@dataclass(frozen=True)
class DeviceCase:
    """A call of `method`. Its batch holds a noisy scene, and a zero, constant or minute image."""

    name: str
    method: Callable[..., Decomposition]
    observed: Tensor
    operator: Operator
    replayed: bool = False


@dataclass(frozen=True)
class Agreement:
    """How a device's result compares with the CPU's.

    Attributes:
        difference: The largest rms difference of a part, over the peak of its image.
        gradient: For a trainable method, the largest relative difference of a parameter's gradient.
        gap: For a convex solve, the scene's certified gap on the device.
        excess: How far that result's objective lies above a longer solve's, which the gap bounds.
        seconds: On the CPU and on the device, first calls included.
    """

    difference: float
    gradient: float | None
    gap: float | None
    excess: float | None
    seconds: tuple[float, float]

    @property
    def holds(self) -> bool:
        certified = self.gap is None or self.excess is None or self.excess <= self.gap < 1
        learns = self.gradient is None or self.gradient <= GRADIENT_TOLERANCE
        return self.difference <= TOLERANCE and certified and learns


def cases(seed: int = 0) -> Iterator[DeviceCase]:
    """Every method, operator, prior and loss. The seed draws the images, and what meets what."""
    dice, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    companions = cycle((torch.zeros_like, lambda x: 0 * x + 0.4, lambda x: _MINUTE * x))
    for name, method, kind in _calls(dice):
        height, width = dice.sample(_SIDES_FOR.get(name.rpartition(", ")[2], _SIDES), 2)
        scene = synthetic_scene(
            (height, width), channels=dice.choice((1, 1, 3)), generator=generator
        )
        operator = _operator(kind, (height, width), generator)
        seen = operator.A(scene.image[None])
        noisy = add_noise(seen, "student-t", 0.03, clip=True, generator=generator)
        observed = torch.cat([noisy, next(companions)(noisy)])
        yield DeviceCase(f"{name}; {kind}", method, observed, operator)


def replays_of(eager: Iterable[DeviceCase]) -> Iterator[DeviceCase]:
    """The cases that loop a solver, once more with their iterations replayed as graphs."""
    for case in eager:
        if case.name.startswith(("PPS", "PDHG", "ADMM", "decompose", "Implicit")):
            yield replace(case, name=f"{case.name}; replayed", replayed=True)


def agreement(case: DeviceCase, device: torch.device) -> Agreement:
    """Run the case on the CPU and on `device`."""
    ours, our_gradient, our_seconds = _run(case, torch.device("cpu"))
    with replaying(case.replayed):
        theirs, their_gradient, their_seconds = _run(case, device)
    both = torch.stack([theirs.cartoon, theirs.texture]).detach().cpu()
    peak = case.observed.abs().amax((1, 2, 3), keepdim=True)
    errors = (both - torch.stack([ours.cartoon, ours.texture]).detach()) / peak.where(peak > 0, 1)
    gradient = gap = excess = None
    if our_gradient:
        sizes = torch.stack([each.norm() for each in our_gradient])
        pairs = zip(their_gradient, our_gradient, strict=True)
        misses = torch.stack([(found - expected).norm() for found, expected in pairs])
        gradient = float((misses / sizes.clamp_min(_FAINT_GRADIENT * sizes.norm())).max())
    if isinstance(case.method, Solver) and theirs.gap is not None:
        gap, excess = float(theirs.gap[0]), _excess(case, case.method, *both[:, :1])
    difference = float(errors.square().mean((2, 3, 4)).sqrt().max())
    return Agreement(difference, gradient, gap, excess, (our_seconds, their_seconds))


def _run(case: DeviceCase, device: torch.device) -> tuple[Decomposition, Sequence[Tensor], float]:
    known = case.method.parameters() if isinstance(case.method, nn.Module) else ()
    learned = [parameter for parameter in known if parameter.requires_grad]
    start = time.perf_counter()
    # CUDA's convolutions round to TF32 by default, which could hide a wrong gradient.
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False) if learned else nullcontext():
        parts = case.method(case.observed.to(device), case.operator)
        loss = (parts.cartoon.square() + parts.texture.square()).sum()
        gradient = torch.autograd.grad(loss, learned, materialize_grads=True) if learned else ()
    if parts.cartoon.device.type != device.type:
        raise RuntimeError(f"the result is on {parts.cartoon.device}, and not on {device}")
    loss.item()  # Waits for the device.
    return parts, gradient, time.perf_counter() - start


def _excess(case: DeviceCase, solver: Solver, cartoon: Tensor, texture: Tensor) -> float:
    observed, terms = case.observed[:1].double(), solver.terms
    parts = Decomposition.of(cartoon.double(), texture.double(), iterations=0)
    options: dict[str, Any] = {"loss": terms.loss, "prior": terms.prior, "bounds": solver.bounds}
    options["variation"] = terms.variation
    weights = solver.tau, solver.mu, solver.c
    longer = ADMM(*weights, **options, boundary=terms.boundary, tol=0, max_iter=20)
    better = longer(observed, case.operator, warm_start=parts)
    measured = observed * (case.operator.A(torch.ones_like(parts.cartoon)) != 0)
    problem = Problem.of(measured, case.operator, terms, weights, like=parts.cartoon)
    found, best = (problem.objective(each.cartoon, each.texture) for each in (parts, better))
    return float(found / best - 1)


def _as_volume(observed: Tensor, operator: Operator) -> Decomposition:
    """The channels as slices, under a blur along all axes and a mask."""
    volumes = observed[:, None]
    blur = Blur(observed.new_full((min(observed.shape[1], 3), 3, 3), 1 / 27))
    solver = ADMM(*_WEIGHTS, spacing=(2, 1, 1), **_BRIEF)
    parts: Decomposition = solver(volumes, Compose(blur, Mask(volumes < 0.8)))
    return parts.map(lambda part: part[:, 0])


def _as_counts(observed: Tensor, operator: Operator) -> Decomposition:
    parts: Decomposition = ADMM(0.1, 1.4, loss="poisson", **_BRIEF)(observed.abs(), operator)
    return parts


def _calls(dice: random.Random) -> Iterator[tuple[str, Callable[..., Decomposition], str]]:
    def shuffled(*choices: Any) -> Iterator[Any]:
        return cycle(dice.sample(choices, len(choices)))

    kinds = shuffled("mask", "blur", "periodic blur", "mask after blur", "downsampling")
    boundaries, colours = shuffled("reflect", "periodic"), shuffled("separate", "coupled")
    for solver in (PPS, PDHG, ADMM, PPS, PDHG, ADMM, ADMM):
        options = {"boundary": next(boundaries), "colour": next(colours)}
        name = ", ".join([solver.__name__, *options.values()])
        kind = "identity" if solver is PPS else next(kinds)
        yield name, solver(*_WEIGHTS, **options, tol=2e-3), kind  # type: ignore[arg-type]

    for solver in (PPS, PDHG, ADMM):
        kind = "identity" if solver is PPS else next(kinds)
        yield f"{solver.__name__}, high rank", solver(*_HIGH_RANK, tol=0, max_iter=3), kind
    yield "PPS, large", PPS(0.04, 1.5, 0.08, tol=0, max_iter=12), "identity"

    solvers = shuffled(PPS, PDHG, ADMM)
    others = [("loss", loss) for loss in LOSSES if loss not in ("huber", "poisson")]
    others += [("prior", prior) for prior in PRIORS if prior != "global"] + [("svd", "matmul")]
    for option, choice in others:
        solver = next(solvers)
        kind = "identity" if solver is PPS else next(kinds)
        weights = _WEIGHTS_FOR_PLANES if choice == "planes" else _WEIGHTS
        yield f"{solver.__name__}, {choice}", solver(*weights, **{option: choice}, **_BRIEF), kind

    for kind in ("identity", "mask", "free blur"):
        yield "decompose", decompose, kind
    yield "decompose, scale", partial(decompose, scale=2, tol=0, max_iter=24), "identity"
    yield "decompose, stripes", partial(decompose, prior="stripes", **_BRIEF), "mask"
    yield "Stack", Stack(decompose).split, "identity"

    yield "pretrained", pretrained(), "mask"
    yield "pretrained", pretrained(), "blur"
    yield "pretrained, in training", pretrained().requires_grad_().train(), "identity"
    yield "UnrolledPPS", UnrolledPPS(2), "identity"
    yield "UnrolledPDHG", UnrolledPDHG(2), next(kinds)
    yield "UnrolledADMM", UnrolledADMM(2), next(kinds)
    # Far from convergence their gradient jumps with the iterate, so both devices take one route.
    yield "ImplicitPPS", ImplicitPPS(backward_iter=3, svd="matmul", **_BRIEF), "identity"
    yield "ImplicitPDHG", ImplicitPDHG(backward_iter=3, svd="matmul", **_BRIEF), next(kinds)
    yield "ImplicitADMM", ImplicitADMM(backward_iter=3, svd="matmul", **_BRIEF), next(kinds)

    for name in baselines.names():
        if "BM3D" not in name:  # Its package runs on the CPU, wherever the image is.
            method, kind = baselines.get(name), dice.choice(baselines.about(name).operators)
            if "max_iter" in inspect.signature(type(method)).parameters:
                method = baselines.get(name, tol=0, max_iter=5)
            yield name, method, "downsampling" if kind == "other" else kind

    bounded = ADMM(*_WEIGHTS, bounds=(0.2, 0.7), variation="anisotropic", **_BRIEF)
    yield "ADMM, bounds", bounded, "blur"
    yield "ADMM, volume", _as_volume, "identity"
    yield "ADMM, counts", _as_counts, "mask"


def _operator(kind: str, size: tuple[int, int], generator: torch.Generator) -> Operator:
    mask = Mask(torch.rand(size, generator=generator) < 0.7)
    bell = torch.tensor([1.0, 3, 4, 3, 1])
    kernel = bell[:, None] * bell[:4] * (1 + torch.rand(5, 4, generator=generator))
    kernel = kernel / kernel.sum()
    operators: dict[str, Operator] = {
        "identity": Identity(),
        "mask": mask,
        "blur": Blur(kernel),
        "periodic blur": Blur(kernel, boundary="periodic"),
        "free blur": Blur(kernel, boundary="free"),
        "mask after blur": Compose(Blur(kernel), mask),
        "downsampling": Downsample(2),
    }
    return operators[kind]
