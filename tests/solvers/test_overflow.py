import pytest
import torch
from examples import noisy

import rlrp_torch as rl
from rlrp_torch.auto.automatic import Automatic
from rlrp_torch.solvers.inputs import NonFiniteError


class Gain(rl.Method):
    def __init__(self, gain):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(gain))

    def split(self, observed, operator):
        return rl.Decomposition.of(observed, observed * self.gain * self.gain)


@pytest.mark.filterwarnings("ignore::rlrp_torch.ConvergenceWarning")
@pytest.mark.parametrize(
    "make", [Automatic, rl.pretrained, lambda: rl.baselines.get("CLRP"), lambda: Gain(2.0)]
)
def test_the_least_float_gives_a_finite_result_or_is_named(make):
    image = noisy(32)
    image[8:20, 8:20] = torch.finfo(torch.float32).min
    try:
        assert make()(image).restored.isfinite().all()
    except NonFiniteError as error:
        assert "-3.4e+38" in str(error)


@pytest.mark.parametrize(
    ("gain", "dtype", "cause"),
    [
        (torch.nan, torch.float32, "parameters are not finite"),
        (1e30, torch.float32, "diverged"),
        (1e3, torch.float16, "may not fit torch.float16"),
    ],
)
def test_the_likely_cause_is_named(gain, dtype, cause):
    with pytest.raises(NonFiniteError, match=cause):
        Gain(gain).eval()(noisy().to(dtype))


def test_a_training_step_is_left_for_its_loop_to_skip():
    assert Gain(torch.nan)(noisy()).restored.isnan().all()
    with torch.no_grad(), pytest.raises(NonFiniteError):
        Gain(torch.nan)(noisy())


def test_a_compiled_method_is_checked_too():
    torch.compiler.reset()
    with pytest.raises(NonFiniteError):
        torch.compile(Gain(torch.nan).eval(), backend="eager")(noisy())
