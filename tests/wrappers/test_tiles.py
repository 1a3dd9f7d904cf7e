import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rlrp_torch import WeightNetwork
from rlrp_torch.auto.automatic import Automatic
from rlrp_torch.noise.estimation import estimate_noise
from rlrp_torch.noise.kinds import add_noise
from rlrp_torch.operators import Blur, Compose, Mask
from rlrp_torch.simulation.samples import sample_image
from rlrp_torch.solvers.method import Method
from rlrp_torch.solvers.result import Decomposition
from rlrp_torch.wrappers.tiles import Tiled


class Local(Method):
    """Depends only on nearby pixels, so tiles must give exactly what the whole image gives."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def split(self, observed, operator, *, noise=None):
        self.calls.append((observed.shape, noise))
        return Decomposition.of(operator.A_adjoint(observed), observed)


class TileMean(Method):
    def split(self, observed, operator):
        level = observed.mean((-2, -1), keepdim=True).expand_as(observed)
        return Decomposition.of(level, observed - level)


@given(height=st.integers(5, 130), width=st.integers(5, 130), size=st.integers(40, 90))
def test_tiles_agree_with_the_whole_for_a_local_method(height, width, size):
    image = torch.rand(2, 1, height, width, dtype=torch.float64)
    operator = Compose(Blur(torch.rand(4, 5)), Mask.random((2, 1, height, width), 0.7))
    method, shares = Local(), []
    tiled = Tiled(method, size=size)(image, operator, progress=shares.append)
    (shape,) = {shape for shape, _ in method.calls}
    assert max(shape[-2:]) <= size
    if len(method.calls) > 1:
        assert sum(shares) == pytest.approx(1)
        level = estimate_noise(image, operator).overall
        assert all(torch.equal(told, level) for _, told in method.calls)
    whole = method(image, operator)
    torch.testing.assert_close(tiled.cartoon, whole.cartoon)
    torch.testing.assert_close(tiled.texture, whole.texture)


def test_tiles_that_disagree_fade_into_each_other():
    ramp = torch.linspace(0, 1, 448).expand(8, -1)
    cartoon = Tiled(TileMean(), size=256)(ramp).cartoon
    jump = cartoon[0, -1] - cartoon[0, 0]
    assert jump > 0.4
    assert cartoon.diff().abs().max() < jump / 20


def test_a_tile_inside_a_hole_is_filled_from_around_it():
    known = torch.ones(2, 1, 40, 160, dtype=torch.bool)
    known[0, ..., 20:140] = False
    parts = Tiled(Local(), size=32)(torch.full(known.shape, 0.7), Mask(known))
    torch.testing.assert_close(parts.cartoon[..., 70:90], torch.full((2, 1, 40, 20), 0.7))


@pytest.mark.parametrize(
    ("blur", "cause"),
    [
        (Blur(torch.ones(3, 3), boundary="periodic"), "periodic"),
        (Blur(torch.ones(11, 11)), "tiles of at least 44"),
    ],
)
def test_a_blur_that_tiles_would_get_wrong_is_refused(blur, cause):
    with pytest.raises(ValueError, match=cause):
        Tiled(Local(), size=32)(torch.rand(50, 50), blur)


def test_the_solver_leaves_no_seam():
    clean = sample_image("camera")[:, 60:156, 140:332]
    observed = add_noise(clean, "student-t", 0.05, clip=True, seed=0)
    whole, tiled = Automatic()(observed), Tiled(Automatic(), size=128)(observed)
    errors = [(parts.restored - clean).norm() for parts in (whole, tiled)]
    assert errors[1] < 1.05 * errors[0]
    steps = (tiled.cartoon - whole.cartoon).diff().abs().mean(-2)[0]
    for cut in (63, 95, 127):
        assert steps[cut] < 1.5 * torch.cat([steps[cut - 6 : cut], steps[cut + 1 : cut + 7]]).max()
    assert tiled.gap is None


def test_a_flat_tile_and_a_busy_tile_are_judged_by_the_contrast_of_the_whole():
    image = torch.linspace(0, 0.01, 96).repeat(1, 32, 1)
    image[..., 16:, 70:] = 1
    network = WeightNetwork(widths=(4, 4, 4)).requires_grad_(False)
    for weight in network.parameters():  # Then only the contrast and the noise set the weights.
        weight.zero_()
    method = Automatic(tol=0, max_iter=1, edges=False, network=network)
    whole, tiled = method(image), Tiled(method, size=32)(image)
    torch.testing.assert_close(tiled.weights.tau, whole.weights.tau, rtol=0.1, atol=0)
    assert method(image[..., :32]).weights.tau < 0.05 * whole.weights.tau


@pytest.mark.parametrize("tracked", [False, True])
def test_tiles_side_by_side_give_the_same_result_in_the_same_mode(tracked):
    image, tiled = torch.rand(1, 70, 100, requires_grad=True), Tiled(TileMean(), size=32)
    threads = torch.get_num_threads()
    with torch.set_grad_enabled(tracked):
        parts = tiled(image, side_by_side=3)
    torch.testing.assert_close(parts.cartoon, tiled(image).cartoon)
    assert parts.cartoon.requires_grad == tracked
    assert torch.get_num_threads() == threads
