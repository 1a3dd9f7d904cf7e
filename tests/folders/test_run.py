import inspect
import threading

import pytest
import torch

import rlrp_torch as rl
from rlrp_torch.folders.solver import FolderSolver


def test_each_input_has_an_outcome_that_leads_to_its_files(tmp_path):
    rl.write_image(tmp_path / "in/a.npy", image := torch.rand(1, 16, 20))
    (tmp_path / "in/b.png").touch()
    options = {"blur": "1 2 1", "tau": 0.02, "tol": 0, "max_iter": 5}
    for status in ("decomposed", "finished earlier"):
        good, bad = rl.decompose_files(tmp_path / "in", str(tmp_path / "out"), **options)
        assert (good.source.name, good.status, good.error) == ("a.npy", status, None)
        assert good.outputs.keys() == {"cartoon", "texture", "restored", "report"}
        assert (bad.status, bad.outputs) == ("failed", {}) and "empty" in bad.error
    blur = rl.Blur(rl.blur_kernel(options.pop("blur")))
    expected = rl.decompose(image, blur, **options).cartoon
    torch.testing.assert_close(rl.read_image(good.outputs["cartoon"]), expected)


def test_the_options_are_real_keywords_and_are_checked(tmp_path):
    inputs, output, *options = inspect.signature(rl.decompose_files).parameters.values()
    assert (inputs.name, output.name) == ("inputs", "output")
    assert {option.kind for option in options} == {inspect.Parameter.KEYWORD_ONLY}
    with pytest.raises(TypeError, match="taw"):
        rl.decompose_files(tmp_path, tmp_path, taw=1)
    with pytest.raises(ValueError, match="format must be"):
        rl.decompose_files(tmp_path, tmp_path, format="gif")


def test_a_job_array_takes_every_nth_file(tmp_path, monkeypatch):
    for name in "abcde":
        rl.write_image(tmp_path / f"{name}.png", torch.rand(8, 8))
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "3")
    outcomes = rl.decompose_files(tmp_path, tmp_path / "out", tol=0, max_iter=1)
    assert [outcome.source.stem for outcome in outcomes] == ["b", "e"]


def test_files_are_solved_side_by_side_on_a_thread_each(tmp_path, monkeypatch):
    for side in (8, 9, 10, 11):  # One batch each.
        rl.write_image(tmp_path / f"{side}.png", torch.rand(1, side, side))
    solve, both_running, threads = FolderSolver.solve, threading.Barrier(2, timeout=30), []

    def watched(*arguments):
        both_running.wait()
        threads.append(torch.get_num_threads())
        return solve(*arguments)

    monkeypatch.setattr(FolderSolver, "solve", watched)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        outcomes = rl.decompose_files([tmp_path], tmp_path / "out", device="cpu", format="npy")
        assert (threads, torch.get_num_threads()) == ([1] * 4, 2)
    finally:
        torch.set_num_threads(before)
    for outcome in outcomes:
        expected = rl.decompose(rl.read_image(outcome.source)).restored
        torch.testing.assert_close(rl.read_image(outcome.outputs["restored"]), expected)
