import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from rlrp_torch._support.order import medians_of, quantile

pytestmark = pytest.mark.filterwarnings("ignore:All-NaN")


def with_holes(length, share):
    values = torch.randn(12, length).round(decimals=1)
    return values.masked_fill(torch.rand(12, length) < share, -torch.nan)


@settings(max_examples=80)
@given(st.integers(1, 41), st.sampled_from([0, 0.05, 0.3, 0.5, 0.95, 1]), st.sampled_from([0, 0.6]))
def test_quantiles_are_numpys(length, share, missing):
    values = with_holes(length, missing)
    expected = np.nanquantile(values.numpy(), share, -1)
    np.testing.assert_allclose(quantile(values, share), expected, atol=1e-5)


@given(st.integers(1, 9), st.sampled_from([0, 0.6]), st.booleans())
def test_the_medians_of_a_few_planes_are_numpys(length, missing, tracked):
    values = with_holes(length, missing)
    found = medians_of(values.clone().requires_grad_(tracked).unbind(-1))
    for ours, method in zip(found, ("lower", "higher"), strict=True):
        expected = np.nanquantile(values.numpy(), 0.5, -1, method=method)
        np.testing.assert_array_equal(ours.detach(), expected)
