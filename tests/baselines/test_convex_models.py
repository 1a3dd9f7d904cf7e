"""Each convex baseline against its model, written out again in CVXPY."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from reference import differences, matrix_of

import rlrp_torch as rl
from rlrp_torch import baselines
from rlrp_torch.baselines import omy
from rlrp_torch.operators import Identity

HEIGHT, WIDTH = 5, 7
PIXELS = HEIGHT * WIDTH
GRID = np.arange(PIXELS).reshape(HEIGHT, WIDTH)
EXACT = {"tol": 1e-6, "max_iter": 3000}


class Case:
    """A small striped image with an edge, seen through an operator. Images are flat in CVXPY."""

    def __init__(self, kind):
        self.operator = {
            "identity": Identity(),
            "mask": rl.Mask(torch.rand(HEIGHT, WIDTH) < 0.8),
            "blur": rl.Blur(torch.tensor([[0.6, 0.2], [0.1, 0.1]], dtype=torch.float64)),
        }[kind]
        columns = torch.arange(WIDTH, dtype=torch.float64)
        clean = 0.4 * (columns > 3) + 0.4 * (columns % 2) + 0.2 * torch.rand(HEIGHT, WIDTH)
        self.observed = self.operator.A(clean)
        self.matrix = matrix_of(self.operator, (HEIGHT, WIDTH))

    def residual(self, image):
        return self.matrix @ image - self.observed.flatten().numpy()

    def misfit(self, image):
        return cp.sum_squares(self.residual(image)) / 2

    def run(self, name, **options):
        parts = baselines.get(name, **EXACT | options)(self.observed, self.operator)
        return parts.cartoon.flatten().numpy(), parts.texture.flatten().numpy()


@pytest.fixture(params=["identity", "mask", "blur"])
def case(request):
    return Case(request.param)


def variation(cartoon):
    return cp.sum(
        cp.norm(
            cp.vstack([matrix @ cartoon for matrix in differences((HEIGHT, WIDTH), "reflect")]),
            axis=0,
        )
    )


def nuclear(texture, index):
    return cp.normNuc(cp.reshape(texture[index.flatten()], index.shape, order="C"))


def assert_optimal(objective, constraints, cartoon, texture, found):
    """The optimum stays the same when the parts are held at those that were found."""
    optimum = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    assert np.abs(found[1]).max() > 0.02, "the case must exercise the texture's prior"
    pinned = [cp.abs(cartoon - found[0]) <= 1e-5, cp.abs(texture - found[1]) <= 1e-5]
    reached = cp.Problem(cp.Minimize(objective), constraints + pinned).solve(cp.CLARABEL)
    assert reached == pytest.approx(optimum, rel=2e-4)


def test_clrp(case):
    u, v = cp.Variable(PIXELS), cp.Variable(PIXELS)
    objective = 0.05 * variation(u) + 0.15 * nuclear(v, GRID) + case.misfit(u + v)
    assert_optimal(objective, [], u, v, case.run("CLRP", tau=0.05, mu=0.15))


def test_hkz_with_patches_that_do_not_divide_the_image(case):
    def patches(region, height, width):
        corners = np.ndindex(region.shape[0] // height, region.shape[1] // width)
        cut = [region[i * height :, j * width :][:height, :width] for i, j in corners]
        return np.stack([patch.flatten() for patch in cut], 1)

    matrices = [
        patches(GRID[:4, :6], 2, 2),
        patches(GRID[:4, 6:], 2, 1),
        patches(GRID[4:, :6], 1, 2),
        GRID[4:, 6:],
    ]
    sizes = [np.sqrt(index.shape).sum() for index in matrices]
    u, v = cp.Variable(PIXELS), cp.Variable(PIXELS)
    prior = sum(s / sizes[0] * nuclear(v, index) for s, index in zip(sizes, matrices, strict=True))
    objective = 0.05 * variation(u) + 0.15 * prior + case.misfit(u + v)
    assert_optimal(objective, [], u, v, case.run("HKZ", tau=0.05, mu=0.15, patch=2))


@pytest.mark.parametrize(
    ("kind", "p", "mu"), [("mask", 1, 0.06), ("blur", 2, 0.35), ("identity", math.inf, 1.5)]
)
def test_nyz(kind, p, mu):
    case = Case(kind)
    u, g = cp.Variable(PIXELS), cp.Variable((2, PIXELS))
    v = -sum(
        matrix.T @ g[axis] for axis, matrix in enumerate(differences((HEIGHT, WIDTH), "reflect"))
    )
    objective = 0.05 * variation(u) + case.misfit(u + v) + mu * cp.norm(cp.norm(g, axis=0), p)
    assert_optimal(objective, [], u, v, case.run("NYZ", tau=0.05, mu=mu, p=p, beta=0.1))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_omy_with_bounds_and_blocks_shrunk_to_fit(case, monkeypatch):
    monkeypatch.setattr(omy, "SIDE", 4)
    monkeypatch.setattr(omy, "STRIDE", 2)
    u, parts, prior = cp.Variable(PIXELS), cp.Variable((3, PIXELS)), 0
    for part, shear in zip(parts, (0, 1, -1), strict=True):
        sheared = np.stack([np.roll(row, -shear * number) for number, row in enumerate(GRID)])
        padded = np.pad(sheared, ((0, 1), (0, 1)), constant_values=PIXELS)
        for row, column in np.ndindex(3, 4):
            block = np.roll(padded, (-2 * row, -2 * column), (0, 1))[:4, :4]
            prior += nuclear(cp.hstack([part, np.zeros(1)]), block)
    v = cp.sum(parts, axis=0)
    limits = [cp.norm(case.residual(u + v)) <= 0.4, u + v >= 0.1, u + v <= 0.8]
    found = case.run("OMY", lam=1.2, epsilon=0.4, bounds=(0.1, 0.8))
    objective = 1.2 * variation(u) + prior
    assert_optimal(objective, [*limits, cp.sum(parts, axis=1) == 0], u, v, found)


@pytest.mark.parametrize(("name", "options"), [("TV", {}), ("TV-Huber", {"c": 0.06})])
def test_total_variation_rows(case, name, options):
    x = cp.Variable(PIXELS)
    loss = cp.sum(cp.huber(case.residual(x), options["c"])) / 2 if options else case.misfit(x)
    objective = 0.05 * variation(x) + loss
    optimum = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    x.value = sum(case.run(name, tau=0.05, **options))
    assert objective.value == pytest.approx(optimum, rel=2e-4)
