"""DeepInverse's own operators, used as they are."""

import pytest
import torch

import rlrp_torch as rl
from rlrp_torch.simulation.samples import sample_image

deepinv = pytest.importorskip("deepinv")

SHAPE = (1, 48, 56)
WEIGHTS = {"tau": 0.02, "mu": 0.08, "c": 0.05}
# Lopsided, so that a flip or a shift would show.
KERNEL = torch.tensor([[1.0, 2, 0], [0, 4, 3], [1, 0, 1]]) / 12
KNOWN = torch.rand(SHAPE, generator=torch.Generator().manual_seed(0)) < 0.7
PHYSICS = {
    "Inpainting": lambda: deepinv.physics.Inpainting(SHAPE, KNOWN.float()),
    "Blur": lambda: deepinv.physics.Blur(KERNEL[None, None]),
    "BlurFFT": lambda: deepinv.physics.BlurFFT(SHAPE, KERNEL[None, None]),
    "Downsampling": lambda: deepinv.physics.Downsampling(SHAPE, filter="bilinear", factor=2),
}
every_physics = pytest.mark.parametrize("name", PHYSICS)


def scene(name):
    photograph = sample_image("camera")
    clean = torch.stack(
        [photograph[:, top:, 230:][:, : SHAPE[1], : SHAPE[2]] for top in (100, 140)]
    )
    physics = PHYSICS[name]()
    observed = rl.add_noise(physics.A(clean), "student-t", 0.03, seed=0)
    return clean, observed * KNOWN if name == "Inpainting" else observed, physics


def objective(parts, observed, operator):
    u, v = parts.cartoon, parts.texture
    across, down = (u.diff(dim=dim, append=u.narrow(dim, -1, 1)) for dim in (-1, -2))
    misfit = torch.nn.functional.huber_loss(
        operator.A(u + v), observed, reduction="none", delta=WEIGHTS["c"]
    )
    pixelwise = WEIGHTS["tau"] * torch.hypot(across, down)
    nuclear = WEIGHTS["mu"] * torch.linalg.svdvals(v).sum((1, 2))
    return pixelwise.sum((1, 2, 3)) + nuclear + misfit.sum((1, 2, 3))


def built_in_form(name, observed):
    if name == "Inpainting":
        return observed, rl.Mask(KNOWN)
    if name == "BlurFFT":
        return observed, rl.Blur(KERNEL, boundary="periodic")
    if name == "Blur":
        inner = torch.nn.functional.pad(torch.ones(observed.shape[-2:]), (1, 1, 1, 1))
        padded = torch.nn.functional.pad(observed, (1, 1, 1, 1))
        return padded, rl.Compose(rl.Blur(KERNEL), rl.Mask(inner))
    return None


@every_physics
def test_pdhg_reaches_the_optimum_with_a_true_gap(name):
    _, observed, physics = scene(name)
    late, early = (rl.PDHG(**WEIGHTS, tol=0, max_iter=k)(observed, physics) for k in (400, 20))
    optimum = objective(late, observed, physics)
    if (form := built_in_form(name, observed)) is not None:
        ours = rl.PDHG(**WEIGHTS, tol=0, max_iter=400)(*form)
        torch.testing.assert_close(optimum, objective(ours, *form), rtol=3e-4, atol=0)
    error = objective(early, observed, physics) / optimum - 1
    assert (error > 1e-3).all()
    assert (early.gap >= error).all()
    assert (late.gap < 0.02).all()


@every_physics
@pytest.mark.parametrize("method", ["decompose", "pretrained"])
def test_methods_restore_at_the_images_size(name, method):
    clean, observed, physics = scene(name)
    solve = rl.decompose if method == "decompose" else rl.pretrained()
    restored = solve(observed, physics).restored
    gain = physics.A_adjoint(physics.A(torch.ones_like(clean))).mean()
    assert restored.shape == clean.shape
    gains = rl.snr(clean, restored) - rl.snr(clean, physics.A_adjoint(observed) / gain)
    assert gains.mean() > 2


@every_physics
def test_gradients_pass_through_the_physics(name):
    clean, observed, physics = scene(name)
    network = rl.UnrolledPDHG(3, **WEIGHTS, learn=["tau"], shared=True)
    (offset,) = network.parameters()

    def loss():
        return (network(observed, physics).restored - clean).double().square().sum()

    (slope,) = torch.autograd.grad(loss(), offset)
    with torch.no_grad():
        offset += 0.01
        above = loss()
        offset -= 0.02
        below = loss()
    assert slope.item() == pytest.approx((above - below).item() / 0.02, rel=0.03)


def test_colour_downsampling_of_one_unbatched_image():
    clean = sample_image("astronaut")[:, 100:132, 200:232]
    physics = deepinv.physics.Downsampling((3, 32, 32), filter="bicubic", factor=2)
    parts = rl.decompose(physics.A(clean[None])[0], physics)
    assert parts.restored.shape == clean.shape
    assert rl.psnr(clean, parts.restored) > 22


def test_automatic_weights_do_not_fit_the_outliers_of_a_much_smaller_observation():
    clean = sample_image("astronaut")[None, 1:2, 80:176, 180:276]
    physics = deepinv.physics.Downsampling((1, 96, 96), filter="bicubic", factor=4)
    observed = rl.add_noise(physics.A(clean), "student-t", 0.03, seed=0)
    enlarged = torch.nn.functional.interpolate(observed, scale_factor=4, mode="bilinear")
    assert rl.snr(clean, rl.decompose(observed, physics).restored) > rl.snr(clean, enlarged) + 2


def measuring(name):
    """A physics whose observation is no picture, and two images for it."""
    image, physics = sample_image("camera")[None, :, 100:148, 230:254], deepinv.physics
    image = torch.cat(image.chunk(2, 2))
    columns = (torch.arange(24) % 3 == 0) | ((torch.arange(24) - 12).abs() < 3)
    mask, turned = columns.float().expand(24, 24), torch.cat([0.6 * image, 0.8 * image], 1)
    if name == "MRI":
        return physics.MRI(mask=mask), turned
    if name == "MultiCoilMRI":
        angles = torch.linspace(0, 1.5, 24).expand(24, 24)
        coils = torch.stack([angles.cos() + 0j, 1j * angles.sin()])[None]
        return physics.MultiCoilMRI(mask=mask, coil_maps=coils), turned
    if name == "Tomography":
        return physics.Tomography(angles=16, img_width=24, normalize=False), image
    return physics.CompressedSensing(m=300, img_size=(1, 24, 24)), image


@pytest.mark.parametrize("name", ["MRI", "MultiCoilMRI", "Tomography", "CompressedSensing"])
def test_measurements_are_solved_with_automatic_weights_and_gradients(name):
    physics, clean = measuring(name)
    assert rl.check_adjoint(physics, clean) < 1e-4
    exact = physics.A(clean)
    level = 0.1 if name == "Tomography" else 0.03
    observed = exact + level * torch.randn_like(exact) * (exact != 0)
    parts = rl.decompose(observed, physics)
    # Fine detail counts as noise where no measurement repeats another, and the first has much.
    assert 0.7 * level < parts.noise[1] < 1.8 * level
    assert (rl.psnr(clean, parts.restored) > 25).all()
    network = rl.UnrolledPDHG(2, **WEIGHTS, eta=0.05)
    direction = torch.randn_like(observed) * (exact != 0)

    def loss(step):
        return (network(observed + step * direction, physics).restored - clean).square().sum()

    (slope,) = torch.autograd.grad(loss(step := torch.zeros((), requires_grad=True)), step)
    assert slope.item() == pytest.approx((loss(1e-3) - loss(-1e-3)).item() / 2e-3, rel=0.1)
