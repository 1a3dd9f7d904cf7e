"""Masks that lie elsewhere, files that lack their end, and what cannot be read."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image, PngImagePlugin

import rlrp_torch as rl
from rlrp_torch.files.images import find_images, open_pages, read_image

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

SAMPLES = np.random.default_rng(0).integers(256, size=(32, 40), dtype=np.uint8)
KNOWN = np.mgrid[:32, :40].sum(0) > 20


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def masked_raster(*, internal, known=KNOWN):
    """By GDAL itself, with the overviews built before the mask."""
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal, TIFF_USE_OVR=not internal):
        with rasterio.open("a.tif", "w", "GTiff", 40, 32, 1, dtype="uint8") as raster:
            raster.write(SAMPLES, 1)
        with rasterio.open("a.tif", "r+") as raster:
            raster.build_overviews([2, 4])
        with rasterio.open("a.tif", "r+") as raster:
            raster.write_mask(known)


@pytest.mark.parametrize("inputs", [lambda: ".", lambda: sorted(Path().iterdir())])
@pytest.mark.parametrize("internal", [True, False])
def test_a_mask_is_found_behind_overviews_and_beside_the_file(internal, inputs):
    masked_raster(internal=internal)
    assert Path("a.tif.msk").exists() == Path("a.tif.ovr").exists() != internal
    (outcome,) = rl.decompose_files(inputs(), "out", max_iter=1)
    with rasterio.open(outcome.outputs["restored"]) as raster:
        assert np.array_equal(raster.read_masks(1) > 0, KNOWN)


def test_a_changed_mask_beside_a_file_is_another_input_and_a_misfit_is_named():
    masked_raster(internal=False)
    rl.decompose_files("a.tif", "out", max_iter=1)
    tifffile.imwrite("a.tif.msk", 255 * np.uint8(~KNOWN))
    assert "another input" in rl.decompose_files("a.tif", "out", max_iter=1)[0].error
    tifffile.imwrite("a.tif.msk", 255 * np.uint8(KNOWN.T))
    with pytest.raises(ValueError, match=r"a\.tif\.msk, has another size"):
        open_pages("a.tif")


@pytest.mark.parametrize("big", [False, True])
def test_a_file_whose_description_is_cut_off_is_refused(big):
    stack = np.broadcast_to(SAMPLES, (3, 2, 32, 40))
    tifffile.imwrite("a.ome.tif", stack, bigtiff=big, metadata={"axes": "ZCYX"})
    Path("a.ome.tif").write_bytes(Path("a.ome.tif").read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"a\.ome\.tif: .*truncated.*ImageDescription"):
        open_pages("a.ome.tif")


def test_a_file_that_lacks_only_a_remark_is_read():
    tifffile.imwrite("a.tif", SAMPLES, software="short")
    with tifffile.TiffFile("a.tif", mode="r+") as tiff:
        tiff.pages[0].tags["Software"].overwrite(200 * "long")
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:-100])
    assert np.array_equal(open_pages("a.tif")[0].samples(), SAMPLES)


@pytest.mark.parametrize("kept", [9, 50, 500])
def test_a_truncated_array_is_called_so(kept):
    np.save("a.npy", SAMPLES)
    Path("a.npy").write_bytes(Path("a.npy").read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"a\.npy: .*the file is truncated"):
        read_image("a.npy")


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_png_with_a_large_profile_and_long_texts_is_read(dtype):
    profile, texts = bytes(range(256)) * 8192, PngImagePlugin.PngInfo()
    texts.add_itxt("XML:com.adobe.xmp", "x" * 2**21, zip=True)
    texts.add_text("Comment", "y" * 2**21, zip=True)
    Image.fromarray(SAMPLES.astype(dtype)).save("a.png", icc_profile=profile, pnginfo=texts)
    (page,) = open_pages("a.png")
    assert page.profile == profile and np.array_equal(page.samples(), SAMPLES)


def test_a_pngs_colour_space_is_carried():
    chunks = {b"cICP": bytes([9, 16, 0, 1]), b"cHRM": struct.pack(">8I", *range(1, 9))}
    chunks[b"gAMA"] = (45455).to_bytes(4)
    stored = [len(b).to_bytes(4) + k + b + zlib.crc32(k + b).to_bytes(4) for k, b in chunks.items()]
    Image.fromarray(SAMPLES).save("a.png")
    content = Path("a.png").read_bytes()
    Path("a.png").write_bytes(content[:33] + b"".join(stored) + content[33:])
    (outcome,) = rl.decompose_files("a.png", "out", max_iter=1)
    made = outcome.outputs["cartoon"].read_bytes()
    assert all(0 < made.find(chunk) < made.find(b"IDAT") for chunk in stored)


def test_deep_lab_is_refused_for_what_it_is():
    tifffile.imwrite("a.tif", np.zeros((8, 8, 3), np.uint16), photometric="cielab")
    with pytest.raises(ValueError, match="16-bit Lab is not supported; use RGB"):
        read_image("a.tif")


@pytest.mark.parametrize("name", ["a.dng", "a.NEF"])
def test_camera_raw_is_named_with_a_converter(name):
    with tifffile.TiffWriter(name) as tiff:
        tiff.write(np.zeros((8, 8, 3), np.uint8), subfiletype=1, subifds=1)
        tiff.write(SAMPLES.astype(np.uint16), photometric="cfa")
    with pytest.raises(ValueError, match=r"camera raw.*darktable"):
        read_image(name)
    with pytest.warns(UserWarning, match=f"skipped {name}: it is camera raw"):
        assert find_images(".") == []
    with pytest.raises(ValueError, match="only a preview"):
        read_image(Path(name).rename("renamed.tif"))
