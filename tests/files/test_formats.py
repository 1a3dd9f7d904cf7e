"""Files written by other encoders, or byte by byte, read as the picture that a viewer shows."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps

from rlrp_torch.files.images import open_pages, read_image

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def random_samples(bits=8, channels=3, size=(18, 21)):
    dtype = np.uint8 if bits <= 8 else np.uint16
    return np.random.default_rng(bits).integers(2**bits, size=(*size, channels)).astype(dtype)


def assert_shows(pixels, expected, tolerance=1e-6):
    assert pixels.dtype == torch.float32
    expected = np.atleast_3d(expected).astype(float)
    assert pixels.permute(1, 2, 0).shape == expected.shape
    np.testing.assert_allclose(pixels.permute(1, 2, 0), expected, atol=tolerance, rtol=0)


def packed_rows(samples, bits):
    digits = (samples[..., None] >> np.arange(bits)[::-1]) & 1
    return np.packbits(digits.reshape(len(samples), -1).astype(bool), axis=1)


def write_png(path, samples, bits, *, size=None, extra=()):
    height, width = size or samples.shape[:2]
    kind = {1: 0, 2: 4, 3: 2, 4: 6}[samples.shape[2]]
    rows = np.pad(packed_rows(samples, bits), ((0, 0), (1, 0)))
    header = (b"IHDR", struct.pack(">IIBBBBB", width, height, bits, kind, 0, 0, 0))
    chunks = [header, *extra, (b"IDAT", zlib.compress(rows.tobytes())), (b"IEND", b"")]
    body = [len(b).to_bytes(4) + k + b + zlib.crc32(k + b).to_bytes(4) for k, b in chunks]
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(body))


@pytest.fixture
def path(tmp_path):
    """A name with the wrong suffix, because files are read by their content."""
    return tmp_path / "façade 1.JPG"


@pytest.mark.parametrize(
    ("bits", "channels"), [(1, 1), (2, 1), (4, 1), *((b, c) for b in (8, 16) for c in (1, 2, 3, 4))]
)
def test_png_of_every_depth(path, bits, channels):
    samples = random_samples(bits, channels)
    write_png(path, samples, bits)
    (page,) = open_pages(path)
    assert len(page.pixels) == (3 if channels >= 3 else 1)
    planes = page.pixels if channels % 2 else torch.cat([page.pixels, page.alpha])
    assert_shows(planes, samples / (2**bits - 1))
    assert page.bits == max(bits, 8)


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
def test_a_transparent_shade_becomes_alpha(path, bits):
    samples = random_samples(bits, 1)
    shade = int(samples.max())
    write_png(path, samples, bits, extra=[(b"tRNS", shade.to_bytes(2))])
    assert_shows(open_pages(path)[0].alpha, samples != shade)


@pytest.mark.parametrize("bits", [1, 2, 4, 10, 12, 14])
@pytest.mark.parametrize("white_is_zero", [False, True])
def test_tiff_is_scaled_by_its_real_depth(path, bits, white_is_zero):
    samples = random_samples(bits, 1, size=(5, 8))
    photometric = "miniswhite" if white_is_zero else "minisblack"
    tifffile.imwrite(path, packed_rows(samples, bits), photometric=photometric, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["BitsPerSample"].overwrite(bits)
        tiff.pages[0].tags["ImageWidth"].overwrite(8)
    level = samples / (2**bits - 1)
    assert_shows(read_image(path), 1 - level if white_is_zero else level)


@pytest.mark.parametrize(
    "options",
    [
        {"planarconfig": "separate"},
        {"tile": (16, 16)},
        {"compression": "lzw", "predictor": True},
        {"compression": "packbits"},
        {"byteorder": ">", "bigtiff": True},
    ],
)
def test_tiff_layouts_keep_all_16_bits(path, options):
    samples = random_samples(16)
    stored = samples.transpose(2, 0, 1) if "planarconfig" in options else samples
    tifffile.imwrite(path, stored, photometric="rgb", **options)
    assert_shows(read_image(path), samples / 65535)


@pytest.mark.parametrize("name", ["PNG", "TIFF", "GIF", "BMP"])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_palette_gives_its_colours(path, name, channels):
    indices, colours = random_samples(4, 1)[..., 0], random_samples(8, channels)[0, :16]
    image = Image.fromarray(indices)
    image.putpalette(np.broadcast_to(colours, (16, 3)).tobytes())
    image.save(path, name)
    assert_shows(read_image(path), colours[indices] / 255)


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        ("JPEG", "RGB", {}),
        ("JPEG", "CMYK", {}),
        ("TIFF", "CMYK", {}),
        ("TIFF", "LAB", {}),
        ("TIFF", "YCbCr", {"compression": "tiff_lzw"}),
        ("TIFF", "YCbCr", {"compression": "jpeg"}),
        ("TIFF", "RGB", {"compression": "jpeg"}),
        ("WEBP", "RGB", {}),
        ("BMP", "RGB", {}),
        ("PPM", "RGB", {}),
    ],
)
def test_colour_spaces_become_rgb(path, name, mode, options):
    ramp = np.linspace([30, 200, 90], [220, 120, 60], 64).astype(np.uint8)
    samples = np.tile(ramp, (16, 1, 1))
    Image.fromarray(samples).convert(mode).save(path, name, **options)
    assert_shows(read_image(path), samples / 255, tolerance=0.04)


def test_planes_of_ycbcr_that_are_compressed_apart_become_rgb(path):
    samples = np.tile(np.linspace([30, 200, 90], [220, 120, 60], 64).astype(np.uint8), (16, 1, 1))
    planes = np.asarray(Image.fromarray(samples).convert("YCbCr")).transpose(2, 0, 1)
    layout = {"photometric": "ycbcr", "planarconfig": "separate", "subsampling": (1, 1)}
    strips = (imagecodecs.jpeg_encode(np.ascontiguousarray(plane), 95) for plane in planes)
    tifffile.imwrite(path, strips, shape=planes.shape, dtype="u1", compression="jpeg", **layout)
    assert_shows(read_image(path), samples / 255, tolerance=0.04)


@pytest.mark.parametrize("levels", [[102], [102, 204]])
def test_the_stand_in_of_an_animation_is_no_frame(path, levels):
    stand_in, *frames = (Image.new("L", (6, 5), level) for level in (7, *levels))
    stand_in.save(path, "PNG", save_all=True, append_images=frames, default_image=True)
    assert [round(255 * float(page.pixels.mean())) for page in open_pages(path)] == levels


def test_a_deep_jpeg_is_refused_for_what_it_is(path):
    path.write_bytes(imagecodecs.jpeg8_encode(random_samples(12, 1)[..., 0], bitspersample=12))
    with pytest.raises(ValueError, match="JPEG file: it has 12 bits, not 8; make a TIFF"):
        read_image(path)


def test_black_ink_darkens(path):
    tifffile.imwrite(path, np.uint16([[[0, 65535, 13107, 13107]]]), photometric="separated")
    assert_shows(read_image(path), [[[0.8, 0, 0.64]]], tolerance=1 / 65535)


def test_premultiplied_alpha_is_divided_out(path):
    samples = np.uint8([[[10, 20, 50, 50], [0, 0, 0, 0]]])
    tifffile.imwrite(path, samples, photometric="rgb", extrasamples=["assocalpha"])
    assert_shows(read_image(path, missing=0), [[[0.2, 0.4, 1], [0, 0, 0]]])


@pytest.mark.parametrize("magic", ["P2", "P3", "P5", "P6"])
@pytest.mark.parametrize("bits", [4, 12, 16])
def test_netpbm_is_scaled_by_its_own_maximum(path, magic, bits):
    samples = random_samples(bits, 3 if magic in ("P3", "P6") else 1)
    binary = samples.astype(samples.dtype.newbyteorder(">")).tobytes()
    body = " ".join(map(str, samples.flat)).encode() if magic < "P5" else binary
    path.write_bytes(f"{magic}\n21 18\n{2**bits - 1}\n".encode() + body)
    assert_shows(read_image(path), samples / (2**bits - 1))


def test_floats_are_kept_as_they_are(tmp_path):
    values = random_samples().astype(np.float32) - 100.5
    tifffile.imwrite(tmp_path / "a.tif", values, photometric="rgb")
    np.save(tmp_path / "last.npy", values.astype(np.float64))
    np.save(tmp_path / "first.npy", values.transpose(2, 0, 1))
    for name in ("a.tif", "last.npy", "first.npy"):
        assert_shows(read_image(tmp_path / name), values)


@pytest.mark.parametrize("name", ["JPEG", "PNG", "WEBP", "TIFF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_pictures_are_upright_and_keep_their_profile(path, name, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(random_samples()).save(path, name, exif=exif, icc_profile=PROFILE)
    (page,) = open_pages(path)
    with path.open("rb") as file:
        assert_shows(page.pixels, np.asarray(ImageOps.exif_transpose(Image.open(file))) / 255)
    assert page.profile == PROFILE


@pytest.mark.parametrize("name", ["TIFF", "GIF", "PNG", "WEBP"])
def test_the_first_page_is_never_passed_off_as_the_file(path, name):
    first, *rest = (Image.new("RGB", (6, 5), (level, 0, 0)) for level in (51, 102, 204))
    first.save(path, name, save_all=True, append_images=rest, lossless=True)
    with pytest.raises(ValueError, match="3 pages or frames"):
        read_image(path)
    reds = [float(read_image(path, page=page)[0].mean()) for page in range(3)]
    assert reds == pytest.approx([0.2, 0.4, 0.8])


def test_previews_are_not_pages(path):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(random_samples(size=(5, 6)), subfiletype=1)
        tiff.write(random_samples())
    assert read_image(path).shape == (3, 18, 21)
    photograph = Image.fromarray(random_samples())
    photograph.save(path, "MPO", save_all=True, append_images=[photograph.reduce(3)])
    assert read_image(path).shape == (3, 18, 21)


@pytest.mark.parametrize("name", ["PNG", "TIFF", "JPEG", "WEBP", "BMP", "GIF", "PPM", "stack"])
@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.9])
def test_a_truncated_file_is_named_in_one_line(path, name, share):
    image = Image.fromarray(random_samples())
    if name == "stack":
        image.save(path, "TIFF", save_all=True, append_images=[image], compression="tiff_lzw")
    else:
        image.save(path, name)
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=r"façade 1\.JPG: [^\n]+$"):
        open_pages(path)


def test_the_pixel_limit_is_checked_on_the_header(path):
    write_png(path, random_samples(), 8, size=(50_000, 50_000))
    with pytest.raises(ValueError, match=r"2,500,000,000 pixels .* --max-pixels"):
        read_image(path)


def test_an_image_above_pillows_own_limit_is_read(path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    Image.fromarray(random_samples()).save(path, "JPEG")
    assert read_image(path).shape == (3, 18, 21)


@pytest.mark.parametrize(
    ("array", "cause"),
    [(np.zeros(31), "its shape"), (np.zeros((8, 9), complex), "complex"), ([{}], "object")],
)
def test_an_array_that_is_no_image_is_refused(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=cause):
        read_image(tmp_path / "a.npy")
