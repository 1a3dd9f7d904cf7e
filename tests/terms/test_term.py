"""A loss or a prior with parameters belongs to its method, however its class was written."""

import copy
import pickle
from abc import ABC
from dataclasses import dataclass, field

import pytest
import torch
from examples import assert_same, noisy
from torch import nn

import rlrp_torch as rl
from rlrp_torch.files.models import StoredModel
from rlrp_torch.terms import Loss, LowRank, TexturePrior

WEIGHTS = {"tau": 0.05, "mu": 0.15, "c": 0.08}


class Ridge:
    def value(self, texture):
        return self.gain * texture.square().sum((1, 2, 3), keepdim=True) / 2

    def prox(self, point, threshold, memory=None, work=None):
        return point / (1 + threshold * self.gain), None


def gain():
    return nn.Parameter(torch.ones(3, 1, 1))


class Plain(Ridge, TexturePrior, ABC):
    def __init__(self, channels=1):
        self.gain = nn.Parameter(torch.ones(channels, 1, 1))


class ModuleFirst(Ridge, nn.Module, TexturePrior):
    def __init__(self):
        super().__init__()
        self.gain = gain()


class ModuleLast(Ridge, TexturePrior, nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = gain()


@dataclass(frozen=True)
class Frozen(Ridge, TexturePrior):
    gain: nn.Parameter = field(default_factory=gain)


@dataclass
class Unhashable(Ridge, TexturePrior):
    notes: list = field(default_factory=list)

    def __post_init__(self):
        self.gain = gain()


class Inherited(Ridge, LowRank):
    def __init__(self):
        super().__init__()
        self.gain = gain()


class Weighted(Loss):
    def __init__(self):
        super().__init__()
        self.gain = gain()

    def prox(self, point, step, c):
        return point / (1 + step * self.gain)


TERMS = [lambda: Plain(3), ModuleFirst, ModuleLast, Frozen, Unhashable, Inherited, Weighted]


def network_with(term):
    return rl.UnrolledPDHG(3, **WEIGHTS, **{"loss" if isinstance(term, Loss) else "prior": term})


@pytest.mark.parametrize("make", TERMS)
def test_a_terms_parameters_are_trained_moved_and_saved(make, tmp_path):
    term, image = make(), noisy().double().expand(3, -1, -1)
    network = network_with(term).double().eval()
    assert term.gain.dtype == torch.float64 and not term.training
    network(image).texture.square().sum().backward()
    torch.optim.Adam(network.parameters(), lr=0.3).step()
    assert (term.gain - 1).abs().min() > 0.2
    rl.save_model(network, tmp_path / "model.safetensors")
    loaded = rl.load_model(tmp_path / "model.safetensors", trust=[type(term)])
    for twin in (loaded, copy.deepcopy(network)):
        assert_same(twin(image), network(image), 0)
    assert network(image.to("meta")).cartoon.is_meta


def test_terms_with_equal_settings_each_keep_their_parameters():
    both = nn.ModuleList([Inherited(), Inherited()]).double()
    assert [weight.dtype for weight in both.parameters()] == [torch.float64] * 2


def test_terms_without_parameters_are_still_values():
    assert pickle.loads(pickle.dumps(LowRank(coupled=True))) in {LowRank(coupled=True)}
    assert LowRank() != LowRank(coupled=True)
    with pytest.raises(AttributeError):
        LowRank().coupled = True
    for module in rl.UnrolledPPS(prior=Frozen()).modules():
        module.training = False  # As Lightning does after validating.


def test_parameters_are_not_cut_when_an_image_of_a_batch_has_finished():
    images = torch.stack([noisy(scale=0.2), noisy(scale=0.001)])[:, None].expand(2, 3, 16, 16)
    solver = rl.PDHG(**WEIGHTS, prior=Frozen(), tol=1e-3)
    together = solver(images)
    assert together.iterations.diff().abs() > 4
    assert_same(together.map(lambda part: part[1]), solver(images[1]), 1e-5)


def test_a_file_without_its_priors_parameters_loads_with_a_warning(tmp_path):
    network, path = network_with(ModuleFirst()), tmp_path / "model.safetensors"
    rl.save_model(network, path)
    stored = StoredModel.read(path)
    del stored.weights["terms.prior.gain"]
    for name in ("log_tau", "log_mu", "log_c", "step_offsets"):  # As the files of that time were.
        rows = [stored.weights.pop(f"{layer}.{name}") for layer in range(len(network))]
        stored.weights[name] = torch.stack(rows)
    stored.write(path, overwrite=True)
    with pytest.warns(UserWarning, match="were not saved"):
        loaded = rl.load_model(path, trust=[ModuleFirst])
    assert_same(loaded(torch.ones(3, 8, 8)), network(torch.ones(3, 8, 8)), 0)
