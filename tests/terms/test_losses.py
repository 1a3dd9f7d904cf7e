import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rlrp_torch.terms import Cauchy, Huber, Squared, Tukey

GRID = torch.linspace(-6, 6, 24001, dtype=torch.float64)
positive = st.floats(0.05, 4)


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def test_huber_is_torchs():
    expected = torch.nn.functional.huber_loss(GRID, 0 * GRID, reduction="none", delta=0.7)
    torch.testing.assert_close(Huber().value(GRID, number(0.7)), expected)


@pytest.mark.parametrize("loss", [Huber(), Squared()])
@given(st.floats(-5, 5), positive, positive)
def test_the_prox_is_the_minimiser_on_a_fine_grid(loss, point, step, c):
    point, step, c = map(number, (point, step, c))
    best = GRID[(step * loss.value(GRID, c) + (GRID - point) ** 2 / 2).argmin()]
    assert abs(loss.prox(point, step, c) - best) < 1e-3
    assert abs(point - step * loss.slope(point, step, c) - best) < 1e-3


@pytest.mark.parametrize("loss", [Huber(), Squared()])
@given(st.floats(-1, 1), positive)
def test_the_conjugate_is_the_supremum(loss, share, c):
    dual, c = number(share * c), number(c)
    assert abs(loss.conjugate(dual, c) - (dual * GRID - loss.value(GRID, c)).max()) < 1e-6


@pytest.mark.parametrize("loss", [Tukey(), Cauchy()])
@given(st.floats(-5, 5), positive)
def test_a_majorant_touches_its_loss_from_above(loss, residual, c):
    residual, c = number(residual), number(c)
    parabola = loss.majorant(residual, c)
    shift = loss.value(residual, c) - parabola.value(residual, c)
    assert (parabola.value(GRID, c) + shift >= loss.value(GRID, c) - 1e-12).all()
