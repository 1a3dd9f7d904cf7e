import multiprocessing
import sys
from itertools import islice
from types import SimpleNamespace

import pytest
import torch
from torchvision.transforms import v2

from rlrp_torch.files.images import write_image
from rlrp_torch.training import TrainingData, library


@pytest.fixture
def folder(tmp_path):
    """Twelve flat images of mixed sizes and channels. File n has the level 10 n + 10."""
    for number in range(12):
        shape = (1 + 2 * (number % 2), 20 + number, 40 - number)
        write_image(tmp_path / f"{number:02}.png", torch.full(shape, (10 * number + 10) / 255))
    return tmp_path


def prepared(*args, **options):
    data = TrainingData(*args, **{"crop": 16, "batch_size": 4, "validation_batches": 2} | options)
    data.setup()
    return data


def first(data, count=3):
    return list(islice(data.train_dataloader(), count))


def numbers(batches):
    return {round(25.5 * crop.mean().item()) - 1 for batch in batches for crop in batch.clean}


def test_every_tenth_file_is_for_validation_alone(folder):
    data = prepared(str(folder))
    batches = first(data, 40)
    assert numbers(batches) == set(range(12)) - {9}
    assert numbers(data.validation) == {9}
    assert {batch.observed.shape for batch in batches} == {(4, 1, 16, 16), (4, 3, 16, 16)}
    assert not any(batch.has_parts.any() for batch in batches)


def test_named_validation_images_and_weights(folder):
    images = [str(folder), f"1000*{folder / '03.png'}"]
    data = prepared(images, validation_images=str(folder / "05.png"))
    assert numbers(data.validation) == {5}
    assert numbers(first(data)) == {3}


def test_batches_depend_on_the_seed_but_not_on_workers_or_memory(folder, monkeypatch):
    options = {"scenes": 0.5, "scene_pool": 3, "degradations": ["t:0.1", "2*keep=0.5,blur=disk"]}
    state = torch.get_rng_state()
    alone = prepared(str(folder), **options)
    reseeded = prepared(str(folder), seed=1, **options)
    monkeypatch.setattr(library, "_MEMORY_BYTES", 0)
    shared = prepared(str(folder), workers=1, **options)
    for ours, same, other in zip(first(alone), first(shared), first(reseeded), strict=True):
        assert torch.equal(ours.observed, same.observed)
        assert not torch.equal(ours.observed, other.observed)
    assert torch.equal(alone.validation[1].observed, reseeded.validation[1].observed)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("scene_pool", [0, 4])
def test_scenes_are_the_default_and_their_parts_stay_aligned(scene_pool):
    batches = first(prepared(scene_pool=scene_pool, crop=32, colour=0.5), 4)
    assert all(batch.has_parts.all() for batch in batches)
    assert not torch.equal(batches[0].clean, batches[1].clean)
    textures = [(batch.clean - batch.cartoon).std((1, 2, 3)) for batch in batches]
    assert 0.01 < torch.cat(textures).median() < 0.12


def test_augment_and_noises_apply_to_each_image(folder):
    options = {"augment": v2.RandomInvert(1.0), "noises": ["none", "salt-and-pepper:1"]}
    (batch,) = first(prepared(str(folder), batch_size=16, **options), 1)
    assert batch.clean.min() > 0.5
    assert set((batch.observed == batch.clean).float().mean((1, 2, 3)).tolist()) == {0, 1}


def test_unusable_files_are_named_and_skipped(folder):
    (folder / "broken.png").write_bytes((folder / "00.png").read_bytes()[:40])
    write_image(folder / "small.png", torch.ones(1, 8, 30))
    with pytest.warns(UserWarning) as caught:
        data = prepared(str(folder))
    messages = "\n".join(str(warning.message) for warning in caught)
    assert "broken.png" in messages
    assert "small.png: 8 × 30 pixels is smaller than the crop of 16" in messages
    assert len(data.training.photographs.files) == 11


def test_many_unusable_files_are_counted(folder):
    for number in range(40):
        write_image(folder / f"small-{number}.png", torch.ones(1, 8, 8))
    with pytest.warns(UserWarning) as caught:
        data = prepared(str(folder))
    more = len(data.training.photographs.rejected) - 10
    assert more > 20
    assert str(caught[10].message).startswith(f"skipped {more} more of")


def test_a_single_image_trains_with_a_warning(folder):
    with pytest.warns(UserWarning, match="validation uses training images"):
        assert numbers(prepared(str(folder / "02.png")).validation) == {2}


@pytest.mark.filterwarnings("ignore:skipped")
def test_no_usable_image_is_an_error(folder):
    with pytest.raises(ValueError, match=r"no training image is usable .*smaller than the crop"):
        prepared(str(folder), crop=64)
    (folder / "empty").mkdir()
    with pytest.raises(ValueError, match="empty holds no images"):
        prepared(str(folder / "empty"))
    with pytest.raises(FileNotFoundError, match="missing does not exist"):
        prepared(str(folder / "missing"))


@pytest.mark.parametrize(
    "options",
    [{"crop": 4}, {"batch_size": 0}, {"colour": 2}, {"scenes": 0.5}, {"noises": "keep=0.5"}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        TrainingData(**options)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.parametrize(
    ("device", "workers", "forks"), [("cuda", None, True), ("cuda", 0, False), ("cpu", None, False)]
)
def test_an_accelerator_gets_the_same_batches_from_workers(device, workers, forks):
    data = TrainingData(crop=16, batch_size=2, validation_batches=1, workers=workers)
    data.setup()
    data.trainer = SimpleNamespace(
        strategy=SimpleNamespace(root_device=torch.device(device)),
        **{"num_devices": 1, "world_size": 1, "global_rank": 0, "accumulate_grad_batches": 1},
        **{"global_step": 5, "max_steps": 9, "callbacks": []},
    )
    before = set(multiprocessing.active_children())
    stream = iter(data.train_dataloader())
    assert bool(set(multiprocessing.active_children()) - before) == forks
    for number in (5, 6, 7):
        assert torch.equal(next(stream).observed, data.training[number].observed)
