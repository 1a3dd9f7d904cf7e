"""Every public name has an example in its docstring, and the example is right."""

import doctest
import inspect

import pytest
import torch

import rlrp_torch as rl
from rlrp_torch import baselines, terms, training

PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (rl, baselines, terms, training)
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"rl": rl, "torch": torch}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    assert example.examples, "it has no example"
    assert not doctest.DocTestRunner(verbose=False).run(example).failed
