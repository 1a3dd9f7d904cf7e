import json

import numpy as np
import pytest
import tifffile
import torch

import rlrp_torch as rl
from rlrp_torch.cli import main
from rlrp_torch.files.volumes import layout_of

STACK = np.random.default_rng(0).random((2, 5, 2, 16, 16), np.float32)  # T, Z, C, Y, X
VOLUME = STACK[0, :, 0]


def run(path, *flags):
    assert main(["decompose", str(path), "-o", str(path.parent / "out"), "--volume", *flags]) == 0
    report = json.loads((path.parent / "out" / f"{path.stem}.report.json").read_text())
    restored = path.parent / "out" / report["outputs"]["restored"]
    return (np.load if path.suffix == ".npy" else tifffile.imread)(restored), report


def expected(volume, *operator, **options):
    return rl.decompose(volume[None, None], *operator, **options).restored[0, 0]


def test_each_channel_and_time_of_a_hyperstack_is_a_volume_with_the_files_spacing(tmp_path):
    metadata = {"axes": "TZCYX", "spacing": 0.6, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, resolution=(5, 5), metadata=metadata)
    restored, report = run(tmp_path / "a.tif")
    assert report["pages"][0]["spacing"] == pytest.approx([3, 1, 1])
    for time, channel in ((0, 1), (1, 0)):
        alone = expected(STACK[time, :, channel], spacing=(3, 1, 1))
        np.testing.assert_allclose(restored[time, :, channel], alone, atol=1e-4)


@pytest.mark.parametrize("slices", [5, 20])  # A few are read as bands, and many as pages.
def test_an_array_is_a_volume_and_takes_a_spacing(tmp_path, slices):
    volume = STACK.reshape(-1, 16, 16)[:slices]
    np.save(tmp_path / "a.npy", volume)
    restored, _ = run(tmp_path / "a.npy", "--spacing", "4", "2", "2", "--bounds", "0.3", "inf")
    alone = expected(volume, spacing=(2, 1, 1), bounds=(0.3, None))
    np.testing.assert_allclose(restored, alone, atol=1e-4)
    assert run(tmp_path / "a.npy", "--spacing", "2", "1", "1", "--bounds", "0.3", "inf")[1][
        "finished"
    ]


def test_the_pages_of_a_kernel_are_its_slices(tmp_path):
    bell = np.float32([1, 3, 1])
    kernel = np.einsum("d,h,w->dhw", np.float32([1, 2, 3, 2, 1]), bell, bell)
    for name, pages in (("a", VOLUME), ("psf", kernel)):
        tifffile.imwrite(tmp_path / f"{name}.tif", pages, photometric="minisblack")
    restored, _ = run(tmp_path / "a.tif", "--blur", str(tmp_path / "psf.tif"))
    alone = expected(VOLUME, rl.Blur(torch.from_numpy(kernel / kernel.sum())))
    np.testing.assert_allclose(restored, alone, atol=1e-3)


def test_the_network_takes_the_volume_too(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", VOLUME)
    restored, _ = run(tmp_path / "a.tif", "--model", "pretrained", "--spacing", "2", "1", "1")
    alone = rl.pretrained()(torch.from_numpy(VOLUME)[None, None], spacing=(2, 1, 1)).restored
    np.testing.assert_allclose(restored, alone[0, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "spacing"),
    [
        ({"imagej": True, "resolution": (4, 2), "metadata": {"unit": "um"}}, (1, 0.5, 0.25)),
        (
            {"imagej": True, "metadata": {"unit": "nm", "zunit": "um", "spacing": 2}},
            (2, 1e-3, 1e-3),
        ),
        ({"imagej": True, "resolution": (4, 4), "metadata": {}}, None),
        (
            {
                "ome": True,
                "metadata": {
                    **{"PhysicalSizeX": 100, "PhysicalSizeXUnit": "nm"},
                    **{"PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.5},
                },
            },
            (0.5, 0.1, 0.1),
        ),
    ],
)
def test_calibrations(tmp_path, options, spacing):
    options = options | {"metadata": options["metadata"] | {"axes": "ZYX"}}
    tifffile.imwrite(tmp_path / "a.tif", VOLUME, **options)
    assert layout_of(tmp_path / "a.tif", 5) == (1, 5, 1, spacing and pytest.approx(spacing))


def test_what_is_no_volume_is_refused(tmp_path, capsys):
    rl.write_image(tmp_path / "photo.png", torch.rand(3, 16, 16))
    with tifffile.TiffWriter(tmp_path / "two.tif", ome=True) as tiff:
        for _ in range(2):
            tiff.write(VOLUME, metadata={"axes": "ZYX"})
    outcomes = rl.decompose_files([tmp_path], tmp_path / "out", volume=True, quiet=True)
    assert "one page" in str(outcomes[0].error) and "several images" in str(outcomes[1].error)
    with pytest.raises(ValueError, match="goes with --volume"):
        rl.decompose_files([tmp_path], tmp_path / "out", spacing=(2, 1, 1))
