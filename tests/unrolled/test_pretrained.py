from pathlib import Path

import pytest
import torch
from torch.nn.functional import avg_pool2d, interpolate

import rlrp_torch as rl
from rlrp_torch.files.models import StoredModel
from rlrp_torch.files.text import read_yaml
from rlrp_torch.metrics import part_psnr
from rlrp_torch.simulation.degradation import Degradation
from rlrp_torch.simulation.samples import sample_image
from rlrp_torch.simulation.scenes import synthetic_scene
from rlrp_torch.unrolled.network.blind import BlindNetwork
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
    assert rl.snr(camera, network(observed, operator).restored) > rl.snr(camera, classical) + 1


@pytest.mark.parametrize("recipe", ["down=2", "down=4", "blur=motion:27:30", "blur=shake:21:1"])
def test_it_beats_the_classical_solver_on_downsampling_and_long_blurs(network, camera, recipe):
    observed, operator = Degradation.parse(f"gaussian:0.01,{recipe}")(camera, 0)
    classical = rl.decompose(observed, operator).restored
    assert rl.snr(camera, network(observed, operator).restored) > rl.snr(camera, classical)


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
    assert part_psnr(cartoon, network(image).cartoon).mean() > classical + 2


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


def test_an_image_does_not_depend_on_its_batch_and_grey_rgb_is_grey(network, noisy):
    colour = 100 * torch.rand(3, *noisy.shape[1:])
    batch = network(torch.stack([noisy.expand(3, -1, -1), colour])).cartoon
    torch.testing.assert_close(batch[0, 1:2], network(noisy).cartoon, atol=5e-3, rtol=0)
    torch.testing.assert_close(batch[1], network(colour).cartoon, atol=1e-2, rtol=0)


def test_in_a_mixed_batch_each_solver_sees_only_its_own_images(camera, monkeypatch):
    network, seen = rl.pretrained(quick=True), {}
    clean = camera[:, :48, :48]
    harsh = Degradation("student-t", 0.1)(clean, 0)[0]
    batch, known = torch.stack([harsh, clean, harsh.mT]), torch.rand(3, 1, 48, 48) < 0.9
    alone = [network(*pair).cartoon for pair in zip(batch, map(rl.Mask, known), strict=True)]

    def counted(solver, observed, *rest, **options):
        seen[solver] = len(observed)
        return BlindNetwork.parts(solver, observed, *rest, **options)

    monkeypatch.setattr(type(network.mild), "parts", counted)
    together = network(batch, rl.Mask(known)).cartoon
    torch.testing.assert_close(together, torch.stack(alone), atol=1e-4, rtol=0)
    assert seen == {network.denoising: 2, network.mild: 1}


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
        ("gaussian:0.15", "denoising"),
        ("student-t:0.1,blur=mean:3", "deblurring"),
        ("none", "mild"),
        ("gaussian:0.03,resize=2", "grain"),
    ],
)
def test_each_degradation_goes_to_its_solver(recipe, name):
    network, ran = rl.pretrained(quick=True), []
    for each, solver in network.named_children():
        solver.last_step.register_forward_hook(lambda *_, each=each: ran.append(each))
    network(*Degradation.parse(recipe)(sample_image("camera")[:, :96, 100:196], 0))
    assert ran == [name]


def test_it_averages_the_quick_results_for_the_image_and_its_half_turn(network, noisy):
    quick = rl.pretrained(quick=True)
    noise = network.noise_in(noisy[None], rl.operators.Identity())
    upright, turned = (quick(image, noise=noise).cartoon for image in (noisy, noisy.flip(1, 2)))
    assert (upright - turned.flip(1, 2)).abs().max() > 1e-2
    mean = (upright + turned.flip(1, 2)) / 2
    torch.testing.assert_close(network(noisy).cartoon, mean, atol=1e-4, rtol=0)


def test_training_runs_one_way(noisy):
    both, quick = (rl.pretrained(quick=quick).train() for quick in (False, True))
    assert torch.equal(both(noisy).cartoon, quick(noisy).cartoon)


@pytest.mark.parametrize("quick", [False, True])
def test_it_saves_to_one_file(quick, noisy, tmp_path):
    network = rl.pretrained(quick=quick)
    rl.save_model(network, tmp_path / "copy.safetensors")
    copy = rl.load_model(tmp_path / "copy.safetensors")
    assert torch.equal(copy(noisy).cartoon, network(noisy).cartoon)


def test_the_weights_are_small():
    package = Path(rl.__file__).parent
    assert sum(file.stat().st_size for file in package.rglob("*.safetensors")) <= 12 * 10**6


@pytest.mark.parametrize("name", ["denoising", "deblurring", "mild", "grain"])
def test_the_parameters_come_from_the_committed_configs(name):
    config = read_yaml(CONFIGS / f"{name}-solver.yaml")
    stored = StoredModel.read(WEIGHTS / f"{name}.safetensors").header["config"]
    assert config["model"]["learning_rate"] == stored["model"]["learning_rate"]
    assert config["data"]["noises"] == stored["data"]["noises"]
    assert config["trainer"]["max_steps"] == stored["trainer"]["max_steps"]
