import pytest
import torch
from scipy import ndimage

from rlrp_torch.files.images import write_image
from rlrp_torch.operators import Blur
from rlrp_torch.operators.kernels import named_kernel
from rlrp_torch.simulation.degradation import Degradation


@pytest.mark.parametrize(
    "text",
    [
        "none",
        "student-t:0.1",
        "ged:0.05,shape=0.5,clip=no,keep=0.4",
        "gaussian:0.01..0.1,mask=scratches,blur=motion:5..7:0..180,boundary=periodic",
    ],
)
@pytest.mark.parametrize("shape", [(16, 17), (3, 16, 17), (2, 3, 16, 17)])
def test_text_round_trips_and_a_seed_fixes_the_observation(text, shape):
    degrade, image = Degradation.parse(text), torch.rand(shape, dtype=torch.float64)
    assert str(degrade) == text
    observed, _ = degrade(image, 3)
    assert observed.shape == shape and observed.dtype == image.dtype
    assert torch.equal(observed, degrade(image, 3)[0])
    assert torch.equal(observed, degrade(image, 4)[0]) == (text == "none")


def test_spellings_agree():
    expected = Degradation("student-t", 1e-3, keep=0.5)
    assert Degradation.parse(" t:1e-3 , keep = .5") == expected
    assert Degradation.parse("noise=Student_T,scale=0.001,keep=0.5") == expected
    assert Degradation.parse({"scale": "1e-3", "keep": 0.5}) == expected


def test_the_operator_explains_a_noiseless_observation():
    images = torch.rand(4, 3, 64, 64)
    observed, operator = Degradation(blur="mean:2..5", keep=0.4)(images, 0)
    assert torch.equal(observed, operator.A(images))
    assert (observed != 0).float().mean().item() == pytest.approx(0.4, abs=0.02)


def test_kernels_of_unequal_size_keep_their_centres_in_a_batch():
    images = torch.rand(12, 1, 9, 9)
    observed, _ = Degradation(blur="mean:2..5")(images, 0)
    alone = torch.stack([Blur(named_kernel(f"mean:{side}")).A(images) for side in range(2, 6)])
    error, sides = (alone - observed).abs().amax((2, 3, 4)).min(0)
    assert error.max() < 1e-6 and len(sides.unique()) > 2


def test_noise_follows_the_blur_and_spares_hidden_pixels():
    image = torch.full((128, 128), 0.5)
    observed, _ = Degradation("gaussian", 0.05, blur="mean:4", mask="scratches")(image, 0)
    assert observed[observed != 0].std().item() == pytest.approx(0.05, rel=0.03)
    assert 0.08 < (observed == 0).float().mean() < 0.17


def test_each_image_can_have_its_own_noise():
    images = torch.full((2, 1, 8, 8), 0.5)
    noises = [Degradation(), Degradation("salt-and-pepper", 1.0)]
    observed, _ = Degradation("cauchy")(images, 0, noises=noises)
    assert [image.unique().tolist() for image in observed] == [[0.5], [0, 1]]


def test_masks_and_kernels_from_files(tmp_path):
    write_image(tmp_path / "mask.png", torch.eye(2))
    (tmp_path / "kernel.txt").write_text("1 1 1\n")
    recipe = {"mask": tmp_path / "mask.png", "blur": tmp_path / "kernel.txt"}
    observed, _ = Degradation.parse(recipe)(torch.ones(4, 4), 0)
    torch.testing.assert_close(observed, torch.kron(torch.eye(2), torch.ones(2, 2)))


def test_named_kernels():
    impulse = torch.zeros(13, 13)
    impulse[6, 6] = 1
    gaussian = ndimage.gaussian_filter(impulse.numpy(), 2, truncate=3, mode="constant")
    torch.testing.assert_close(named_kernel("gaussian:2"), torch.from_numpy(gaussian))
    torch.testing.assert_close(named_kernel("mean:4"), torch.full((4, 4), 1 / 16))
    torch.testing.assert_close(named_kernel("motion")[4], torch.full((9,), 1 / 9))
    torch.testing.assert_close(named_kernel("motion:9:90"), named_kernel("motion:9:0").T)
    assert 1 / named_kernel("disk:6").max().item() == pytest.approx(torch.pi * 36, rel=0.02)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("pink:0.1", "unknown noise 'pink'"),
        ("t:0.1,kep=0.4", "key 'kep'"),
        ("t:0.2..0.1", "noise scale"),
        ("t:0.1,cauchy:0.1", "twice"),
        ("keep=40", "keep"),
        ("clip=maybe", "clip"),
        ("blur=mean:0", "size of the blur"),
        ("blur=gaussian:wide", "wide"),
    ],
)
def test_bad_text_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        Degradation.parse(text)
