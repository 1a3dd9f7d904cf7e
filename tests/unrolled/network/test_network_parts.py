import math

import pytest
import torch
from scipy import ndimage

import rlrp_torch as rl
from rlrp_torch.noise.learned import noise_of, shipped_state
from rlrp_torch.operators import Blur, Compose, Identity, Mask
from rlrp_torch.operators.neighbourhoods import local_mean, local_median, median_of_known
from rlrp_torch.unrolled.network import SolverPair, UnrolledHQS
from rlrp_torch.unrolled.network.blocks import Enlargement, Pointwise
from rlrp_torch.unrolled.network.centring import Centring
from rlrp_torch.unrolled.network.filters import Planes
from rlrp_torch.unrolled.network.levelling import Levelling
from rlrp_torch.unrolled.network.measurements import Measurements
from rlrp_torch.unrolled.network.robust_step import Advice, RobustStep
from rlrp_torch.unrolled.network.windows import WindowedFourier

EXTRAS = {"influence": 4, "sees_clipping": True, "sees_skew": True}
SMALL = {"windows": (8, 4), "widths": (4, 4), "depths": (1, 1), **EXTRAS}


def measurements(observed, operator):
    return Measurements(observed, operator, noise_of(observed, operator))


@pytest.mark.parametrize("shape", [(8, 8), (8, 20), (16, 12), (1, 5), (13, 19)])
def test_the_windows_give_the_image_back(shape):
    images = torch.randn(2, 3, *shape, dtype=torch.float64)
    windows = WindowedFourier(images, 8)
    torch.testing.assert_close(windows.images(*windows.spectra(images)), images)


def test_a_window_holds_the_fourier_transform_of_its_tapered_pixels():
    image = torch.randn(1, 1, 24, 24, dtype=torch.float64)
    real, imaginary = (x[0, 0, 1, 2] for x in WindowedFourier(image, 8).spectra(image))
    sine = torch.sin(math.pi * (torch.arange(8.0, dtype=torch.float64) + 0.5) / 8)
    spectrum = torch.fft.fft2(torch.outer(sine, sine) * image[0, 0, 4:12, 8:16]) / 4
    torch.testing.assert_close(torch.complex(real, -imaginary), spectrum[:5].roll(4, 1))


def test_white_noise_has_its_stated_size_in_every_window():
    noise = 0.3 * torch.randn(400, 1, 16, 24)
    windows = WindowedFourier(noise, 8)
    size = sum(x.square() for x in windows.spectra(noise)).mean((0, 4, 5), keepdim=True).sqrt()
    expected = windows.noise_level(torch.full((1, 1, 1, 1), 0.3))
    torch.testing.assert_close(size, expected, rtol=0.03, atol=0)


@pytest.mark.parametrize(("channels", "colour"), [(1, False), (3, True), (3, False), (5, False)])
def test_planes_lose_nothing(channels, colour):
    images = torch.randn(2, channels, 5, 9)
    planes = Planes(images, colour=colour, multiple=4)
    assert planes.of(images).shape[-2:] == (8, 12)
    torch.testing.assert_close(planes.images(planes.of(images)), images)


def test_local_filters_match_scipy():
    image = torch.rand(7, 9, dtype=torch.float64)
    rows = ndimage.median_filter(image.numpy(), (1, 3), mode="nearest")
    median = ndimage.median_filter(rows, (3, 1), mode="nearest")
    mean = ndimage.uniform_filter(image.numpy(), 3, mode="nearest")
    torch.testing.assert_close(local_median(image), torch.from_numpy(median))
    torch.testing.assert_close(local_mean(image), torch.from_numpy(mean))


def test_the_median_of_known_pixels_ignores_the_others():
    image = torch.tensor([[9.0, 1, 9], [9, 7, 9], [2, 9, 9]])
    assert median_of_known(image, image < 9)[1].tolist() == [0, 2, 0]


@pytest.mark.parametrize("blurred", [False, True])
def test_an_untrained_data_step_is_reweighted_least_squares(blurred):
    operator = Mask(torch.rand(5, 6) < 0.7)
    operator = Compose(Blur(torch.rand(2, 3)), operator) if blurred else operator
    image = torch.rand(1, 1, 5, 6, dtype=torch.float64)
    seen = measurements(operator.A(torch.rand_like(image)), operator)
    step = RobustStep(4, iterations=80).requires_grad_(False)
    # These make the weights those of Student-t's loss.
    tails = math.log(0.5) + 4 - 3.5 * seen.noise.tails * seen.noise.prominence
    advice = Advice(5 * seen.outliers - 2.5, tails, torch.zeros_like(tails))

    matrix = (operator.A(torch.eye(30).double().view(30, 1, 5, 6)) / seen.gain).flatten(1).T
    residual = seen.values.flatten() - matrix @ image.flatten()
    weights = 1 / (1 + (residual / seen.level.expand_as(image).flatten()) ** 2 / 3)
    normal = matrix.T @ (weights[:, None] * matrix) + torch.eye(30)
    expected = image.flatten() + torch.linalg.solve(normal, matrix.T @ (weights * residual))
    found = step(seen, image, advice, image.new_zeros(1, 4)).image
    torch.testing.assert_close(found.flatten(), expected)


def test_the_measured_response_is_the_kernels_power_at_each_windows_frequency():
    kernel, image = torch.rand(3, 2, dtype=torch.float64), torch.rand(2, 1, 24, 32).double()
    power = torch.fft.fft2(kernel / kernel.sum(), s=(8, 8)).abs().square()[:5].roll(4, 1)
    found = measurements(image, Blur(kernel)).response(8)
    torch.testing.assert_close(found, power.expand(2, 1, 5, 8))


def test_a_perceptron_is_two_linear_layers_at_each_entry():
    perceptron, features = Pointwise(2, 4, 3, gain=1), [torch.randn(2, 3, 4, 5, 6), torch.randn(6)]
    entries = torch.stack(torch.broadcast_tensors(*features), -1)
    hidden = (entries @ perceptron.first[:, :2].T + perceptron.first[:, 2]).relu()
    torch.testing.assert_close(torch.stack(perceptron(features), -1), hidden @ perceptron.second.T)


@pytest.mark.parametrize(("hidden", "reach"), [(0, 1), (8, 9)])
def test_only_with_an_influence_does_a_pixels_step_depend_on_its_neighbours(hidden, reach):
    observed = torch.rand(1, 1, 9, 9, dtype=torch.float64)
    seen, image = measurements(observed, Identity()), torch.rand_like(observed).requires_grad_()
    advice = Advice(*torch.zeros(3, *image.shape, dtype=torch.float64))
    moved = RobustStep(4, 1, hidden)(seen, image, advice, image.new_zeros(1, 4)).image
    (slopes,) = torch.autograd.grad(moved[0, 0, 4, 4], image)
    assert slopes.count_nonzero() == slopes[..., 3:6, 3:6].count_nonzero() == reach


def test_no_advice_makes_the_influence_pull_without_bound():
    observed = torch.rand(1, 1, 9, 9)
    seen, step = measurements(observed, Identity()), RobustStep(4, 1, 8)
    advice = Advice(*torch.tensor([1e6, -1e6, 0]).view(3, 1, 1, 1, 1).expand(-1, 1, 1, 9, 9))
    moved = step(seen, seen.guess, advice, torch.zeros(1, 4)).image
    assert (moved - seen.guess).abs().max() < 3 * seen.residual(seen.guess).abs().max()


def test_each_unet_is_shown_the_clipped_pixels():
    network, shown = UnrolledHQS(**SMALL), []
    for prox in network.proxes:
        prox.unet.register_forward_pre_hook(lambda _, inputs: shown.append(inputs[0][0, -1]))
    sides = torch.randint(-1, 2, (16, 16)).float()
    network((0.2 + 0.6 * torch.rand(16, 16) + sides).clamp(0, 1))
    torch.testing.assert_close(shown, [sides, sides], atol=1e-4, rtol=0)


@pytest.mark.parametrize("kept", [1.0, 0.5])
@pytest.mark.parametrize("brightness", [0.1, 0.9])
def test_levelling_settles_on_the_brightness_that_clipping_hides(brightness, kept):
    observed = (brightness + 0.3 * torch.randn(1, 1, 90, 70)).clamp(0, 1)
    seen = measurements(observed, Mask(torch.rand(90, 70) < kept))
    levelling, image = Levelling(1).requires_grad_(False), seen.guess.mean() + 0 * seen.guess
    levelling.gains.bias.copy_(torch.tensor([1.0, 0.0]))
    for _ in range(12):
        image = levelling(seen, image, torch.zeros(1, 1))
    assert abs(observed.mean() - brightness) > 0.06
    assert (seen.offset + seen.unit * image - brightness).abs().mean() < 0.015


@pytest.mark.parametrize("kept", [1.0, 0.5])
def test_centring_at_a_gain_of_one_moves_from_the_median_to_the_mean(kept):
    observed = rl.add_noise(torch.full((1, 1, 96, 96), 0.5), "log-speckle", 0.1, seed=0)
    mask = Mask(torch.rand(96, 96) < kept)
    seen, centring = measurements(mask.A(observed), mask), Centring().requires_grad_(False)
    centring.gain[2].bias.fill_(1)
    image = centring(seen, ((observed.median() - seen.offset) / seen.unit).expand_as(observed))
    assert observed.median() > 0.512
    assert (seen.offset + seen.unit * image - 0.5).mean().abs() < 0.004


def test_the_state_of_a_solver_that_sees_no_skew_gives_what_it_gave():
    earlier, network = UnrolledHQS(**SMALL | {"sees_skew": False}), UnrolledHQS(**SMALL)
    image = torch.rand(24, 24).square()
    torch.nn.init.ones_(network.centring.gain[2].bias)
    network.load_state_dict(earlier.state_dict())
    assert torch.equal(network(image).cartoon, earlier(image).cartoon)


def test_a_perceptron_gives_the_same_in_strips_as_whole():
    perceptron, features = (
        Pointwise(2, 4, 3, gain=1),
        [torch.randn(2, 1, 300, 200), torch.ones(200)],
    )
    whole = perceptron(features)
    with torch.no_grad():
        torch.testing.assert_close(perceptron(features), whole)


@pytest.mark.parametrize("operator", [Identity(), Blur(torch.ones(2, 2) / 4)], ids=["none", "blur"])
@pytest.mark.parametrize("image", [torch.zeros(12, 12), torch.ones(3, 12, 12), torch.eye(12)])
def test_degenerate_images_give_finite_gradients(image, operator):
    network, image = UnrolledHQS(**SMALL), image.clone().requires_grad_()
    parts = network(image, operator)
    (parts.cartoon.square().sum() + parts.texture.square().sum()).backward()
    assert all(each.grad.isfinite().all() for each in (image, *network.parameters()))


def test_the_gradients_in_the_parameters_are_derivatives():
    network, image = UnrolledHQS(**SMALL).double(), torch.rand(3, 20, 20, dtype=torch.float64)
    start = dict(network.named_parameters())
    towards = {name: torch.randn_like(weight) for name, weight in start.items()}

    def energy(step):
        moved = {name: weight + step * towards[name] for name, weight in start.items()}
        parts = torch.func.functional_call(network, moved, (image,))
        return (parts.cartoon.square() + parts.texture.square()).sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(energy(step), step)
    assert slope.item() == pytest.approx((energy(1e-8) - energy(-1e-8)).item() / 2e-8, rel=1e-3)


@pytest.mark.parametrize(("sees_skew", "number"), [(True, 4), (False, 3)])
def test_the_parameters_alone_get_the_estimator_that_they_were_released_with(sees_skew, number):
    network = UnrolledHQS(**SMALL | {"sees_skew": sees_skew})
    network.load_state_dict(dict(network.named_parameters()))
    assert torch.equal(network.estimator.state, shipped_state(f"estimator-{number}"))


def test_it_exports():
    """One stage of the shipped design. Tracing all four takes half a minute."""
    network = UnrolledHQS(windows=(8,), widths=(4,), depths=(1,), **EXTRAS)
    network.requires_grad_(False)
    program = rl.export(SolverPair(network, network), torch.rand(1, 8, 8), pattern=True).module()
    image = 255 * torch.rand(1, 8, 8).square()
    parts = network(image, pattern=True)
    torch.testing.assert_close(program(image), (parts.cartoon, parts.texture), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    "options", [{"windows": ()}, {"windows": (7,)}, {"depths": (1,)}, {"influence": -1}]
)
def test_impossible_designs_are_refused(options):
    with pytest.raises(ValueError, match=r"window|depth|influence"):
        UnrolledHQS(**options)


@pytest.mark.parametrize("pattern", ["no", 0.5, None, torch.ones(3, dtype=torch.bool)], ids=str)
def test_pattern_is_a_flag_or_one_for_each_image(pattern):
    with pytest.raises(ValueError, match="pattern must be"):
        UnrolledHQS(**SMALL)(torch.rand(2, 1, 8, 8), pattern=pattern)


def test_a_solver_of_the_last_release_can_be_put_into_a_pair_and_saved(tmp_path):
    from rlrp_torch._stored.network.solver import LearnedSolver

    pair, image = SolverPair(UnrolledHQS(**SMALL), UnrolledHQS(**SMALL)), torch.rand(24, 24)
    pair.denoising = former = LearnedSolver(windows=(8, 4), widths=(4, 4), depths=(1, 1)).eval()
    rl.save_model(pair, tmp_path / "pair.safetensors")
    found = rl.load_model(tmp_path / "pair.safetensors")(image).cartoon
    torch.testing.assert_close(found, former(image).cartoon)


@pytest.mark.parametrize("size", [2, 4])
def test_a_few_planes_are_those_of_the_transposed_convolution(size):
    layer, features = Enlargement(5, 7, size, gain=1.0), torch.randn(2, 5, 6, 9)
    torch.testing.assert_close(layer.planes(features, 3), layer(features)[:, :3])
