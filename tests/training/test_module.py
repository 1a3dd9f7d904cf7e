import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import nn
from toy_methods import Smoother

import rlrp_torch as rl
from rlrp_torch.training import Checkpoints, TrainingData, TrainingModule

pytestmark = pytest.mark.filterwarnings("ignore:.*many workers")

EVERYTHING = ("tau", "mu", "c", "steps")
# Weights whose bounds three layers reach, so that each has a gradient.
SMALL = {"tau": 1e-3, "mu": 1e-3, "c": 1e-3}


def fit(method, *, degradations="t:0.1", module=None, callbacks=(), **options):
    data = TrainingData(crop=16, batch_size=2, validation_batches=1, degradations=degradations)
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    trainer = Trainer(
        accelerator="cpu",
        max_steps=3,
        num_sanity_val_steps=0,
        callbacks=list(callbacks),
        enable_checkpointing=bool(callbacks),
        **quiet | options,
    )
    trainer.fit(TrainingModule(method, warmup=0, **module or {}), data)
    return trainer


@pytest.mark.filterwarnings("error:the loss or its gradient")
@pytest.mark.parametrize(
    ("build", "degradations"),
    [
        (lambda: rl.UnrolledPPS(3, learn=EVERYTHING, predictor=nn.Conv2d(1, 3, 1)), "cauchy:0.1"),
        (
            lambda: rl.UnrolledPDHG(3, sigma=0.3, learn=EVERYTHING, **SMALL),
            "t:0.05,keep=0.6,blur=mean:2..4",
        ),
        (
            lambda: rl.ImplicitPPS(tau=0.02, mu=0.1, c=0.05, tol=0, backward_iter=10, max_iter=20),
            "t:0.1",
        ),
    ],
)
def test_bf16_moves_every_parameter_and_the_file_rebuilds_the_method(build, degradations, tmp_path):
    method = build()
    before = [weight.clone() for weight in method.parameters()]
    callbacks = [Checkpoints(tmp_path)]
    fit(method, degradations=degradations, callbacks=callbacks, precision="bf16-mixed")
    for old, (name, new) in zip(before, method.named_parameters(), strict=True):
        # A PPS layer's τ and c reach the parts only a layer later.
        idle = isinstance(method, rl.UnrolledPPS) and name.startswith(f"{len(method) - 1}.log_")
        assert new.isfinite().all() and (idle or not torch.equal(old, new))
    image = torch.rand(20, 20)
    for name in ("model.safetensors", "last.ckpt"):
        assert torch.equal(rl.load_model(tmp_path / name)(image).cartoon, method(image).cartoon)


def test_a_single_bad_step_is_skipped():
    method, poison = Smoother(), iter([0, torch.nan, 0])
    method.share.register_hook(lambda gradient: gradient + next(poison))
    with pytest.warns(UserWarning, match="skipping from step 2"):
        trainer = fit(method)
    assert trainer.optimizers[0].state[method.share]["step"] == 2
    assert method.share.isfinite().all()


def test_a_methods_own_loss_and_rate_factors():
    method = Smoother()
    method.training_loss = lambda batch, parts: method.share.sum() + method.smooth.bias.sum()
    bias = method.smooth.bias.clone()
    options = {"restored_weight": 0, "cartoon_weight": 0, "rate_factors": {"smooth.*": 0.1}}
    fit(method, module=options | {"optimizer": torch.optim.SGD, "learning_rate": 0.1})
    travelled = 0.1 * (1 + 2 / 3 + 1 / 3)
    assert method.share.item() == pytest.approx(0.5 - travelled)
    assert (bias - method.smooth.bias).item() == pytest.approx(0.1 * travelled, rel=1e-4)


def test_the_moving_average_lives_on_the_trainers_device():
    module = TrainingModule(Smoother(), ema=0.9)
    module.trainer = Trainer(strategy=SingleDeviceStrategy("meta"), accelerator="cpu", logger=False)
    (averaging,) = module.configure_callbacks()
    averaging.setup(module.trainer, module, "fit")
    assert all(weight.is_meta for weight in averaging._average_model.parameters())


def test_a_finished_run_is_not_overwritten(tmp_path):
    fit(Smoother(), callbacks=[Checkpoints(tmp_path)])
    with pytest.raises(FileExistsError, match="holds a run"):
        fit(Smoother(), callbacks=[Checkpoints(tmp_path)])


def test_a_method_that_returns_a_tensor_is_told_what_to_return():
    class Plain(nn.Conv2d):
        def forward(self, observed, operator):
            return super().forward(observed)

    with pytest.raises(ValueError, match=r"Decomposition\.of"):
        fit(Plain(1, 1, 1))
