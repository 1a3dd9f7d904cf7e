import inspect
import typing

import pytest

import rlrp_torch as rl

SOLVERS = [rl.PPS, rl.PDHG, rl.UnrolledPPS, rl.UnrolledPDHG, rl.ImplicitPPS, rl.ImplicitPDHG]


def test_no_public_constructor_hides_its_options():
    classes = [getattr(rl, name) for name in rl.__all__ if name != "ConvergenceWarning"]
    classes = [cls for cls in classes if isinstance(cls, type) and cls is not rl.Method]
    classes += [type(rl.baselines.get(name)) for name in rl.baselines.names()]
    classes += [rl.decompose, rl.decompose_files]
    assert [cls for cls in classes if "**" in str(inspect.signature(cls))] == []


@pytest.mark.parametrize("solver", SOLVERS)
def test_editors_and_help_see_the_same_options(solver):
    *written, rest = inspect.signature(inspect.unwrap(solver.__init__)).parameters.values()
    (typed,) = typing.get_args(rest.annotation)
    for_editors = {*(option.name for option in written[1:]), *typed.__annotations__}
    assert inspect.signature(solver).parameters.keys() == for_editors
