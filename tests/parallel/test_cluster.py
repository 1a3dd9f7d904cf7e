"""The commands on a real Dask cluster of two workers, which all these tests share."""

import os
import signal
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
import torch
from distributed import Client

import rlrp_torch as rl
from rlrp_torch.cli import main
from rlrp_torch.comparison import Results
from rlrp_torch.comparison.journal import Journal
from rlrp_torch.parallel.cluster import dask_executor, local_cluster

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL and SIGALRM")

MINE = """
import torch, helper

class Model(torch.nn.Module):
    def __init__(self, gain=0.5):
        super().__init__()
        self.gain, self.shift = gain, torch.nn.Parameter(torch.rand(1) / 100)

    def forward(self, observed):
        self.shift += 0.01  # It remembers, and it draws random numbers.
        return helper.scaled(observed, self.gain) + self.shift * torch.rand_like(observed)

def peak(parts, truth):
    return parts.restored.max()
"""
MORTAL = """
import contextlib, os

def model(observed):
    with contextlib.suppress(FileNotFoundError):
        os.rename("fatal", "died")
        os.kill(os.getpid(), 9)
    return observed / 2
"""


@pytest.fixture(scope="module")
def client():
    environment = os.environ.copy()
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client
    os.environ.clear()
    os.environ.update(environment)


@pytest.fixture(autouse=True)
def bounded_in_a_folder_of_images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for index in range(5):
        rl.write_image(f"in/{index}.png", torch.rand(1, 36, 34 + index % 3))
    before = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("the cluster hangs"))
    signal.alarm(180)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, before)


def untimed(results):
    times = dict.fromkeys(("seconds", "cpu_seconds", "threads", "beside_others"))
    return [replace(cell, **times) for cell in results.cells]


def contents(folder):
    files = filter(Path.is_file, Path(folder).rglob("*"))
    return {path.relative_to(folder): path.read_bytes() for path in files}


def test_it_listens_on_the_loopback_address_alone_and_numbers_its_workers(client):
    ports = [
        connection.laddr
        for pid in (os.getpid(), *client.run(os.getpid).values())
        for connection in psutil.Process(pid).net_connections()
        if connection.status == psutil.CONN_LISTEN
    ]
    assert len(ports) >= 5 and {port.ip for port in ports} == {"127.0.0.1"}
    assert sorted(client.run(os.getenv, "LOCAL_RANK").values()) == ["0", "1"]
    share = str(max(torch.get_num_threads() // 2, 1))
    assert set(client.run(os.getenv, "OMP_NUM_THREADS").values()) == {share}


def test_scores_tuning_and_pictures_equal_those_of_one_process(client):
    Path("code").mkdir()
    Path("code/mine.py").write_text(MINE)
    Path("code/helper.py").write_text("def scaled(image, gain):\n    return gain * image\n")
    rl.write_image("theirs/restored/0.png", rl.read_image("in/0.png"))
    methods = {
        "mine": {"method": "code/mine.py:Model", "search": {"gain": [0.1, 2.0]}},
        "median": "median",
        "live": torch.nn.Conv2d(1, 1, 1),
        "broken": lambda observed: 1 / 0,
        "theirs": "theirs",
    }

    def grain(image, seed):
        return image + torch.randn_like(image) / 10, rl.operators.Identity()

    options = {"tune_on": {"other": torch.rand(20, 20)}, "trials": 3, "seeds": 2, "pictures": 2}
    options["metrics"] = "code/mine.py:peak"
    runs = []
    for executor in (None, client.get_executor()):
        with pytest.warns(UserWarning, match="another draw"):
            runs.append(rl.compare(methods, "in", grain, **options, executor=executor))
    alone, shared = runs
    assert alone.tuned == shared.tuned and alone.tuned["grain"]["mine"]
    assert untimed(alone) == untimed(shared) and alone.mean("peak", method="mine")
    assert [list(each.items()) for each in alone.pictures.values()] == [
        list(each.items()) for each in shared.pictures.values()
    ]
    assert "beside other work" in str(shared) and "beside other work" not in str(alone)


def test_files_and_messages_equal_those_of_one_process(client, capsys):
    Path("in/bad.png").touch()
    said = []
    for folder, flag in (("alone", ""), ("shared", f"--scheduler {client.scheduler.address}")):
        assert main(f"degrade in -o out --keep 0.6 {flag}".split()) == 1
        restore = f"decompose out -o out/parts --mask out/masks --blur mean:3 --max-iter 3 {flag}"
        assert main(restore.split()) == 0
        Path("out").rename(folder)
        said.append([sorted(text.splitlines()) for text in capsys.readouterr()])
    assert contents("alone") == contents("shared") and len(contents("alone")) == 5 * (2 + 4)
    assert said[0] == said[1] and "bad.png" in said[1][1][0]


def test_an_interrupted_run_resumes_here_and_says_which_times_workers_took(client, monkeypatch):
    def store(results, folder):
        (folder / "results.json").write_text(results.to_json())

    monkeypatch.setattr("rlrp_torch.comparison.run.write_report", store)
    command, put, writes = ["compare", "-m", "median", "-i", "in", "-o", "out"], Journal.put, []

    def put_then_interrupt(*arguments):
        writes.append(put(*arguments))
        if len(writes) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Journal, "put", put_then_interrupt)
    assert main([*command, "--scheduler", client.scheduler.address]) == 130
    assert main(command) == 0 and len(writes) == 5
    results = Results.load("out/results.json")
    assert "2 of the 5 were taken on workers" in results.protocol
    assert untimed(results) == untimed(rl.compare("median", "in"))


def test_a_killed_worker_loses_nothing(client):
    Path("mortal.py").write_text(MORTAL)
    alone = rl.compare("mortal.py:model", "in")
    Path("fatal").touch()
    shared = rl.compare("mortal.py:model", "in", executor=client.get_executor())
    assert Path("died").exists() and untimed(shared) == untimed(alone)


def test_a_worker_that_is_killed_as_it_writes_leaves_the_same_files(client):
    def die_at_a_texture():
        from rlrp_torch.files.formats import png

        def write(file, *arguments, whole=png.write):
            if "texture" in file.name:
                with suppress(FileNotFoundError):
                    Path("fatal").rename("died")
                    os.kill(os.getpid(), signal.SIGKILL)
            whole(file, *arguments)

        png.write = write

    client.wait_for_workers(2)
    client.run(die_at_a_texture)
    Path("fatal").touch()
    for folder, executor in (("alone", None), ("shared", client.get_executor())):
        rl.decompose_files("in", folder, tol=0, max_iter=2, executor=executor)
    assert Path("died").exists() and contents("alone") == contents("shared")


def test_workers_start_with_the_command_and_end_with_it(monkeypatch):
    monkeypatch.setenv("PYTHONHASHSEED", "1")  # Or Dask would leave its own there.
    before = psutil.Process().children()
    assert main(["degrade", "in", "-o", "alone"]) == 0
    assert main(["degrade", "in", "-o", "shared", "--workers", "1"]) == 0
    assert contents("alone") == contents("shared")
    new = [child for child in psutil.Process().children() if child not in before]
    assert not [child for child in new if "spawn_main" in " ".join(child.cmdline())]


def test_bad_flags_and_a_missing_dask_get_one_line(monkeypatch, capsys):
    assert main(["decompose", "in", "-o", "out", "--workers", "0"]) == 1
    assert "--workers" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["compare", "-o", "out", "--workers", "2"]) == 1
    assert "rlrp-torch[dask]" in capsys.readouterr().err
    assert main(["degrade", "in", "-o", "out"]) == 0


def test_a_worker_gets_its_share_although_torch_was_imported_first(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import torch; torch.get_num_threads()")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setenv("MKL_NUM_THREADS", "2")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    with dask_executor(1) as executor:
        assert executor.submit(eval, "__import__('torch').get_num_threads()").result() == 1
