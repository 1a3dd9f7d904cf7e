"""RTV, L0 and RGF against their formulas, written plainly with NumPy and SciPy."""

import numpy as np
import pytest
import torch
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from rlrp_torch import baselines
from rlrp_torch.simulation.samples import sample_image


def photograph(height=21, width=26):
    return sample_image("astronaut")[:, 360 : 360 + height, 140 : 140 + width].double()


def differences(height, width, periodic=False):
    """The forward differences across and down, as matrices on flattened images."""

    def along(side):
        ahead = np.roll(np.arange(side), -1) if periodic else np.r_[1:side, side - 1]
        return sparse.eye(side, format="csr")[ahead] - sparse.eye(side)

    across = sparse.kron(sparse.eye(height), along(width))
    return across.tocsr(), sparse.kron(along(height), sparse.eye(width)).tocsr()


def columns(image):
    return image.reshape(len(image), -1).T


def exact_rtv(image, lam, sigma):
    across, down = differences(*image.shape[1:])
    cartoon = image
    for _ in range(4):
        radius = int(np.floor(5 * sigma + 0.5)) // 2
        blurred = columns(ndimage.gaussian_filter(cartoon, sigma, radius=radius, axes=(1, 2)))
        total = np.hypot(across @ columns(cartoon), down @ columns(cartoon)).mean(1)
        system = sparse.eye(len(total))
        for matrix in (across, down):
            inherent = np.abs(matrix @ blurred).mean(1)
            weights = 1 / (np.maximum(total, 0.02) * np.maximum(inherent, 1e-3))
            system = system + lam / 2 * matrix.T @ sparse.diags(weights) @ matrix
        factors = splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A")
        cartoon, sigma = factors.solve(columns(image)).T.reshape(image.shape), max(sigma / 2, 0.5)
    return cartoon


def exact_l0(image, lam):
    across, down = differences(*image.shape[1:], periodic=True)
    cartoon, beta = columns(image), 2 * lam
    while beta < 1e5:
        h, v = across @ cartoon, down @ cartoon
        kept = (h**2 + v**2).sum(1, keepdims=True) >= lam / beta
        system = sparse.eye(len(cartoon)) + beta * (across.T @ across + down.T @ down)
        edges = across.T @ (kept * h) + down.T @ (kept * v)
        cartoon, beta = splu(system.tocsc()).solve(columns(image) + beta * edges), 2 * beta
    return cartoon.T.reshape(image.shape)


def plain_rgf(image, sigma_s, sigma_r):
    rows, across = np.indices(image.shape[1:])
    guide = np.zeros_like(image)
    for _ in range(4):
        filtered = np.empty_like(image)
        for y, x in np.ndindex(image.shape[1:]):
            distance = np.hypot(rows - y, across - x)
            apart = ((guide - guide[:, y, x, None, None]) ** 2).sum(0)
            weights = np.exp(-(distance**2) / (2 * sigma_s**2) - apart / (2 * sigma_r**2))
            weights *= distance <= np.ceil(3 * sigma_s)
            filtered[:, y, x] = (weights * image).sum((1, 2)) / weights.sum()
        guide = filtered
    return guide


@pytest.mark.parametrize("size", [(21, 26), (5, 30)])
@pytest.mark.parametrize(
    ("name", "options", "reference"),
    [
        ("RTV", {"lam": 0.01, "sigma": 3, "tol": 1e-11}, lambda b: exact_rtv(b, 0.01, 3)),
        ("L0", {"lam": 0.02}, lambda b: exact_l0(b, 0.02)),
        ("RGF", {"sigma_s": 2, "sigma_r": 0.1}, lambda b: plain_rgf(b, 2, 0.1)),
    ],
)
def test_a_filter_follows_its_formulas(name, options, reference, size):
    image = photograph(*size)
    expected = reference(image.numpy())
    assert np.abs(expected - image.numpy()).max() > 0.05
    np.testing.assert_allclose(baselines.get(name, **options)(image).cartoon, expected, atol=1e-7)


def test_rtv_at_its_default_tolerance_in_float32_is_within_a_grey_level_of_the_exact_solve():
    image = photograph(64, 64)
    cartoon = baselines.get("RTV", lam=0.01)(image.float()).cartoon
    np.testing.assert_allclose(cartoon, exact_rtv(image.numpy(), 0.01, 3), atol=1 / 255)


@pytest.mark.parametrize(("name", "weight"), [("RTV", "lam"), ("L0", "lam"), ("RGF", "sigma_r")])
def test_data_range_states_the_units_of_a_given_weight(name, weight):
    image = photograph(12, 12)
    levels = baselines.get(name, **{weight: 0.05}, data_range=256)(256 * image).cartoon
    torch.testing.assert_close(levels / 256, baselines.get(name, **{weight: 0.05})(image).cartoon)


@pytest.mark.parametrize("name", ["RTV", "L0", "RGF"])
def test_a_filter_follows_the_images_device(name):
    options = {"RTV": {"lam": 1e-5, "rounds": 1}, "L0": {"kappa": 1e3}, "RGF": {"rounds": 1}}
    assert baselines.get(name, **options[name])(
        torch.empty(2, 1, 2, 3, device="meta")
    ).texture.is_meta
