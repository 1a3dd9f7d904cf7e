"""`edges=True`, on a drawing over a real material."""

import pytest
import torch
from examples import drawing_on_grass

import rlrp_torch as rl
from rlrp_torch.metrics import part_psnr
from rlrp_torch.simulation.degradation import Degradation


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    "recipe", ["none", "student-t:0.05", "gaussian:0.01,keep=0.7", "gaussian:0.005,blur=mean:3"]
)
def test_the_cartoon_is_truer(recipe, channels):
    image, cartoon = (part[:channels] for part in drawing_on_grass())
    observed, operator = Degradation.parse(recipe)(image, 0)
    plain, sharp = (rl.decompose(observed, operator, edges=each) for each in (False, True))
    least = 0.1 if "student-t" in recipe else 0.4
    assert part_psnr(cartoon, sharp.cartoon) > part_psnr(cartoon, plain.cartoon) + least


def test_it_holds_in_tiles():
    image, cartoon = drawing_on_grass()
    plain, sharp = (rl.Tiled(rl.Automatic(edges=each), size=64)(image) for each in (False, True))
    assert part_psnr(cartoon, sharp.cartoon) > part_psnr(cartoon, plain.cartoon) + 0.5


def test_the_gap_certifies_the_problem_with_its_maps():
    image = rl.add_noise(drawing_on_grass()[0][:, :40, :40], "student-t", 0.05, seed=0)
    rough, fine = (rl.decompose(image, edges=True, stop="gap", tol=tol) for tol in (0.3, 1e-2))
    assert fine.gap < 1e-2 < rough.gap < 0.3


def test_given_weights_are_the_ones_that_are_lowered():
    image = drawing_on_grass()[0][:1, :40, :40]
    low, high = (rl.decompose(image, tau=tau, mu=0.1, c=1, edges=True) for tau in (0.005, 0.02))
    assert low.texture.std() < high.texture.std()
    assert torch.equal(low.weights.mu, high.weights.mu)
