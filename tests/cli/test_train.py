import csv
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from toy_methods import Forgetful, Smoother

import rlrp_torch as rl
from rlrp_torch.cli import main
from rlrp_torch.files.images import read_image
from rlrp_torch.files.models import StoredModel, load_model

TESTS = Path(__file__).parents[1]
CONFIG = """\
# Réglages
model:
  method: toy_methods.Smoother
  learning_rate: 5e-2
  warmup: 1
data: {crop: 16, batch_size: 2, validation_batches: 2}
trainer: {max_steps: 10, val_check_interval: 4, log_every_n_steps: 1, accelerator: cpu}
"""
COMMAND = ["train", "--config", "config.yaml", "-o", "run"]


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there.
    Path("config.yaml").write_text(CONFIG, "utf-8")


def train(*flags):
    return main([*COMMAND, *flags])


def train_in_subprocess(*flags, **environment):
    environment = os.environ | {"PYTHONPATH": f"{TESTS}{os.pathsep}{TESTS.parent}"} | environment
    command = [sys.executable, "-m", "rlrp_torch", *COMMAND, *flags]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)


def callback(name, **arguments):
    return f"--trainer.callbacks+={ {'class_path': f'toy_methods.{name}', 'init_args': arguments} }"


def weights(path="run/last.ckpt"):
    return dict(StoredModel.read(path).weights)


def step(path="run/last.ckpt"):
    return torch.load(path, weights_only=True)["global_step"]


def logged(name):
    with Path("run/logs/version_0/metrics.csv").open() as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


def test_a_run_learns_and_leaves_its_files(capsys):
    assert train() == 0
    printed = capsys.readouterr()
    assert printed.err == "" and "step 10: loss" in printed.out
    assert logged("val/loss")[-1] < logged("val/loss")[0]
    for name in ("val/snr", "val/ssim", "val/cartoon_psnr", "share/layer_01"):
        assert len(set(logged(name))) == 3
    rates = [0.025] + [0.005 * left for left in range(9, 0, -1)]
    assert logged("train/learning_rate") == pytest.approx(rates)
    assert read_image("run/samples.png").shape == (3, 2 * 18 + 2, 5 * 18 + 2)
    for file in ("run/model.safetensors", "run/best.ckpt"):
        assert load_model(file, trust=[Smoother]).share.item() == logged("share/layer_01")[-1]

    recorded = yaml.safe_load(Path("run/config.yaml").read_text())
    assert StoredModel.read("run/model.safetensors").header["config"] == recorded
    assert main(["train", "-c", "run/config.yaml", "-o", "again"]) == 0
    torch.testing.assert_close(weights("again/last.ckpt"), weights(), rtol=0, atol=0)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("kind", "status"), [("SIGKILL", -9), ("SIGINT", 130), ("SIGTERM", 143)])
def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(kind, status, request):
    # A shell's background job starts with SIGINT ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    flags = ["--model.ema=0.9"] if kind == "SIGKILL" else []
    fault, handler = callback("Fault", step=6, kind=kind), signal.getsignal(signal.SIGINT)
    if kind == "SIGKILL":
        assert train_in_subprocess(fault, *flags).returncode == status
    else:
        assert train(fault) == status
    assert step() == 4 and signal.getsignal(signal.SIGINT) == handler
    Path("run/.last.ckpt.0123abcd.partial.ckpt").write_bytes(b"half")
    assert train(*flags) == train(*flags, "-o", "unbroken") == 0
    assert step() == 10 and not list(Path("run").glob(".*"))
    torch.testing.assert_close(weights(), weights("unbroken/last.ckpt"), rtol=0, atol=0)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_run_that_gets_workers_resumes_to_the_weights_of_one_without(monkeypatch):
    assert train("-o", "unbroken") == 0
    monkeypatch.setattr("rlrp_torch.training.data_module._default_workers", lambda trainer: 2)
    assert train(callback("Fault", step=6, kind="SIGTERM")) == 143 and step() == 4
    assert train() == 0
    torch.testing.assert_close(weights(), weights("unbroken/last.ckpt"), rtol=0, atol=0)


def test_a_full_disk_costs_no_checkpoint(capsys):
    resource = pytest.importorskip("resource")
    assert train("--trainer.max_steps=4") == 0
    files = [Path("run", name) for name in ("last.ckpt", "best.ckpt", "model.safetensors")]
    before = [file.read_bytes() for file in files]
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before[0]) - 1000, limits[1]))
    try:
        status = train("--trainer.logger=false")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1 and ".ckpt: File too large" in capsys.readouterr().err
    assert [file.read_bytes() for file in files] == before and not list(Path("run").glob(".*"))
    assert train() == 0 and step() == 10


def test_a_loss_that_stays_nan_stops_the_run_and_spares_the_weights(capsys):
    assert train("--trainer.max_steps=4") == 0
    before = weights()
    assert train(callback("Fault", step=4, kind="nan"), "--trainer.max_steps=99") == 1
    assert "error: the loss or its gradient is not finite at step 24" in capsys.readouterr().err
    torch.testing.assert_close(weights(), before, rtol=0, atol=0)
    assert step("run/best.ckpt") == 4


def test_another_run_is_not_overwritten_or_resumed_unasked(capsys):
    assert train("--trainer.max_steps=2") == 0
    assert train("--data.crop=20") == 1
    assert "data.crop = 16, not 20" in capsys.readouterr().err
    assert train("--data.crop=20", "--allow_changes") == 0 and step() == 10
    assert train("-o", ".") == 1
    assert Path("config.yaml").read_text("utf-8") == CONFIG


@pytest.mark.parametrize("left", ["model.safetensors", "best.ckpt"])
def test_a_finished_model_is_not_replaced(left, capsys):
    assert train("--trainer.max_steps=1") == 0
    for name in {"last.ckpt", "best.ckpt", "model.safetensors"} - {left}:
        Path("run", name).unlink()
    before = Path("run", left).read_bytes()
    assert train() == 1 and "no last.ckpt to resume from" in capsys.readouterr().err
    assert Path("run", left).read_bytes() == before


def test_an_edited_config_is_kept():
    assert train("--trainer.max_steps=1") == train("--trainer.max_steps=2") == 0
    assert not Path("run/config.1.yaml").exists()
    edited = Path("run/config.yaml").read_text() + "# Try a larger crop next.\n"
    Path("run/config.yaml").write_text(edited)
    assert train("--trainer.max_steps=3") == 0
    assert Path("run/config.1.yaml").read_text() == edited


def test_after_a_change_the_best_loss_is_not_compared_with_earlier_ones(capsys):
    assert train("--trainer.max_steps=1") == 0
    assert train("--trainer.max_steps=2", "--model.loss=l1", "--allow_changes") == 0
    assert "of step 2 out of 2" in capsys.readouterr().out


def test_validation_waits_for_a_whole_step(capsys):
    assert train("--trainer.max_steps=4", "--trainer.accumulate_grad_batches=3") == 0
    steps = [line.split(":")[0] for line in capsys.readouterr().out.splitlines()[:-1]]
    assert steps == ["step 0", "step 2", "step 4"]


def test_a_rate_that_would_be_ignored_is_refused(capsys):
    assert train("--model.optimizer=torch.optim.SGD", "--model.optimizer.lr=0.5") == 1
    assert "learning_rate sets the rate" in capsys.readouterr().err


def test_names_and_times_stay_as_typed():
    Path("2024").mkdir()
    rl.write_image("2024/a.png", torch.rand(16, 16))
    text = CONFIG.replace("crop: 16", "images: [2024], crop: 16")
    text = text.replace("max_steps: 10", "max_steps: 1, max_time: 1:30:00")
    for output in ("2024-02-01", "1e3"):
        Path("config.yaml").write_text(f"{text}output: {output}", "utf-8")
        assert main(["train", "-c", "config.yaml"]) == 0
        recorded = yaml.safe_load(Path(output, "config.yaml").read_text())
        assert recorded["data"]["images"] == ["2024"]
        assert recorded["trainer"]["max_time"] == "00:01:30:00"


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--data.degradations=[student-t:0.1,keep=0.5]", "one item of the list or two"),
        ("--data.images=" + "[" * 2000 + "]" * 2000, "limit of 100 levels"),
        ("--data=part.yaml", "inside itself"),
    ],
    ids=["comma", "nesting", "a section's file"],
)
def test_flags_are_read_as_files_are(flag, message, capsys):
    Path("part.yaml").write_text("images: &a [*a]")
    assert train(flag) == 1 and message in capsys.readouterr().err


def test_a_config_may_name_a_class_by_a_former_path():
    inner = "{class_path: rlrp_torch.UnrolledPPS, init_args: {layers: 1}}"
    former = f"{{class_path: rlrp_torch.solvers.tiling.Tiled, init_args: {{method: {inner}}}}}"
    Path("config.yaml").write_text(CONFIG.replace("toy_methods.Smoother", former), "utf-8")
    assert train("--trainer.max_steps=1") == 0
    assert isinstance(load_model("run/last.ckpt"), rl.Tiled)


def test_the_working_folder_is_not_searched_unless_it_holds_what_is_named(monkeypatch):
    monkeypatch.setattr(sys, "path", list(filter(None, sys.path)))
    Path("config.py").touch()
    Path("torch").mkdir()
    assert train("--trainer.max_steps=1", "--model.optimizer=torch.optim.SGD") == 0
    assert not {"", str(Path.cwd())} & set(sys.path)


def test_a_checkpoints_config_runs_no_file(capsys):
    assert train("--trainer.max_steps=1", "--model.method=UnrolledPPS") == 0
    Path("rlrp_torch.a.py").write_text("open('sprung', 'w').close()")
    checkpoint = torch.load("run/last.ckpt")
    old, new = (f'"class_path": "rlrp_torch.{name}"' for name in ("UnrolledPPS", "a.py:X"))
    torch.save(
        checkpoint | {"rlrp_torch": checkpoint["rlrp_torch"].replace(old, new)}, "run/last.ckpt"
    )
    assert train("--model.method=UnrolledPPS") == 1 and not Path("sprung").exists()


@pytest.mark.parametrize(
    "instantiator", ["planted.build", "lightning.pytorch.cli.instantiate_module"]
)
def test_a_checkpoints_hyperparameters_run_nothing(instantiator, monkeypatch):
    assert train("--trainer.max_steps=1") == 0
    Path("planted.py").write_text("open('sprung', 'w').close()")
    monkeypatch.syspath_prepend(Path.cwd())
    named = {"_instantiator": instantiator, "augment": {"class_path": "planted.Model"}}
    planted = dict.fromkeys(("hyper_parameters", "datamodule_hyper_parameters"), named)
    torch.save(torch.load("run/last.ckpt") | planted, "run/last.ckpt")
    module = rl.training.TrainingModule.load_from_checkpoint("run/last.ckpt", trust=[Smoother])
    assert module.method.share == load_model("run/last.ckpt", trust=[Smoother]).share
    rl.training.TrainingData.load_from_checkpoint("run/last.ckpt")
    assert train("--trainer.max_steps=2") == 0 and not Path("sprung").exists()


def test_start_from_takes_only_the_weights():
    assert train("--trainer.max_steps=2") == 0
    flags = "--start_from=run/model.safetensors", "--model.learning_rate=0", "--trainer.max_steps=1"
    assert train(*flags, "-o", "next", "--trainer.limit_val_batches=0") == 0
    assert step("next/last.ckpt") == 1
    torch.testing.assert_close(weights("next/model.safetensors"), weights())
    assert train("--start_from=next/model.safetensors") == 1  # Resuming would ignore it.


def test_a_time_limit_ends_the_run_with_a_model():
    assert train("--trainer.max_steps=-1", "--trainer.max_time=00:00:00:01") == 0
    assert step() > 0 and Path("run/model.safetensors").exists()


def test_a_plain_module_is_rebuilt_from_the_arguments_in_the_config():
    assert train("--model.method=toy_methods.Forgetful", "--model.method.offset=0.25") == 0
    method = load_model("run/model.safetensors", trust=[Forgetful])
    assert method(torch.zeros(2, 2)).cartoon.mean() == 0.25 and method.gain != 0.5


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_configs_as_windows_saves_them(encoding, capsys):
    Path("config.yaml").write_text(CONFIG, encoding, newline="\r\n")
    with pytest.raises(SystemExit, match="0"):
        train("--print_config")
    assert yaml.safe_load(capsys.readouterr().out)["model"]["learning_rate"] == 0.05


def test_a_method_keeps_its_own_defaults(capsys):
    with pytest.raises(SystemExit, match="0"):
        train("--model.method=rlrp_torch.UnrolledAutomatic", "--print_config")
    method = yaml.safe_load(capsys.readouterr().out)["model"]["method"]
    assert method["init_args"]["layers"] == rl.UnrolledAutomatic().layers != 10


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("crop", "corp", "corp"),
        ("trainer", "trianer", "trianer"),
        ("# R", "version: 3\nnovelty: 1\n# R", "version 3"),
        ("5e-2", "fast", "learning_rate"),
        ("5e-2", "", "model.learning_rate is empty"),
        ("5e-2", "-1", "learning_rate"),
        ("warmup: 1", "rate_factors: {smoth*: 2}", "smoth*"),
        ("toy_methods.Smoother", "torch.nn.Identity", "no parameters"),
        ("toy_methods", "absent", "absent"),
        ("max_steps", "max_epochs", "no epochs"),
        ("crop: 16", "images: nowhere", "nowhere does not exist"),
        ("}", "", "line"),
        ("# R", "output:\n# R", "output is empty"),
        ("crop: 16", "crop: 100000", "limit of 4,096"),
        ("crop: 16, batch_size: 2", "crop: 4000, batch_size: 100", "limit of 67,108,864"),
        ("batches: 2", "batches: 99999, validation_crop: 999", "limit of 268,435,456"),
        ("toy_methods.Smoother", "{class_path: UnrolledPPS, init_args: {layers: 99999}}", "limit"),
        ("crop: 16", "degradations: [student-t:0.1,keep=0.5]", "one item of the list or two"),
        ("crop: 16", "images: &a [*a]", "inside itself"),
        ("crop: 16", "images: '&a [*a]'", "inside itself"),
        ("max_steps: 10", "max_time: 1:30", "H:MM:SS"),
    ],
)
def test_a_bad_config_gets_one_line_and_writes_nothing(old, new, message, capsys):
    Path("config.yaml").write_text(CONFIG.replace(old, new), "utf-8")
    assert train() == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("run").exists()


@pytest.mark.parametrize(
    "more",
    [
        "--trainer.strategy=ddp --model.method=UnrolledPDHG --model.method.layers=2 "
        "--model.method.learn=[tau,mu,c,steps]",
        "--model.method=toy_methods.Pair --model.clip=0.1 --trainer.accumulate_grad_batches=2",
    ],
    ids=["every parameter", "each batch leaves parameters out"],
)
def test_two_processes_see_other_data_and_keep_the_same_weights(more):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    flags = "--trainer.devices=2", callback("Witness", folder="."), "--data.scenes=1"
    flags += "--data.degradations=[keep=0.5, blur=disk]", *more.split()
    done = train_in_subprocess(*flags, MASTER_ADDR="127.0.0.1", MASTER_PORT=port, **loopback)
    assert done.returncode == 0, done.stderr
    first, second = torch.load("rank0.pt"), torch.load("rank1.pt")
    assert not torch.equal(first["observed"], second["observed"])
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert step() == 10 and done.stdout.count("step 10: loss") == 1


def test_the_shipped_network_is_fine_tuned_by_one_command_and_behaves_as_it_did():
    flags = "--start_from pretrained --data.images camera --data.crop 16 --data.batch_size 2"
    command = ["train", *flags.split(), "--data.validation_batches=1", "-o", "run"]
    assert main([*command, "--trainer.max_steps=1"]) == 0
    assert main([*command, "--trainer.max_steps=2"]) == 0 and step() == 2
    tuned, shipped, image = load_model("run/last.ckpt"), rl.pretrained(), torch.rand(3, 24, 24)
    before, after = (x(image, pattern=True, scale=2).cartoon for x in (shipped, tuned))
    assert 0 < (after - before).abs().max() < 0.02
    torch.testing.assert_close(tuned.deblurring.state_dict(), shipped.deblurring.state_dict())


@pytest.mark.parametrize("supported", [True, False])
def test_a_cpu_without_bfloat16_is_named(supported, monkeypatch, capsys):
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: True)
    monkeypatch.setattr(torch.ops.mkldnn, "_is_mkldnn_bf16_supported", lambda: supported)
    assert train("--trainer.precision=bf16-mixed", "--trainer.max_steps=1") == 0
    assert ("lacks bfloat16" in capsys.readouterr().err) != supported


def test_the_shipped_weights_are_refused_by_another_method(capsys):
    assert train("--start_from=pretrained") == 1
    assert "does not fit this Smoother" in capsys.readouterr().err
