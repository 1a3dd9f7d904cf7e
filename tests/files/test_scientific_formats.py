"""MATLAB, AVIF, JPEG 2000 and arrays of bands, and the formats that are only named."""

import imagecodecs
import numpy as np
import pytest
import rasterio
import scipy.io
import scipy.sparse
import tifffile
import torch
from PIL import Image
from rasterio.transform import Affine

import rlrp_torch as rl
from rlrp_torch.files.images import find_images, open_pages, read_mask

GENERATOR = np.random.default_rng(0)
IMAGE, KERNEL = GENERATOR.random((12, 14, 3)), np.array([[1.0, 2, 0], [4, 1, 2]])
RAMP = np.linspace([0.1, 0.8, 0.3], [0.9, 0.4, 0.2], 32)[None].repeat(16, 0)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_reads(path, expected, tolerance=1e-6):
    pixels = rl.read_image(path).permute(1, 2, 0)
    np.testing.assert_allclose(pixels, np.atleast_3d(expected), atol=tolerance, strict=False)
    assert pixels.shape == np.atleast_3d(expected).shape


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_file_gives_its_one_matrix(compressed):
    others = {"sigma": 0.1, "title": "wall", "bands": [1, 2, 3]}
    for array, white in ((255 * IMAGE, 1), (np.uint8(255 * IMAGE), 255), (IMAGE[..., :2], 1)):
        scipy.io.savemat("a.mat", {"x": array, **others}, do_compression=compressed)
        assert_reads("a.mat", array / white, 1e-4)


def test_doubles_that_matlab_packed_into_bytes_keep_their_values(tmp_path):
    scipy.io.savemat("a.mat", {"x": np.uint8(KERNEL)})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[144] = 6  # The class of the first variable: double, for uint8.
    (tmp_path / "a.mat").write_bytes(content)
    assert_reads("a.mat", KERNEL)


def test_matlab_variables_are_named_for_images_masks_and_kernels():
    known = IMAGE[..., 0] > 0.3
    cells = np.empty(2, object)
    cells[:] = [np.eye(2), KERNEL]
    variables = {"y": IMAGE, "m": scipy.sparse.csc_array(known), "k": cells, "s": {"psf": KERNEL}}
    scipy.io.savemat("a.mat", variables)
    assert np.array_equal(read_mask("a.mat:m")[0], known)
    for name in ("a.mat:k{2}", "a.mat:s.psf"):
        np.testing.assert_allclose(rl.blur_kernel(name), KERNEL / 10, rtol=1e-6)
    for name in ("a.mat", "a.mat:x"):
        with pytest.raises(ValueError, match=r"y \(12 × 14 × 3\), m .* as in a\.mat:y"):
            rl.read_image(name)
    options = {"tol": 0, "max_iter": 3}
    (made,) = rl.decompose_files("a.mat:y", "out", mask="a.mat:m", blur="a.mat:k{2}", **options)
    operator = rl.Compose(rl.Blur(rl.blur_kernel("a.mat:k{2}")), rl.Mask(known))
    expected = rl.decompose(np.float32(IMAGE), operator, channel_axis=-1, **options)
    assert made.outputs["cartoon"].name == "a.y.cartoon.tif"
    assert_reads(made.outputs["cartoon"], expected.cartoon, 1e-4)


def test_a_matrix_inside_a_struct_is_read_only_by_its_name():
    records = np.array([(np.eye(2),), (KERNEL,)], [("psf", object)])
    scipy.io.savemat("a.mat", {"s": records})
    assert_reads("a.mat:s(2).psf", KERNEL)
    causes = {"": "name one", ":s": "no array", ":s(3).psf": "holds no s", ":s(1).x": "holds no s"}
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            rl.read_image(f"a.mat{name}")


def test_a_matlab_stack_has_its_pages_behind():
    stack = GENERATOR.random((5, 6, 1, 4))
    scipy.io.savemat("a.mat", {"x": stack})
    np.testing.assert_allclose(rl.read_image("a.mat", page=2)[0], stack[:, :, 0, 2], rtol=1e-6)
    with pytest.raises(ValueError, match="120 pixels"):
        rl.read_image("a.mat", max_pixels=100)
    scipy.io.savemat("a.mat", {"x": 1j * stack})
    with pytest.raises(ValueError, match="complex"):
        rl.read_image("a.mat")


def test_a_folder_gives_only_the_matlab_files_that_need_no_choice():
    scipy.io.savemat("a.mat", {"x": IMAGE})
    scipy.io.savemat("b.mat", {"x": IMAGE, "y": IMAGE})
    with pytest.warns(UserWarning, match=r"b\.mat: no single matrix"):
        assert [path.name for path in find_images(".")] == ["a.mat"]


@pytest.mark.parametrize("bits", [8, 10, 12])
@pytest.mark.parametrize("channels", [1, 3])
def test_avif_keeps_its_depth(tmp_path, bits, channels):
    white = 2**bits - 1
    samples = np.rint(white * RAMP[..., :channels]).astype(np.min_scalar_type(white)).squeeze()
    content = imagecodecs.avif_encode(samples, level=100, bitspersample=bits, speed=10)
    (tmp_path / "a").write_bytes(content)
    assert_reads("a", samples / white, 1.1 / white)


@pytest.mark.parametrize("form", ["jp2", "j2k"])
@pytest.mark.parametrize(("bits", "channels"), [(8, 3), (12, 1), (16, 3), (15, 5)])
def test_jpeg_2000_keeps_its_depth_and_bands(tmp_path, form, bits, channels):
    white = 2**bits - 1
    samples = GENERATOR.integers(white, size=(33, 35, channels), dtype=np.min_scalar_type(white))
    options = {"bitspersample": bits, "codecformat": form, "reversible": True, "planar": False}
    (tmp_path / "a").write_bytes(imagecodecs.jpeg2k_encode(samples, **options))
    assert_reads("a", samples / white)


@pytest.mark.parametrize("name", ["a.avif", "a.jp2"])
def test_their_alpha_is_set_aside_and_their_damage_named(tmp_path, name):
    Image.new("RGBA", (40, 32), (200, 100, 50, 51)).save(name)
    (page,) = open_pages(name)
    assert len(page.pixels) == 3 and float(page.alpha.mean()) == pytest.approx(0.2, abs=0.01)
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[:-20])
    with pytest.raises(ValueError, match=f"{name}: cannot read"):
        open_pages(name)


def test_a_satellite_tile_becomes_a_geotiff_of_the_same_counts():
    grid = {"crs": "EPSG:32633", "transform": Affine(10, 0, 5e5, 0, -10, 4e6)}
    size = {"width": 40, "height": 36, "count": 4, "dtype": "uint16"}
    options = {"nbits": 15, "reversible": True, "quality": 100}
    with rasterio.open("a.jp2", "w", driver="JP2OpenJPEG", **grid, **size, **options) as raster:
        raster.write(np.full((4, 36, 40), 1242, "uint16"))
    (made,) = rl.decompose_files("a.jp2", "out")
    with rasterio.open(made.outputs["restored"]) as raster:
        assert (raster.crs, raster.transform, raster.count) == (*grid.values(), 4)
        assert (raster.read() == 1242).all()


@pytest.mark.parametrize(
    ("shape", "pages", "page"),
    [
        ((20, 24, 5), 1, (5, 20, 24)),
        ((5, 20, 24), 1, (5, 20, 24)),
        ((20, 20, 31), 1, (31, 20, 20)),
        ((100, 20, 24), 100, (1, 20, 24)),
        ((30, 20, 20), 30, (1, 20, 20)),
        ((2, 5, 20, 24), 10, (1, 20, 24)),
        ((2, 2, 3, 20, 24), 4, (3, 20, 24)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_sides_of_an_array_are_told_from_its_shape(shape, pages, page):
    np.save("a.npy", np.zeros(shape))
    assert [each.pixels.shape for each in open_pages("a.npy")] == pages * [page]


def test_a_shape_with_two_readings_is_refused_with_both():
    np.save("a.npy", np.zeros((51, 22, 20)))
    with pytest.raises(ValueError, match=r"51 pages of 20 × 22 pixels, or 20 bands of 22 × 51"):
        open_pages("a.npy")


@pytest.mark.parametrize("dtype", ["float32", "uint8"])
@pytest.mark.parametrize("channels", [2, 4])
def test_every_channel_of_an_array_is_data(dtype, channels):
    white = 255 if dtype == "uint8" else 1
    array = (white * GENERATOR.random((16, 16, channels))).astype(dtype)
    array[:8, :, -1] = 0
    np.save("a.npy", array)
    assert_reads("a.npy", array / white)
    options = {"tol": 0, "max_iter": 3}
    (made,) = rl.decompose_files("a.npy", "out", float=True, **options)
    expected = rl.decompose(np.float32(array / white), channel_axis=-1, **options)
    np.testing.assert_allclose(np.load(made.outputs["cartoon"]), expected.cartoon, atol=1e-5)


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "a.ome.tif", "a.mat"])
def test_levels_far_from_zero_are_all_kept(name):
    shades = GENERATOR.integers(214, size=(16, 20)) / 100
    saves = {"npy": np.save, "tif": tifffile.imwrite}
    saves.get(name[-3:], lambda name, x: scipy.io.savemat(name, {"x": x}))(name, 1e7 + shades)
    image = rl.read_image(name)
    assert np.array_equal(image[0], 1e7 + shades)
    rl.write_image("copy.tif", image)
    assert np.array_equal(tifffile.imread("copy.tif"), 1e7 + shades)
    options = {"tol": 0, "max_iter": 5}
    (made,) = rl.decompose_files(name, "out", **options)
    load = np.load if name == "a.npy" else tifffile.imread
    expected = rl.decompose(shades, **options)
    np.testing.assert_allclose(load(made.outputs["restored"]) - 1e7, expected.restored, atol=1e-5)


def test_a_stack_with_one_page_far_from_zero_is_written_in_one_type():
    np.save("a.npy", np.stack([IMAGE, 1e7 + IMAGE]))
    options = {"noise": 0.01, "tol": 0, "max_iter": 5}
    (made,) = rl.decompose_files("a.npy", "out", **options)
    near, far = np.load(made.outputs["restored"])
    assert near.std() > 0.1 and abs(far - 1e7 - near).max() < 1e-3


@pytest.mark.parametrize("name", ["a.tif", "a.npy"])
@pytest.mark.parametrize("bands", [2, 4, 7])
def test_bands_are_written_and_read_back(name, bands):
    rl.write_image(name, image := torch.rand(bands, 20, 24))
    assert torch.equal(rl.read_image(name), image)
    with pytest.raises(ValueError, match=f"{bands} bands"):
        rl.read_image(name, grey=True)


def test_a_fourth_sample_is_a_band_unless_it_is_padding():
    samples = np.uint8(255 * GENERATOR.random((8, 9, 4)))
    tifffile.imwrite("a.tif", samples, photometric="rgb", extrasamples=["unspecified"])
    assert_reads("a.tif", samples / 255)
    samples[..., 3] = 255
    tifffile.imwrite("a.tif", samples, photometric="rgb", extrasamples=["unspecified"])
    assert_reads("a.tif", samples[..., :3] / 255)


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (bytes(128) + b"DICM", "DICOM"),
        (b"II*\0".ljust(128, b"\0") + b"DICM", "DICOM"),
        (b"SIMPLE  =                    T", "FITS"),
        (b"\0\0\0\x18ftypheic\0\0\0\0mif1heic", "HEIC"),
        (b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF", "MATLAB 7.3"),
        (b"%PDF-1.7", "PDF"),
    ],
)
def test_a_format_that_is_not_read_is_named_with_its_remedy(tmp_path, start, name):
    (tmp_path / "a").write_bytes(start + bytes(200))
    for read in (rl.read_image, rl.blur_kernel):
        with pytest.raises(ValueError, match=rf"^a: the {name} format is not read; \w+"):
            read("a")
    if not start.startswith(b"II"):
        with pytest.warns(UserWarning, match=f"skipped a: the {name} format"):
            assert find_images(".") == []
