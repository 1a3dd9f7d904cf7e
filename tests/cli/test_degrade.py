from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

from rlrp_torch.files.images import read_image, read_mask, write_image
from rlrp_torch.metrics import snr
from rlrp_torch.simulation.samples import sample_image


def test_the_printed_command_restores_the_images(rlrp):
    clean = sample_image("camera")[:, 100:132, 220:260]
    for name in "ab":
        write_image(f"in/{name}.png", clean)
    printed = rlrp("degrade in -o 'my noisy' --noise cauchy:0.01 --keep 0.6 --blur '1 2 1'")
    known = [read_mask(f"my noisy/masks/{name}.png") for name in "ab"]
    assert not torch.equal(*known)
    assert known[0].float().mean() == pytest.approx(0.6, abs=0.05)
    assert not read_image("my noisy/a.png")[~known[0]].any()
    rlrp(printed.out.partition("To restore: rlrp")[2])
    for name in "ab":
        assert snr(clean, read_image(f"my noisy/parts/{name}.restored.png")) > 15


def test_blur_alone_is_a_convolution(rlrp):
    image = np.random.default_rng(0).random((9, 12), np.float32)
    np.save("a.npy", image)
    rlrp("degrade a.npy -o out --noise none --blur '1 0 3' --boundary periodic")
    expected = ndimage.convolve(image, [[0.25, 0, 0.75]], mode="wrap")
    np.testing.assert_allclose(np.load("out/a.npy"), expected, atol=1e-6)


def test_unclipped_noise_is_float_and_follows_the_seed(rlrp):
    write_image("a.png", torch.ones(64, 64))
    for folder, seed in (("x", 1), ("y", 1), ("z", 2)):
        rlrp(f"degrade a.png -o {folder} --noise gaussian:0.2 --no-clip --seed {seed}")
    x, y, z = (read_image(f"{folder}/a.tif") for folder in "xyz")
    assert torch.equal(x, y) and not torch.equal(x, z)
    assert (x.mean(), x.std()) == pytest.approx((1, 0.2), abs=0.01)


def test_neither_an_output_nor_ever_the_input_is_replaced(rlrp, photos):
    photos("a.png", "out/a.png")
    before = [path.read_bytes() for path in Path().rglob("*.png")]
    assert "--overwrite" in rlrp("degrade a.png -o out --keep 0.5", status=1).err
    assert "would replace it" in rlrp("degrade a.png -o . --overwrite", status=1).err
    assert [path.read_bytes() for path in Path().rglob("*.png")] == before


def test_a_recipe_gives_what_its_flags_give(rlrp, photos):
    photos("a.png")
    rlrp("degrade a.png -o x --noise cauchy:0.05 --keep 0.7 --blur '1 2; 3 4' --no-clip")
    rlrp("degrade a.png -o y -d 'cauchy:0.05,blur=[[1, 2], [3, 4]],keep=0.7,clip=no'")
    for name in ("a.tif", "masks/a.png"):
        assert Path("x", name).read_bytes() == Path("y", name).read_bytes()
    assert "--keep cannot" in rlrp("degrade a.png -o z -d none --keep 0.5", status=1).err


def test_a_blur_drawn_for_each_image_has_no_restoring_command(rlrp, photos):
    photos("a.png")
    assert "restore" not in rlrp("degrade a.png -o out -d blur=disk:1..3").out


def test_an_observation_may_be_smaller_than_its_input(rlrp):
    Image.new("RGBA", (32, 24), (200, 100, 50, 128)).save("a.png")
    assert "16 × 12 pixels" in rlrp("degrade a.png -o out -d down=2,keep=0.9").out
    with Image.open("out/a.png") as made, Image.open("out/masks/a.png") as mask:
        assert made.size == mask.size == (16, 12) and made.getextrema()[3] == (128, 128)


def test_random_recipes_differ_by_image_and_leave_every_mask_that_restoring_needs(rlrp):
    names = [f"{number}.png" for number in range(24)]  # About one in seven gets a mask.
    for name in names:
        write_image(f"in/{name}", sample_image("camera")[:, 100:148, 220:268])
    assert "restore" not in rlrp("degrade in -o all -d random").out
    assert len({Path("all", name).read_bytes() for name in names}) > 18
    assert "--mask" in rlrp("degrade in -o some --noise random --mask random").out
    assert {bool(read_mask(f"some/masks/{name}").all()) for name in names} == {True, False}


def test_a_run_that_was_cut_short_is_finished_by_the_same_command(rlrp, photos):
    photos("in/a.png", "in/b.png")
    rlrp("degrade in -o out --keep 0.5")
    whole = {path: path.read_bytes() for path in Path("out").rglob("*.png")}
    Path("out/b.png").unlink()  # Its mask is written first.
    rlrp("degrade in -o out --keep 0.5")
    assert rlrp("degrade in -o out --keep 0.5 --seed 5", status=1).err.count("--overwrite") == 2
    assert {path: path.read_bytes() for path in Path("out").rglob("*.*")} == whole
