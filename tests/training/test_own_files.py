"""Pairs, noisy images alone, and drawings with materials."""

import io
import pickle
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from lightning.pytorch import Trainer
from torchvision.transforms import v2

import rlrp_torch as rl
from rlrp_torch._stored.network.solver import LearnedSolver
from rlrp_torch.baselines.cnn import CNN
from rlrp_torch.training import Pictures, TrainingData, TrainingModule

pytestmark = pytest.mark.filterwarnings("ignore:.*many workers")


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    """A cartoon is half of its image, and an observed version is its negative."""
    monkeypatch.chdir(tmp_path)
    for name, shape in (("a", (1, 20, 30)), ("deep/a", (3, 24, 18)), ("z", (1, 16, 16))):
        image = torch.randint(128, shape) * 2 / 255
        rl.write_image(f"clean/{name}.png", image)
        rl.write_image(f"cartoons/{name}.tif", image / 2)
        rl.write_image(f"noisy/{name}.png", 1 - image)


def prepared(**options):
    data = TrainingData(**{"crop": 16, "batch_size": 2, "validation_batches": 2} | options)
    data.setup()
    return data


def batches(**options):
    data = prepared(**options)
    return [*islice(data.train_dataloader(), 8), *data.validation]


@pytest.mark.parametrize("augment", [None, v2.RandomResizedCrop(16)])
def test_cartoons_stay_aligned_with_their_images(augment):
    for batch in batches(images="clean", cartoons="cartoons", augment=augment):
        torch.testing.assert_close(batch.cartoon, batch.clean / 2)
        assert batch.has_parts.all() and not torch.equal(batch.observed, batch.clean)


def test_observed_versions_are_used_as_they_are():
    for batch in batches(images="clean", observed="noisy"):
        torch.testing.assert_close(batch.observed, 1 - batch.clean, atol=2e-4, rtol=0)
        assert not batch.has_parts.any()


def test_scenes_get_batches_of_their_own_beside_observed_versions():
    found = batches(images="clean", observed="noisy", scenes=0.5, degradations="keep=0.5")
    kinds = {(isinstance(batch.operator, rl.Mask), *batch.has_parts.tolist()) for batch in found}
    assert kinds == {(True, True, True), (False, False, False)}


@pytest.mark.parametrize("name", ["a.png", "z.png"], ids=["training", "validation"])
@pytest.mark.parametrize("role", ["cartoons", "observed"])
def test_a_partner_that_is_missing_or_does_not_fit_is_named(role, name):
    Path("noisy", name).unlink()
    with pytest.raises(ValueError, match=f"clean.{name} needs one .* in noisy, which has none"):
        prepared(images="clean", **{role: "noisy"})
    rl.write_image(Path("noisy", name), torch.rand(1, 40, 41))
    with pytest.raises(ValueError, match=f"noisy.{name} has 40 × 41 pixels"):
        prepared(images="clean", **{role: "noisy"})


def test_a_partner_without_an_image_is_named():
    Path("clean/a.png").unlink()
    with pytest.warns(UserWarning, match=r"noisy.a\.png: no image has the same name"):
        prepared(images="clean", observed="noisy")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cartoons": "cartoons"}, "cartoons needs the images"),
        ({"observed": "noisy", "scenes": 0.5}, "takes no scenes"),
        ({"observed": "noisy", "degradations": "keep=0.5"}, "degraded already"),
        ({"drawings": "cartoons"}, "give both"),
        ({"images": "clean", "observed": ["noisy", "cartoons"]}, "one for each"),
    ],
)
def test_sources_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        prepared(**options)


@pytest.mark.filterwarnings("ignore:no usable image is set aside")
def test_every_page_of_a_stack_is_learned_from():
    pages = np.arange(1, 6, dtype=np.float32)[:, None, None] * np.ones((16, 16), np.float32)
    tifffile.imwrite("stack.tif", pages, photometric="minisblack")
    found = torch.cat([batch.noisy for batch in batches(observed="stack.tif", batch_size=4)])
    assert found.unique().tolist() == [1, 2, 3, 4, 5]


def test_drawings_and_materials_make_scenes_and_a_flat_material_is_left_out():
    rl.write_image("clean/flat.png", torch.full((1, 20, 20), 0.5))
    with pytest.warns(UserWarning, match=r"flat\.png: it is flat"):
        blended = batches(drawings="cartoons", materials="clean", blends=1, colour=0)
    assert all(batch.has_parts.all() for batch in blended)
    others = batches(drawings="noisy", materials="noisy", blends=1, colour=0)
    assert not torch.equal(blended[0].cartoon, others[0].cartoon)


@pytest.mark.parametrize(
    "build",
    [
        lambda: rl.UnrolledPPS(2, predictor=torch.nn.Conv2d(1, 3, 1)),
        lambda: rl.UnrolledPDHG(2),
        lambda: rl.ImplicitPPS(tol=0, backward_iter=3, max_iter=5),
        lambda: LearnedSolver(windows=(8,), widths=(4,), depths=(1,)),
        lambda: CNN(widths=(4,), depths=(1,), pretrained=False),
    ],
)
@pytest.mark.parametrize("sources", [{}, {"images": "clean", "cartoons": "cartoons"}])
def test_every_method_learns_from_observed_images(build, sources):
    method = build()
    before = torch.nn.utils.parameters_to_vector(method.parameters()).clone()
    quiet = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")
    trainer = Trainer(
        accelerator="cpu",
        max_steps=1,
        num_sanity_val_steps=0,
        precision="bf16-mixed",
        callbacks=[Pictures(".")],
        **dict.fromkeys(quiet, False),
    )
    data = prepared(observed="noisy", colour=0, validation_batches=1, **sources)
    trainer.fit(TrainingModule(method, learning_rate=1e-3), data)
    after = torch.nn.utils.parameters_to_vector(method.parameters())
    assert after.isfinite().all() and not torch.equal(before, after)
    assert trainer.callback_metrics["val/loss"].isfinite() and Path("samples.png").exists()


def stack_of(levels, dtype):
    return (np.asarray(levels)[:, None, None] * np.ones((16, 16))).astype(dtype)


@pytest.mark.filterwarnings("ignore:no usable image is set aside", "ignore:.*is supposed")
@pytest.mark.parametrize(
    ("clean", "noisy"),
    [
        (("uint16", 257), ("uint16", 257)),
        (("float32", 1), ("float32", 1)),
        (("uint8", 1), ("float32", 1 / 255)),
        (("float32", 257), ("uint16", 257)),
    ],
)
def test_every_page_of_a_pair_of_stacks_is_used_in_one_unit(clean, noisy):
    levels = np.arange(30, 80, 10)
    tifffile.imwrite("gt.tif", stack_of(levels * clean[1], clean[0]))
    tifffile.imwrite("low.tif", stack_of(levels // 10 * noisy[1], noisy[0]))
    found = batches(images="gt.tif", observed="low.tif", batch_size=4)
    assert torch.cat([255 * batch.clean for batch in found]).round().unique().tolist() == [*levels]
    for batch in found:
        torch.testing.assert_close(batch.observed, batch.clean / 10)
    tifffile.imwrite("low.tif", stack_of([*levels, 1], noisy[0]))
    with pytest.raises(ValueError, match=r"gt\.tif has 5 pages, but low\.tif has 6"):
        prepared(images="gt.tif", observed="low.tif")


@pytest.mark.filterwarnings("ignore:no usable image is set aside")
def test_each_band_is_an_image_and_crops_avoid_voids():
    bands = np.float32(np.arange(1, 6) / 8 + np.arange(48)[:, None] / 1000 + np.zeros((16, 1, 1)))
    bands[:, 20:] = np.nan
    np.save("bands.npy", bands)
    clean = torch.cat([batch.clean for batch in batches(images="bands.npy", batch_size=4)])
    assert (8 * clean).floor().unique().tolist() == [1, 2, 3, 4, 5]
    for crop in clean:  # Sixteen adjacent columns of the ramp, and nothing filled in.
        torch.testing.assert_close(crop.unique().diff(), torch.full((15,), 0.001))


def test_pairs_may_differ_in_a_label():
    for folder, label in (("clean", "GT"), ("noisy", "NOISY")):
        for file in list(Path(folder).rglob("*.png")):
            file.rename(file.with_stem(f"{file.stem}_{label}"))
    with pytest.warns(UserWarning, match="no names agree"):
        found = batches(images="clean", observed="noisy")
    for batch in found:
        torch.testing.assert_close(batch.observed, 1 - batch.clean, atol=2e-4, rtol=0)


def test_a_worker_that_is_not_forked_needs_no_open_file_for_each_image():
    tifffile.imwrite("many.tif", stack_of(range(300), "uint16"))
    for number in range(20):
        rl.write_image(f"clean/{number}.png", torch.rand(16, 16))
    training, tensors = prepared(images=["many.tif", "clean"]).training, []
    pickler = pickle.Pickler(io.BytesIO())
    # Multiprocessing sends each tensor as a file of its own, and a fork server takes 250.
    pickler.dispatch_table = {torch.Tensor: lambda tensor: tensors.append(tensor) or (int, ())}
    pickler.dump(training)
    assert 0 < len(tensors) < 5
