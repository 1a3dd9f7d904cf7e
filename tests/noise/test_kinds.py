import pytest
import torch
from scipy import stats

from rlrp_torch.noise.kinds import NOISE_KINDS, add_noise


@pytest.mark.parametrize(
    ("kind", "shape", "law"),
    [
        ("student-t", None, stats.t(2)),
        ("student-t", 4.5, stats.t(4.5)),
        ("cauchy", None, stats.cauchy()),
        ("ged", None, stats.laplace()),
        ("ged", 0.5, stats.gennorm(0.5)),
        ("ged", 6.0, stats.gennorm(6)),
        ("gaussian", None, stats.norm()),
    ],
)
def test_noise_follows_its_law(kind, shape, law):
    noise = add_noise(torch.zeros(50_000), kind, 0.1, shape=shape, seed=0) / 0.1
    assert stats.kstest(noise.numpy(), law.cdf).statistic < 0.008


@pytest.mark.parametrize(("scale", "looks"), [(0.5, 1), (0.25, 4)])
def test_speckle_is_a_gamma_factor_of_mean_one(scale, looks):
    image = 0.1 + torch.rand(50_000)
    factors = add_noise(image, "speckle", scale, seed=0) / image
    assert stats.kstest(factors.numpy(), stats.gamma(looks, scale=1 / looks).cdf).statistic < 0.008
    assert torch.equal(add_noise(image, "speckle", 0, seed=0), image)


@pytest.mark.parametrize("looks", [0.02, 1, 3])
def test_log_speckle_is_a_standardised_logarithm_of_gamma(looks):
    noise, law = (
        add_noise(torch.zeros(50_000), "log-speckle", 1, shape=looks, seed=0),
        stats.loggamma(looks),
    )
    assert stats.kstest(law.mean() + law.std() * noise.numpy(), law.cdf).statistic < 0.008


def test_salt_and_pepper_replaces_the_stated_share():
    noisy = add_noise(torch.full((50_000,), 0.5), "salt-and-pepper", 0.2, seed=0)
    shares = [(noisy == level).float().mean().item() for level in (0, 0.5, 1)]
    assert shares == pytest.approx([0.1, 0.8, 0.1], abs=0.006)


@pytest.mark.parametrize("kind", NOISE_KINDS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_noise_is_seeded_finite_and_leaves_the_global_state(kind, dtype):
    image, state = torch.full((3, 16, 16), 0.5, dtype=dtype), torch.get_rng_state()
    noisy = add_noise(image, kind, seed=1)
    assert noisy.dtype == dtype and noisy.isfinite().all()
    assert torch.equal(noisy, add_noise(image, kind, seed=1))
    assert torch.equal(noisy.clamp(0, 1), add_noise(image, kind, seed=1, clip=True))
    assert not torch.equal(add_noise(image, kind), add_noise(image, kind))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "pink"}, "unknown noise 'pink'"),
        ({"scale": -1.0}, "scale"),
        ({"scale": float("nan")}, "scale"),
        ({"kind": "salt-and-pepper", "scale": 2.0}, "at most 1"),
        ({"kind": "cauchy", "shape": 3.0}, "no shape"),
        ({"seed": 0, "generator": torch.Generator()}, "not both"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        add_noise(torch.zeros(4, 4), **options)


def test_integer_images_are_refused():
    with pytest.raises(TypeError, match="uint8"):
        add_noise(torch.zeros(4, 4, dtype=torch.uint8))
