import pytest
import torch
from PIL import Image
from scipy import ndimage, stats

from rlrp_torch.files.images import read_image, write_image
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
        "camera:0.02,blur=shake:7,vary=2..4,jpeg=60..90",
        "poisson:0.05,resize=1.5,shared=0.5",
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


def noise_of(text, seed=0, channels=3):
    return Degradation.parse(text)(torch.full((channels, 128, 128), 0.5), seed)[0] - 0.5


def correlation(first, second):
    return torch.corrcoef(torch.stack([first.flatten(), second.flatten()]))[0, 1].item()


@pytest.mark.parametrize(
    ("text", "coarse"),
    [("poisson:0.02", False), ("gaussian:0.02,resize=2", True), ("camera:0.02", True)],
)
def test_the_scale_is_the_deviation_whatever_the_grain(text, coarse):
    noise = torch.stack([noise_of(text, seed) for seed in range(4)])
    assert noise.std().item() == pytest.approx(0.02, rel=0.12)
    assert noise.mean().abs() < 0.002
    assert (correlation(noise[..., 1:], noise[..., :-1]) > 0.3) == coarse


def test_poisson_noise_counts_photons():
    observed, _ = Degradation.parse("poisson:0.1,clip=no")(torch.full((200, 200), 0.06), 0)
    counts = observed / 0.02
    torch.testing.assert_close(counts, counts.round())
    shares = counts.round().long().flatten().bincount()[:8] / counts.numel()
    assert shares.numpy() == pytest.approx(stats.poisson(3).pmf(range(8)), abs=0.007)


def test_channels_share_the_stated_variance():
    red, green, _ = noise_of("gaussian:0.05,shared=0.6")
    assert correlation(red, green) == pytest.approx(0.6, abs=0.02)
    assert red.std().item() == pytest.approx(0.05, rel=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_the_level_varies_by_the_stated_ratio(seed):
    blocks = noise_of("gaussian:0.02,vary=4", seed, channels=16).view(16, 32, 4, 32, 4)
    levels = blocks.std((0, 2, 4))
    assert (levels.max() / levels.min()).item() == pytest.approx(4, rel=0.25)


def test_jpeg_is_what_a_file_would_hold(tmp_path):
    levels = torch.randint(256, (20, 24, 3), dtype=torch.uint8)
    Image.fromarray(levels.numpy()).save(tmp_path / "a.jpg", quality=40)
    observed, _ = Degradation(jpeg=40)(levels.movedim(-1, 0) / 255, 0)
    torch.testing.assert_close(observed, read_image(tmp_path / "a.jpg"))


def test_downsampling_takes_block_means_and_has_the_true_adjoint():
    images = torch.rand(2, 3, 17, 20)
    observed, operator = Degradation(down=3)(images, 0)
    torch.testing.assert_close(observed, torch.nn.functional.avg_pool2d(images, 3))
    probe = torch.rand_like(observed)
    torch.testing.assert_close((observed * probe).sum(), (images * operator.A_adjoint(probe)).sum())


def test_a_shake_is_centred_and_fixed_by_its_seed():
    kernel = named_kernel("shake:15:7")
    assert kernel.shape == (15, 15) and kernel.min() >= 0
    assert ndimage.center_of_mass(kernel.numpy()) == pytest.approx((7, 7), abs=1e-3)
    assert torch.equal(kernel, named_kernel("shake:15:7"))
    assert not torch.equal(kernel, named_kernel("shake:15:8"))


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
        ("down=1.5", "whole number"),
        ("jpeg=101", "jpeg must be from 1 to 100"),
        ("jpeg=80,clip=no", "clip=no"),
        ("t:0.1,vary=0.5", "vary must be from 1 up"),
        ("salt-and-pepper:0.1,resize=2", "no resize"),
        ("blur=mean:0", "size of the blur"),
        ("blur=gaussian:wide", "wide"),
    ],
)
def test_bad_text_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        Degradation.parse(text)
