"""Sharing out, on threads and on stand-in executors, which start at once."""

import pickle
import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

import rlrp_torch as rl
from rlrp_torch.comparison.cases import find_entries
from rlrp_torch.parallel import remote
from rlrp_torch.parallel.workers import TASKS_PER_WORKER, Task, Workers

IMAGES = {name: torch.rand(1, 12, 12) for name in "abc"}


@pytest.fixture
def pool(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(2) as pool:
        yield pool


class AtOnce(Executor):
    """Does each task as it is given, and counts the bytes. `fails` picks the calls to lose."""

    def __init__(self, fails=lambda arguments: False):
        self.fails, self.sent = fails, 0

    def submit(self, function, run, context, call):
        self.sent += len(context or b"") + len(call)
        future = Future()
        if self.fails(pickle.loads(call)[1]):
            future.set_exception(RuntimeError("its worker died"))
        else:
            future.set_result(function(run, context, call))
        return future


def test_few_tasks_are_in_flight_and_the_context_goes_out_with_few():
    executor, done, ahead = AtOnce(), [], []

    def tasks():
        for index in range(200):
            ahead.append(index - len(done))
            yield Task("byte", bytes.__getitem__, (index,), done.append)

    with Workers(executor, bytes(range(250)) * 1000) as workers:
        workers.run(tasks())
    assert sorted(done) == list(range(200)) and max(ahead) < TASKS_PER_WORKER
    assert executor.sent < (TASKS_PER_WORKER + 1) * 250_000 and not remote._contexts


def test_a_task_that_the_executor_gives_up_is_named_after_the_others_are_done():
    done = []
    tasks = (Task(f"file {index}", str.__getitem__, (index,), done.append) for index in range(9))
    with (
        Workers(AtOnce(fails=lambda arguments: arguments == (1,)), "abcdefghi") as workers,
        pytest.raises(ChildProcessError, match=r"finish file 1\..*its worker died"),
    ):
        workers.run(tasks)
    assert "".join(sorted(done)) == "acdefghi"


def test_an_image_travels_without_the_batch_that_it_is_a_view_of():
    images = dict(enumerate(torch.rand(100, 1, 32, 32)))
    entry, *_ = find_entries(images, size=None, grey=False, cartoons=None, purpose="scoring")
    assert len(pickle.dumps(entry)) < 2 * images[0].nbytes


def test_threads_give_the_same_scores_and_build_a_model_once(pool):
    Path("mine.py").write_text(
        "import torch\n"
        "class Model(torch.nn.Dropout):\n"
        "    def __init__(self):\n"
        "        super().__init__()\n"
        "        with open('built', 'a') as log:\n"
        "            log.write('x')\n"
        "    def forward(self, observed):\n"
        "        return observed * torch.rand(1)\n"
    )
    built, scores = [], []
    for executor, seeds in ((None, 4), (pool, 4), (pool, 1)):
        Path("built").write_text("")
        results = rl.compare("mine.py:Model", IMAGES, seeds=seeds, executor=executor)
        built.append(Path("built").read_text())
        scores.append([cell.snr for cell in results.cells])
    assert scores[0] == scores[1] and built[1] == built[2]


def test_the_shipped_network_decomposes_on_an_executor(pool):
    rl.write_image("a.npy", IMAGES["a"])
    (made,) = rl.decompose_files("a.npy", "out", model="pretrained", device="cpu", executor=pool)
    expected = rl.pretrained()(IMAGES["a"]).cartoon
    torch.testing.assert_close(rl.read_image(made.outputs["cartoon"]), expected)


def test_a_model_that_is_edited_before_a_worker_loads_it_is_refused(pool):
    Path("mine.py").write_text("def model(observed):\n    return observed\n")

    class Late(AtOnce):
        def submit(self, *arguments):
            Path("mine.py").write_text("def model(observed):\n    return observed / 2\n")
            return super().submit(*arguments)

    with pytest.raises(ValueError, match="another file for model"):
        rl.compare("mine.py:model", IMAGES, executor=Late())


def test_noise_that_ignores_its_seed_is_refused_only_where_methods_would_see_other_draws():
    def unseeded(image, seed):
        noise = np.random.default_rng().random(image.shape, np.float32)
        return image + torch.from_numpy(noise), rl.operators.Identity()

    results = rl.compare({"same": lambda observed: observed}, IMAGES, unseeded)
    assert results.mean(method="same") == results.mean(method="input")
    with pytest.raises(ValueError, match="from its seed"):
        rl.compare("median", IMAGES, unseeded, executor=AtOnce())


def test_what_cannot_go_to_a_worker_is_named(pool):
    lock = threading.Lock()
    with pytest.raises(ValueError, match=r"cannot be sent.*import paths"):
        rl.compare(lambda observed: lock and observed, IMAGES, executor=pool)
    with pytest.raises(TypeError, match="get_executor"):
        rl.compare("median", IMAGES, executor=4)
