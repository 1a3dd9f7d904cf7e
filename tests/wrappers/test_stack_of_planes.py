"""`Stack`: planes that share their content are restored together."""

import pytest
import torch

import rlrp_torch as rl
from rlrp_torch.operators import UnsupportedOperatorError
from rlrp_torch.operators.neighbourhoods import gaussian_mean
from rlrp_torch.simulation.samples import sample_image
from rlrp_torch.wrappers.stack import runs_of

SIDE = 48
together = rl.Stack(rl.decompose)


def pictures():
    names = ("camera", "astronaut", "coffee", "chelsea")
    whole = (sample_image(name).mean(0)[40:232, 120:312] for name in names)
    return torch.stack([x.reshape(SIDE, 4, SIDE, 4).mean((1, 3)) for x in whole])


def cube(bands=24):
    """Three pictures, each with a smooth spectrum."""
    spectra = 0.3 + 0.25 * torch.sin(
        torch.linspace(0, 1, bands)[:, None] * torch.tensor([3, 7, 11])
    )
    return torch.einsum("tk,khw->thw", spectra, pictures()[:3])


def alone(planes, mask=None):
    return rl.decompose(planes[:, None], mask).restored[:, 0]


class Recorder:
    """A method that changes nothing, and notes how many images of what size it is given."""

    def __init__(self):
        self.shapes = []

    def __call__(self, images, operator, **options):
        self.shapes.append(images.shape)
        self.options = options
        return rl.Decomposition.of(images, torch.zeros_like(images))


@pytest.mark.parametrize("kind", ["gaussian", "student-t"])
def test_a_cube_gains_over_its_planes_alone(kind):
    observed = rl.add_noise(cube(), kind, 0.05, seed=0)
    assert rl.psnr(cube(), together(observed).restored) > rl.psnr(cube(), alone(observed)) + 3


def test_the_rank_is_found_whatever_the_planes_units():
    units, method = torch.logspace(-2, 3, 24)[:, None, None], Recorder()
    parts = rl.Stack(method)(units * (cube() + 0.02 * torch.randn(24, SIDE, SIDE) + 7))
    assert method.shapes == [(24, 1, SIDE, SIDE), (3, 1, SIDE, SIDE)]
    # Projecting on 3 of 24 directions leaves an eighth of the noise's variance.
    assert (parts.restored / units - 7 - cube()).std() == pytest.approx(0.02 / 8**0.5, rel=0.15)


@pytest.mark.parametrize("kind", ["gaussian", "student-t"])
def test_planes_that_share_nothing_are_restored_alone(kind):
    observed = rl.add_noise(pictures(), kind, 0.05, seed=0)
    torch.testing.assert_close(together(observed).restored, alone(observed))


def test_grain_is_not_taken_for_content():
    grain = gaussian_mean(torch.randn(1, 24, SIDE, SIDE), 0.8)[0]
    parts = rl.Stack(Recorder())(cube() + 0.04 * grain / grain.std())
    assert parts.noise.item() == pytest.approx(0.04, rel=0.3)


@pytest.mark.parametrize(("kind", "least"), [("gaussian", 6), ("student-t", 2)])
def test_noise_that_is_fainter_than_the_detail_goes_too(kind, least):
    observed = rl.add_noise(cube(), kind, 0.003, seed=0)
    assert rl.psnr(cube(), together(observed).restored) > rl.psnr(cube(), observed) + least


def test_what_moves_is_kept_and_the_background_gains():
    frames = pictures()[3].repeat(12, 1, 1)
    for time, frame in enumerate(frames):
        frame[20:26, 3 * time : 3 * time + 6] = 1
    observed = rl.add_noise(frames, "student-t", 0.03, seed=0)
    restored = together(observed).restored
    assert restored[frames == 1].mean() > 0.9
    assert rl.psnr(frames, restored) > rl.psnr(frames, alone(observed)) + 1


def lead(clean, observed, where=..., **options):
    """In dB, over the planes alone."""
    separate = rl.decompose(observed[:, None], **options).restored[:, 0]
    joint = together(observed, **options).restored
    errors = [(x - clean)[where].square().mean() for x in (separate, joint)]
    return 10 * (errors[0] / errors[1]).log10()


def still(frames=12):
    clean = pictures()[1].repeat(frames, 1, 1)
    return clean, clean + 0.05 * torch.randn_like(clean)


@pytest.mark.parametrize("change", ["repeated", "interpolated", "bars"])
def test_a_still_scene_keeps_its_gain_whatever_its_frames_share(change):
    clean, observed = still()
    inner = slice(None), slice(10, -10)
    plain = lead(clean, observed, inner)
    if change == "bars":
        observed[:, :10] = observed[:, -10:] = 0
    else:
        observed[5] = observed[4] if change == "repeated" else (observed[4] + observed[6]) / 2
    assert plain > 5
    assert lead(clean, observed, inner) > plain - 1.5


@pytest.mark.parametrize("options", [{}, {"noise": 0.05}])
@pytest.mark.parametrize(("frames", "least"), [(1, -0.3), (4, 2)])
def test_grey_frames_stored_as_rgb_are_denoised(frames, least, options):
    clean, observed = (x.repeat_interleave(3, 0) for x in still(frames))
    assert lead(clean, observed, **options) > least


@pytest.mark.parametrize(("radius", "level"), [(0.5, 0.03), (1.5, 0.05), (6, 0.1)])
def test_what_moves_is_no_worse_than_in_each_frame_alone(radius, level):
    rows, columns = torch.meshgrid(2 * [torch.arange(float(SIDE))], indexing="ij")
    distance = torch.stack([(rows - 24).hypot(columns - 7 - 3 * time) for time in range(12)])
    clean = pictures()[3] + 0.4 * (distance <= radius)
    observed = clean + level * torch.randn_like(clean)
    assert lead(clean, observed, distance <= radius + 2) > -1


def test_pixels_that_are_stuck_in_every_frame_go_as_they_would_alone():
    clean, stuck = pictures()[3].repeat(12, 1, 1), torch.rand(SIDE, SIDE) < 0.01
    observed = (clean + 0.03 * torch.randn_like(clean)).masked_fill(stuck, 0.9)
    assert lead(clean, observed, (slice(None), stuck)) > -4


@pytest.mark.parametrize("level", [0, 0.05])
def test_a_panning_camera_loses_nothing(level):
    scene = sample_image("grass")[0, 100 : 100 + SIDE]
    clean = torch.stack([scene[:, 2 * time : 2 * time + SIDE] for time in range(10)])
    assert lead(clean, clean + level * torch.randn_like(clean)) > -0.4


def test_more_planes_than_pixels_still_gain():
    clean = pictures()[1, 16:24, 16:24].repeat(70, 1, 1)
    assert lead(clean, clean + 0.05 * torch.randn_like(clean)) > 1


def test_dead_lines_are_filled_from_other_bands_and_common_holes_from_around():
    known = (torch.rand(24, 1, SIDE) > 0.15).repeat(1, SIDE, 1)
    lines = ~known
    known[:, 20:23, 20:23] = False
    observed = torch.where(known, cube() + 0.01 * torch.randn(24, SIDE, SIDE), torch.nan)
    error = together(observed, rl.Mask(known)).restored - cube()
    assert error[lines].abs().median() < 0.005
    assert error[:, 20:23, 20:23].abs().mean() < 0.1


def test_a_shared_blur_is_undone_at_any_gain():
    blur = rl.Blur(2 * rl.blur_kernel("gaussian:1"))
    observed = blur.A(cube()[None])[0] + 0.01 * torch.randn(24, SIDE, SIDE)
    assert rl.psnr(cube(), together(observed, blur).restored) > rl.psnr(cube(), observed / 2) + 2


def test_an_operator_that_differs_by_plane_is_refused():
    with pytest.raises(UnsupportedOperatorError, match="all planes share"):
        together(cube(4), rl.Blur(torch.rand(4, 3, 3)))


def test_long_and_large_stacks_go_in_runs_and_tiles():
    assert [run.stop - run.start for run in runs_of(300)] == [100, 100, 100]
    assert together.tile_for(1000, 2048, 2048) == 362
    method, observed = Recorder(), cube(130) + 0.02 * torch.randn(130, SIDE, SIDE)
    parts = rl.Stack(method, tile=32)(observed)
    assert 2 * 4 * 3 <= sum(shape[0] for shape in method.shapes) - 4 * 130 < 40
    assert {shape[2:] for shape in method.shapes} == {(32, 32)}
    assert (parts.restored - cube(130)).std() < 0.006


def test_each_stack_of_a_batch_gets_what_it_would_alone():
    batch = torch.stack([cube(4), pictures()]).double() + 0.05 * torch.randn(2, 4, SIDE, SIDE)
    parts = together(batch)
    assert parts.iterations.shape == parts.noise.shape == (2,)
    torch.testing.assert_close(parts.cartoon[1], together(batch[1]).cartoon)


def test_frames_given_as_a_batch_get_a_warning():
    with pytest.warns(UserWarning, match="restored alone"):
        rl.Stack(Recorder())(cube(3)[:, None])


def test_a_numpy_cube_comes_back_in_its_own_layout():
    stack, observed = rl.Stack(rl.UnrolledPPS(2)), cube(6) + 0.05 * torch.randn(6, SIDE, SIDE)
    restored = stack(observed.movedim(0, -1).numpy(), channel_axis=-1).restored
    torch.testing.assert_close(torch.from_numpy(restored).movedim(-1, 0), stack(observed).restored)


def test_a_stated_noise_and_other_options_reach_the_method():
    method = Recorder()
    rl.Stack(method)(cube() + 0.02 * torch.randn(24, SIDE, SIDE), noise=0.02, scale=2)
    assert method.options["scale"] == 2
    assert method.options["noise"].flatten().tolist() == pytest.approx([0.02] * 3, rel=0.01)


@pytest.mark.parametrize("shape", [(1, 1), (5, 1, 9), (20, 5, 5), (2, 2, 5, 17)])
@pytest.mark.parametrize("draw", [torch.rand, torch.zeros])
def test_any_shape_comes_back(shape, draw):
    assert together(draw(shape)).restored.shape == shape


def test_a_stack_of_a_network_trains_and_is_saved(tmp_path):
    stack, observed = rl.Stack(rl.UnrolledPPS(2)), cube(6) + 0.05 * torch.randn(6, SIDE, SIDE)
    restored = stack(observed).restored
    (restored - cube(6)).square().sum().backward()
    assert stack.method.log_tau.grad.any()
    rl.save_model(stack, tmp_path / "stack.safetensors")
    torch.testing.assert_close(
        rl.load_model(tmp_path / "stack.safetensors")(observed).restored, restored
    )
