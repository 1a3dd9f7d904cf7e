import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms

from rlrp_torch.files.images import (
    find_images,
    open_pages,
    read_image,
    read_mask,
    write_image,
    write_pages,
)
from rlrp_torch.files.picture import Picture
from rlrp_torch.simulation.samples import SAMPLES, sample_image, sample_path

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
LOSSLESS = [("png", 8), ("png", 16), *((s, bits) for s in ("TIF", "npy") for bits in (8, 16, 32))]


@settings(max_examples=150, deadline=None)
@given(
    form=st.sampled_from(LOSSLESS),
    shape=st.tuples(st.sampled_from([1, 3]), st.integers(1, 40), st.integers(1, 40)),
    has_alpha=st.booleans(),
    count=st.integers(1, 3),
    seed=st.integers(0, 1000),
)
def test_pages_survive_a_round_trip(tmp_path_factory, form, shape, has_alpha, count, seed):
    suffix, bits = form
    generator = torch.Generator().manual_seed(seed)

    def draw(*size):
        if bits == 32:
            return 1e3 * torch.randn(size, generator=generator)
        return torch.randint(2**bits, size, generator=generator) / (2**bits - 1)

    profile, has_alpha = (None, False) if suffix == "npy" else (PROFILE, has_alpha)
    pages = [
        Picture(draw(*shape), draw(1, *shape[1:]) % 1 if has_alpha else None, bits, profile)
        for _ in range(1 if suffix == "png" else count)
    ]
    path = tmp_path_factory.getbasetemp() / f"round trip.{suffix}"
    write_pages(path, pages, overwrite=True)
    for written, read in zip(pages, open_pages(path), strict=True):
        assert torch.equal(read.pixels, written.pixels)
        assert torch.equal(read.alpha, written.alpha) if has_alpha else read.alpha is None
        assert (read.bits, read.profile) == (bits, profile)


@pytest.mark.parametrize("suffix", ["png", "bmp", "webp", "tif"])
def test_integers_are_rounded_and_clipped(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    write_image(path, torch.tensor([[-3, 0.499, 0.501, 1.2]], requires_grad=True), bits=8)
    with Image.open(path) as image:
        assert np.asarray(image.convert("L")).tolist() == [[0, 127, 128, 255]]


def test_an_output_can_keep_the_depth_alpha_and_profile_of_its_source(tmp_path):
    samples = np.random.default_rng(0).integers(2**16, size=(5, 7, 4), dtype=np.uint16)
    source = tmp_path / "source.tif"
    tifffile.imwrite(source, samples, iccprofile=PROFILE, extrasamples=["unassalpha"])
    write_image(tmp_path / "a.tif", read_image(source), like=source)
    write_image(tmp_path / "a.png", read_image(source), like=source)
    assert np.array_equal(tifffile.imread(tmp_path / "a.tif"), samples)
    with Image.open(tmp_path / "a.png") as image:
        assert image.info["icc_profile"] == PROFILE
        assert np.array_equal(image, samples >> 8)


@pytest.mark.parametrize(
    ("name", "image", "options", "cause"),
    [
        ("a.png", torch.zeros(8, 9, 3), {}, "permute"),
        ("a.png", torch.full((8, 9), torch.nan), {}, "NaN"),
        ("a.png", torch.zeros(8, 9), {"bits": 32}, "8 or 16 bits"),
        ("a.png", torch.linspace(0, 255, 72).view(8, 9), {}, "divide them by their white"),
        ("a.gif", torch.zeros(8, 9), {}, "cannot write"),
        ("taken.png", torch.zeros(8, 9), {}, "exists already"),
    ],
)
def test_a_refused_write_changes_nothing(tmp_path, name, image, options, cause):
    (tmp_path / "taken.png").write_text("mine")
    with pytest.raises((ValueError, FileExistsError), match=cause):
        write_image(tmp_path / name, image, **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("suffix", ["png", "tif", "npy", "jpg", "bmp", "webp"])
def test_the_pixel_limit_can_be_set(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    write_image(path, torch.zeros(3, 8, 9, dtype=torch.uint8))
    assert read_image(path, max_pixels=72).shape == (3, 8, 9)
    with pytest.raises(ValueError, match="72 pixels are more than the limit of 71"):
        read_image(path, max_pixels=71)


def test_a_mask_is_the_same_however_it_was_saved(tmp_path):
    known = np.random.default_rng(0).random((24, 31)) < 0.6
    white = Image.fromarray(known).convert("L")
    opaque = Image.new("RGBA", white.size)
    opaque.putalpha(white)
    files = {
        "bits.png": Image.fromarray(known),
        "ones.png": Image.fromarray(known.astype(np.uint8)),
        "deep.tif": Image.fromarray(known.astype(np.uint16) * 255),
        "rgb.bmp": white.convert("RGB"),
        "lossy.jpg": white.convert("RGB"),
        "alpha.png": opaque,
    }
    for name, image in files.items():
        image.save(tmp_path / name)
    np.save(tmp_path / "bool.npy", known)
    np.save(tmp_path / "int.npy", known.astype(int))
    for path in tmp_path.iterdir():
        assert np.array_equal(read_mask(path), known[None]), path.name
        assert np.array_equal(read_mask(path, invert=True), ~known[None]), path.name


def test_a_folder_gives_its_images_and_notes_its_strays(tmp_path):
    (tmp_path / "below").mkdir()
    (tmp_path / "below" / "loop").symlink_to(tmp_path)
    for name in ("b é.PNG", "scan", ".hidden.png", "below/c.png"):
        Image.new("L", (2, 2)).save(tmp_path / name, "PNG")
    (tmp_path / "empty.jpg").touch()
    (tmp_path / "notes.txt").write_text("BMW and P3 are not image headers")
    with pytest.warns(UserWarning, match=r"not an image: notes\.txt$"):
        flat = find_images([tmp_path, tmp_path / "scan"])
        deep = find_images(str(tmp_path), recursive=True)
    assert [path.name for path in flat] == ["b é.PNG", "empty.jpg", "scan"]
    assert set(deep) == {*flat, tmp_path / "below" / "c.png"}


@pytest.mark.parametrize("name", SAMPLES)
def test_bundled_images_and_their_luma_agree_with_pillow(name):
    with Image.open(sample_path(name)) as image:
        assert np.array_equal((255 * sample_image(name)).round().movedim(0, 2).squeeze(), image)
        grey = read_image(sample_path(name), grey=True)
        np.testing.assert_allclose(255 * grey[0], image.convert("L"), atol=0.51)
