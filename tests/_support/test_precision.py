import pytest
import torch
from examples import noisy
from torch.utils._python_dispatch import TorchDispatchMode

import rlrp_torch as rl

BACKENDS = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)


def settings():
    return [backend.fp32_precision for backend in BACKENDS]


@pytest.fixture(params=["overall", "by backend"])
def rounded(request):
    before = settings()
    if request.param == "overall":
        torch.set_float32_matmul_precision("high")
    else:
        BACKENDS[0].fp32_precision = "tf32"
    yield request.param
    torch.set_float32_matmul_precision("highest")
    for backend, precision in zip(BACKENDS, before, strict=True):
        backend.fp32_precision = precision


class AsOnCuda(TorchDispatchMode):
    """Rounds the factors of products to TF32's ten bits, while that is allowed."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if settings()[0] == "tf32" and operation.overloadpacket.__name__ in ("mm", "bmm"):
            args = [
                (x.view(torch.int32) & -(2**13)).view(x.dtype) if x.dtype == torch.float32 else x
                for x in args
            ]
        return operation(*args, **kwargs or {})


def test_a_solve_converges_where_the_user_allows_tf32_and_leaves_that_allowed(rounded):
    before = settings()
    with AsOnCuda():
        assert rl.PPS(0.03, 0.4, 0.05, tol=1e-5, max_iter=400)(noisy(70)).converged
    assert settings() == before
    assert rounded != "overall" or torch.get_float32_matmul_precision() == "high"


def test_the_users_precision_comes_back_after_an_error(rounded):
    before = settings()
    with pytest.raises(ZeroDivisionError):
        rl.PPS(0.03, 0.4, 0.05)(noisy(), callback=lambda *_: 1 / 0)
    assert settings() == before
