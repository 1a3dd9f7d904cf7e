import copy

import pytest
import torch

from rlrp_torch.training.soap import SOAP


def tilted_valley():
    """A least-squares loss on a (6, 3, 5) weight, badly conditioned along no axis."""
    generator = torch.Generator().manual_seed(0)
    turns = [torch.linalg.qr(torch.randn(n, n, generator=generator)).Q for n in (6, 3, 5)]
    maps = [torch.logspace(0, -1, len(turn))[:, None] * turn for turn in turns]
    target = torch.randn(6, 3, 5, generator=generator)
    return lambda w: torch.einsum("ai,bj,ck,ijk->abc", *maps, w - target).square().sum()


def descend(optimizer, loss, steps):
    (weight,) = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        optimizer.zero_grad()
        loss(weight).backward()
        optimizer.step()
    return loss(weight).item()


def zeros():
    return [torch.zeros(6, 3, 5, requires_grad=True)]


def test_it_descends_a_tilted_valley_far_sooner_than_adam():
    loss = tilted_valley()
    adam = descend(torch.optim.Adam(zeros(), lr=0.05), loss, 120)
    assert descend(SOAP(zeros(), lr=0.05), loss, 120) < adam / 5


def test_on_a_scalar_it_is_adamw():
    options = {"lr": 0.1, "betas": (0.9, 0.99), "weight_decay": 0.1}
    ends = [
        descend(kind([torch.tensor(2.0, requires_grad=True)], **options), torch.cosh, 12)
        for kind in (SOAP, torch.optim.AdamW)
    ]
    assert ends[0] == pytest.approx(ends[1], rel=1e-5)


def test_a_resumed_run_equals_an_unbroken_one():
    loss, first = tilted_valley(), SOAP(zeros(), lr=0.05, refresh=3)
    descend(first, loss, 5)
    second = SOAP(copy.deepcopy(first.param_groups[0]["params"]))
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    assert descend(second, loss, 5) == descend(first, loss, 5)


def test_tiny_sparse_zero_and_missing_gradients_do_no_harm():
    weights = [torch.ones(48, requires_grad=True) for _ in range(200)]
    for index, weight in enumerate(weights[2:]):
        weight.grad = torch.randn(48) * (torch.rand(48) < 0.5) * 10.0 ** -(index % 12)
    weights[1].grad = torch.zeros(48)
    optimizer = SOAP(weights, refresh=2)
    optimizer.step()
    optimizer.step()
    assert torch.stack(weights).isfinite().all()
    assert (torch.stack(weights[:2]) == 1).all()


def test_a_device_without_factorisations_borrows_the_cpus(monkeypatch):
    def in_float64_only(routine):
        def limited(matrices):
            if matrices.dtype != torch.float64:
                raise NotImplementedError
            return routine(matrices)

        return limited

    loss = tilted_valley()
    for name in ("eigh", "qr"):
        monkeypatch.setattr(torch.linalg, name, in_float64_only(getattr(torch.linalg, name)))
    assert descend(SOAP(zeros(), lr=0.05), loss, 30) < loss(zeros()[0]) / 4


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="betas"):
        SOAP(zeros(), betas=(0.9, 1.0))


def test_no_step_is_far_longer_than_the_rate_when_gradients_vary_in_size():
    weight = torch.zeros(48, requires_grad=True)
    optimizer = SOAP([weight], lr=1.0, refresh=30)
    for _ in range(70):
        before = weight.detach().clone()
        weight.grad = torch.randn(48) * (3 * torch.randn(())).exp()
        optimizer.step()
        assert (weight - before).square().mean().sqrt() < 2


def test_channels_last_weights_take_the_same_steps():
    plain, images = torch.nn.Conv2d(3, 4, 3), torch.rand(2, 3, 8, 8)
    last = copy.deepcopy(plain).to(memory_format=torch.channels_last)
    optimizers = [SOAP([network.weight]) for network in (plain, last)]
    for _ in range(3):
        gradient = torch.randn(4, 3, 3, 3)
        plain.weight.grad, last.weight.grad = (
            gradient,
            torch.empty_like(last.weight).copy_(gradient),
        )
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(last(images), plain(images))
