import torch
from hypothesis import given
from hypothesis import strategies as st

from rlrp_torch.operators.neighbourhoods import area_mean

sizes = st.tuples(st.integers(1, 40), st.integers(1, 40))


@given(sizes, sizes)
def test_the_area_mean_is_adaptive_pooling_in_value_and_gradient(size, wanted):
    images = torch.rand(2, 3, *size, dtype=torch.float64)
    images[0, 0, -1, 0] = torch.nan
    images.requires_grad_()
    ours, theirs = area_mean(images, wanted), torch.nn.AdaptiveAvgPool2d(wanted)(images)
    torch.testing.assert_close(ours, theirs, equal_nan=True)
    incoming = torch.rand_like(ours)
    torch.testing.assert_close(*(torch.autograd.grad(y, images, incoming) for y in (ours, theirs)))
