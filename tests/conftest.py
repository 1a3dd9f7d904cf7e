import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "gpu"])
def route(request, monkeypatch):
    """Runs a test again with CPU tensors on the route that every other device takes."""
    if request.param == "gpu":
        monkeypatch.setattr("rlrp_torch._support.tensors._CPU_ROUTE", ())
