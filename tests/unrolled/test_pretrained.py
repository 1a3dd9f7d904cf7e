from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from torch.nn.functional import avg_pool2d, interpolate, pad

import rlrp_torch as rl
from rlrp_torch.baselines import cnn
from rlrp_torch.files.configs import read_yaml
from rlrp_torch.files.models import StoredModel
from rlrp_torch.metrics import part_psnr
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.simulation.dice import Dice
from rlrp_torch.simulation.jpeg import through_jpeg
from rlrp_torch.simulation.samples import sample_image
from rlrp_torch.simulation.scenes import synthetic_scene
from rlrp_torch.simulation.threads import random_threads
from rlrp_torch.training.config import flat
from rlrp_torch.unrolled.pretrained import WEIGHTS

CONFIGS = Path(__file__).parents[2] / "experiments/configs"


@pytest.fixture(scope="module")
def network():
    return rl.pretrained()


@pytest.fixture(scope="module")
def camera():
    return sample_image("camera")[:, 100:196, 200:296]


@pytest.fixture(scope="module")
def noisy(camera):
    return Degradation("student-t", 0.1)(camera[:, :40, :48], 0)[0]


@pytest.mark.parametrize(
    "recipe",
    [
        "student-t:0.03",
        "student-t:0.2",
        "cauchy:0.1,clip=no",
        "ged:0.1",
        "salt-and-pepper:0.2",
        "student-t:0.1,keep=0.4",
        "student-t:0.01,blur=mean:4",
    ],
)
def test_it_beats_the_classical_solver_without_being_told_the_noise(network, camera, recipe):
    observed, operator = Degradation.parse(recipe)(camera, 0)
    classical = rl.decompose(observed, operator, tol=0, max_iter=100).restored
    assert rl.snr(camera, network(observed, operator).restored) > rl.snr(camera, classical) + 0.7


@pytest.mark.parametrize(
    "recipe",
    ["down=2", "down=4", "blur=motion:27:30", "blur=shake:21:1", "blur=mean:4", "keep=0.4"],
)
def test_it_beats_the_classical_solver_under_each_kind_of_operator(network, camera, recipe):
    observed, operator = Degradation.parse(f"gaussian:0.01,{recipe}")(camera, 0)
    classical = rl.decompose(observed, operator).restored
    assert rl.snr(camera, network(observed, operator).restored) > rl.snr(camera, classical)


@pytest.mark.parametrize("darkest", [0.04, 0.88])
def test_a_faded_picture_keeps_its_brightness_under_clipped_noise(network, darkest):
    faded = darkest + 0.08 * sample_image("chelsea").mean(0)[:192, 100:292]
    observed, _ = Degradation("student-t", 0.2)(faded, 0)
    assert (network(observed).restored - faded).mean().abs() < 0.007


def test_colour_channels_help_each_other(network):
    clean = sample_image("astronaut")[:, 80:144, 180:244]
    observed, _ = Degradation("student-t", 0.1)(clean, 0)
    apart = network(observed[:, None]).restored[:, 0]
    assert rl.snr(clean, network(observed).restored) > rl.snr(clean, apart) + 1


@pytest.mark.parametrize("name", ["camera", "grass", "chelsea"])
def test_a_clean_image_is_kept(network, name):
    clean = sample_image(name)[:, 100:196, 100:196]
    assert rl.psnr(clean, network(clean).restored) > 40


def test_it_splits_scenes_better_than_the_classical_solver(network):
    generator = torch.Generator().manual_seed(0)
    scenes = [synthetic_scene(64, generator=generator, textured=True) for _ in range(6)]
    image, cartoon, _ = map(torch.stack, zip(*scenes, strict=True))
    classical = part_psnr(cartoon, rl.decompose(image, tol=0, max_iter=100).cartoon).mean()
    assert part_psnr(cartoon, network(image).cartoon).mean() > classical + 0.5


def test_a_face_framed_by_stripes_stays_in_the_cartoon(network):
    face = sample_image("astronaut").mean(0)[60:188, 160:288]
    rows, columns = torch.arange(128.0)[:, None], torch.arange(128.0)
    framed = torch.hypot(rows - 64, columns - 64) > 48
    stripes = 0.2 * framed * torch.sin(rows + 0.7 * columns)
    error = network(face + stripes).texture - stripes
    assert error[framed].std() < stripes[framed].std() / 2
    assert error[~framed].std() < face[~framed].std() / 3


@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 37), (2, 2), (33, 17), (3, 5, 7), (2, 9, 11), (2, 5, 9, 11)]
)
def test_any_shape(network, shape):
    parts = network(torch.rand(shape))
    assert parts.cartoon.shape == parts.texture.shape == shape
    assert parts.restored.isfinite().all()


@pytest.mark.parametrize("side", [65, 76])
def test_padding_does_not_spoil_the_rim_of_an_awkward_size(network, camera, side):
    observed, _ = Degradation("student-t", 0.1)(camera, 0)
    rim = (0, slice(side - 8, side), slice(side))
    inside, cut = network(observed).restored, network(observed[:, :side, :side]).restored
    # Losing the pixels beyond it costs about 1 dB, and padding with repeated noise 3.
    assert rl.psnr(camera[rim], cut[rim]) > rl.psnr(camera[rim], inside[rim]) - 2


@pytest.mark.parametrize("level", [0.0, 0.4, -7.0])
def test_a_constant_is_all_cartoon(network, level):
    image = torch.full((20, 20), level)
    torch.testing.assert_close(network(image).cartoon, image, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(("gain", "offset"), [(1e-12, 0), (255, 0), (1e12, 0), (1, -0.5)])
def test_the_result_follows_the_images_units(network, noisy, gain, offset):
    moved = network(gain * noisy + offset).cartoon
    torch.testing.assert_close((moved - offset) / gain, network(noisy).cartoon, atol=1e-3, rtol=0)


def test_a_kernel_need_not_sum_to_one(network, noisy):
    scaled = network(9 * noisy, rl.Blur(torch.ones(3, 3))).restored
    expected = network(noisy, rl.Blur(torch.ones(3, 3) / 9)).restored
    torch.testing.assert_close(scaled, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("among_holes", [False, True])
def test_a_huge_outlier_does_no_harm(network, noisy, among_holes):
    spoiled, known = noisy.clone(), torch.ones_like(noisy, dtype=torch.bool)
    known[0, 18:23, 18:23] = False
    spoiled[0, 20, 20], known[0, 20, 20] = 1e6, True
    mask = rl.Mask(known) if among_holes else None
    assert rl.psnr(network(noisy, mask).restored, network(spoiled, mask).restored) > 25


def test_an_image_does_not_depend_on_its_batch(network, camera):
    clean = camera[:, :48, :48]
    harsh = Degradation("student-t", 0.1)(clean, 0)[0]
    batch, known = torch.stack([harsh, 100 * clean, harsh.mT]), torch.rand(3, 1, 48, 48) < 0.9
    pattern = torch.tensor([False, False, True])
    together = network(batch, rl.Mask(known), pattern=pattern).cartoon
    for image, mask, flag, found in zip(batch, known, pattern, together, strict=True):
        alone = network(image, rl.Mask(mask), pattern=bool(flag)).cartoon
        torch.testing.assert_close(found, alone, atol=1e-4 * image.max().item(), rtol=0)


def test_other_precisions_agree(network, noisy):
    expected = network(noisy).restored
    double = network(noisy.double()).restored
    torch.testing.assert_close(double, expected.double(), atol=1e-4, rtol=0)
    with torch.autocast("cpu", torch.bfloat16):
        assert rl.psnr(expected, network(noisy).restored) > 45


def test_it_follows_the_images_device(network):
    parts = network(torch.empty(3, 40, 40, device="meta"), rl.Blur(torch.ones(3, 3)))
    assert parts.cartoon.is_meta


def test_an_operator_may_change_the_shape(network, camera):
    class Halving:
        def A(self, x):
            return avg_pool2d(x, 2)

        def A_adjoint(self, y):
            return interpolate(y, scale_factor=2) / 4

    small = Halving().A(camera[None])
    repeated = interpolate(small, scale_factor=2)[0]
    assert rl.snr(camera, network(small, Halving()).restored[0]) > rl.snr(camera, repeated)


def test_the_noise_level_can_be_given(network, noisy):
    parts = network(noisy)
    torch.testing.assert_close(network(noisy, noise=parts.noise).restored, parts.restored)
    assert not torch.equal(network(noisy, noise=0.01).restored, parts.restored)
    with pytest.raises(ValueError, match="noise"):
        network(noisy, noise=-1)


@pytest.mark.parametrize(
    "recipe", ["none", "camera:0.015,jpeg=80", "student-t:0.1", "gaussian:0.02,blur=mean:3"]
)
def test_a_higher_level_always_removes_more(network, recipe):
    observed, operator = Degradation.parse(recipe)(sample_image("chelsea")[:, 90:138, 120:168], 0)
    levels = torch.tensor([0, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32])
    restored = network(observed.expand(8, -1, -1, -1), operator, noise=levels).restored
    removed = (operator.A(restored) - observed).flatten(1).norm(dim=1)
    assert (removed.diff() > 0).all()
    if "blur" not in recipe:
        assert removed[0] < 1e-4


def test_loading_leaves_the_random_state_and_calling_keeps_no_graph(noisy):
    state = torch.get_rng_state()
    assert not rl.pretrained()(noisy).restored.requires_grad
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("recipe", "name"),
    [
        ("student-t:0.1,keep=0.7", "denoising"),
        ("none", "denoising"),
        ("student-t:0.1,blur=mean:3", "deblurring"),
        ("down=2", "deblurring"),
    ],
)
def test_each_operator_goes_to_its_solver(recipe, name):
    network, ran = rl.pretrained(), []
    for each, solver in network.named_children():
        solver.last_step.register_forward_hook(lambda *_, each=each: ran.append(each))
    network(*Degradation.parse(recipe)(sample_image("camera")[:, :32, 100:132], 0))
    assert ran == [name]


def test_it_is_the_same_in_training_and_with_quick(network, noisy):
    for other in (rl.pretrained().train(), rl.pretrained()):
        assert torch.equal(other(noisy).cartoon, network(noisy).cartoon)


@pytest.mark.parametrize(
    ("recipe", "pattern"),
    [
        ("student-t:0.05", False),
        ("gaussian:0.02,keep=0.7", True),
        ("gaussian:0.02,blur=mean:3", False),
    ],
)
def test_its_gradient_in_the_input_is_its_derivative(network, recipe, pattern):
    clean = sample_image("chelsea")[:, 90:122, 120:152].double()
    # Clipped pixels tie for the extremes, which is a kink.
    observed, operator = Degradation.parse(f"{recipe},clip=no")(clean, 0)
    towards, probe = torch.randn_like(observed), torch.randn(2, *clean.shape).double()

    def reading(step):
        parts = network(observed + step * towards, operator, pattern=pattern)
        return (probe * torch.stack([parts.cartoon, parts.texture])).sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(reading(step), step)
    assert slope.item() == pytest.approx((reading(1e-9) - reading(-1e-9)).item() / 2e-9, rel=1e-3)


def test_the_cartoon_does_not_jump_as_the_noise_rises(network, camera):
    levels = torch.linspace(0.005, 0.085, 33).view(-1, 1, 1, 1)
    cartoons = network(camera[:, :48, :48] + levels * torch.randn(48, 48)).cartoon
    steps = cartoons.diff(dim=0).flatten(1).norm(dim=1)
    assert (steps[1:-1] < 1.6 * torch.maximum(steps[:-2], steps[2:])).all()


def test_a_hot_pixel_changes_nothing_elsewhere_in_a_cameras_shot(network):
    clean = interpolate(sample_image("coffee")[None, :, 100:148, 200:248], scale_factor=2)[0] / 2
    shot, _ = Degradation.parse("camera:0.015,jpeg=90")(clean, 0)
    hot, far = shot.clone(), (..., slice(16, None), slice(None))
    hot[:, 4, 40] = 1
    alone, beside = (rl.psnr(clean[far], network(x).restored[far]) for x in (shot, hot))
    assert beside > alone - 0.2


@pytest.mark.parametrize("offset", [0, 3])
def test_it_leads_on_a_noisy_colour_jpeg_wherever_that_was_cropped(network, offset):
    clean = sample_image("astronaut")[:, 60:156, 170:266]
    seen = through_jpeg(pad(clean + 0.06 * torch.randn_like(clean), (offset, 0, offset, 0)), 85)
    seen = seen[:, offset:, offset:]
    ours, classical = (rl.psnr(clean, method(seen).restored) for method in (network, rl.decompose))
    assert ours > classical > rl.psnr(clean, seen) + 1


def test_speckle_of_one_look_goes_better_than_by_a_mean(network, camera):
    clean = 0.05 + 0.4 * camera
    seen = clean * torch.empty_like(clean).exponential_()
    mean = avg_pool2d(pad(seen, (2,) * 4, "replicate"), 5, 1)
    assert rl.psnr(clean, network(seen).restored) > rl.psnr(clean, mean)


def discs(side, centres, radius):
    rows, columns = torch.arange(float(side))[:, None], torch.arange(float(side))
    return torch.stack([torch.hypot(rows - y, columns - x) <= radius for y, x in centres]).any(0)


def test_speckle_goes_from_bright_objects_too(network):
    bright = discs(64, [(14, 20), (40, 45), (50, 12)], 7)
    clean = 0.15 + 0.6 * bright
    seen = rl.add_noise(clean, "speckle", 0.25, seed=0)
    assert (network(seen).restored - clean)[bright].std() < (seen - clean)[bright].std() / 3


def test_speckle_in_the_logarithm_keeps_its_mean(network):
    clean = 0.4 + 0.2 * waves(96, 40, 1.4)
    seen = rl.add_noise(clean, "log-speckle", 0.12, seed=0)
    assert (seen - clean).median() > 0.015
    assert (network(seen).restored - clean).mean().abs() < 0.005


def test_clean_glints_are_no_outliers(network):
    dice = Dice(torch.Generator().manual_seed(0))
    threads = torch.stack([random_threads(64, dice) for _ in range(12)])
    cloth = 0.1 + 0.8 * threads / threads.amax((2, 3), keepdim=True)
    assert rl.psnr(cloth, network(cloth).restored).min() > 36


@pytest.mark.parametrize("length", [1, 2, 3])
def test_salt_goes_from_a_dark_net(network, length):
    rows, columns = torch.arange(96)[:, None], torch.arange(96)
    dashes = (rows % 7 == 0) & ((columns + 5 * (rows // 7)) % 10 < length)
    net = 0.1 + dashes * (0.3 + 0.4 * torch.rand(96, 96)) + 0.05 * (columns % 5 == 0)
    salted = rl.add_noise(net, "salt-and-pepper", 0.2, seed=0)
    assert rl.psnr(net, network(salted).restored) > rl.psnr(net, salted) + 18


@pytest.mark.parametrize("name", ["gaussian:1.5", "shake:15:1"])
def test_a_clipped_lamp_is_deblurred_without_black_rings(network, camera, name):
    night = (0.1 + 0.3 * camera).masked_fill(discs(96, [(25, 30), (70, 60)], 3), 10)
    blur = rl.Blur(rl.blur_kernel(name))
    seen = (blur.A(night) + 0.005 * torch.randn_like(night)).clamp(0, 1)
    restored, shown = network(seen, blur).restored, night.clamp(max=1)
    assert rl.psnr(shown, restored.clamp(max=1)) > rl.psnr(shown, seen) + 5
    assert restored.min() >= 0 and (restored < 0.05).sum() < 10


def test_blurred_stars_keep_their_flux(network):
    flux, sky = torch.tensor([[2e3, 5e3], [1e4, 4e4]]), torch.full((64, 64), 100.0)
    sky[16::32, 16::32] += flux
    blur = rl.Blur(rl.blur_kernel("gaussian:1.5"))
    restored = network(torch.poisson(blur.A(sky)), blur).restored
    found = (restored - 100).view(2, 32, 2, 32)[:, 11:22, :, 11:22].sum((1, 3))
    torch.testing.assert_close(found, flux, rtol=0.2, atol=0)
    assert restored.min() > 50


def test_pixels_whose_stated_level_is_zero_are_kept(network, noisy):
    level = 0.1 * (torch.arange(48) >= 40).expand(40, 48)
    assert (network(noisy, noise=level).restored - noisy)[..., :16].abs().max() < 0.01


def waves(side, period, angle):
    steps = torch.arange(float(side))
    return (2 * torch.pi * (steps * np.cos(angle) + steps[:, None] * np.sin(angle)) / period).cos()


@pytest.mark.parametrize("size", [14, 22])
def test_lettering_is_cartoon(network, size):
    page = Image.new("L", (128, 128), 190)
    for top in range(4, 110, size + 4):
        ImageDraw.Draw(page).text((3, top), "Quick brown foxes", 40, ImageFont.load_default(size))
    text = torch.from_numpy(np.asarray(page, np.float32) / 255)
    woven = text * (1 + 0.12 * (waves(128, 6, 0.4) + waves(128, 6, 0.4 + np.pi / 2)))
    assert part_psnr(text, network(woven).cartoon) > part_psnr(text, woven) + 5


def test_a_clean_line_drawing_keeps_its_ink(network):
    page, steps = torch.ones(1, 160, 200), torch.arange(100)
    page[:, 20 + steps // 3, 30 + steps] = page[:, 50 + steps, 150 - steps * 2 // 3] = 0
    assert network(page).restored[page == 0].max() < 0.1


def test_with_pattern_the_moire_goes_and_the_fur_stays(network):
    fur = sample_image("chelsea")[:, 80:208, 100:228]
    marked = fur + 0.06 * (waves(128, 4.3, 0.5) + waves(128, 7.7, 2.0))
    alone, whole = (part_psnr(fur, network(marked, pattern=x).cartoon) for x in (True, False))
    assert alone > max(36, whole + 4)


@pytest.mark.parametrize("name", ["chelsea", "grass"])
def test_with_pattern_a_picture_that_has_none_is_all_cartoon(network, name):
    image = sample_image(name)[:, 80:176, 100:196]
    assert part_psnr(image, network(image, pattern=True).cartoon) > 38


def test_it_saves_to_one_file(network, noisy, tmp_path):
    rl.save_model(network, tmp_path / "copy.safetensors")
    copy = rl.load_model(tmp_path / "copy.safetensors")
    assert torch.equal(copy(noisy).cartoon, network(noisy).cartoon)


def test_the_weights_are_small():
    package = Path(rl.__file__).parent
    assert sum(file.stat().st_size for file in package.rglob("*.safetensors")) <= 12 * 10**6


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("denoising-solver", WEIGHTS / "denoising.safetensors"),
        ("deblurring-solver", WEIGHTS / "deblurring.safetensors"),
        ("cnn", cnn.WEIGHTS),
    ],
)
def test_the_parameters_come_from_the_committed_configs(name, file):
    config = dict(flat(read_yaml(CONFIGS / f"{name}.yaml")))
    stored = StoredModel.read(file).header["config"]
    recorded = dict(flat(stored))
    assert {key: recorded[key] for key in config} == config
    sources = [*stored["data"]["images"], stored["data"]["drawings"], stored["data"]["materials"]]
    assert all("data/free/" in source for source in sources)
