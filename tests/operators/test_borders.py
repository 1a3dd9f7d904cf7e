import pytest
import torch
from scipy import ndimage

import rlrp_torch as rl
from rlrp_torch.cli import main
from rlrp_torch.operators.borders import with_boundary
from rlrp_torch.simulation.samples import SAMPLES, sample_image


def blurred(name, kernel, mode):
    image = sample_image(name).mean(0)[100:196, 100:228]
    image = torch.from_numpy(ndimage.convolve(image, kernel, mode=mode))
    return (image + 0.02 * torch.randn_like(image))[None, None]


@pytest.mark.parametrize("blur", ["mean:4", "gaussian:2", "motion:11:0", "0 0 0; 0 1 1; 0 1 2"])
@pytest.mark.parametrize("keep", [1, 0.5])
def test_zeros_beyond_the_frame_are_told_from_a_mirror(blur, keep):
    kernel, mask = rl.blur_kernel(blur), rl.Mask(torch.rand(96, 128) < keep)
    for name in SAMPLES:
        dark, mirrored = (mask.A(blurred(name, kernel, mode)) for mode in ("constant", "reflect"))
        for image, stated, expected in [
            (dark, "auto", "free"),
            (torch.cat([mirrored, dark, mirrored]), "auto", "free"),
            (mirrored, "auto", "reflect"),
            (dark, "reflect", "reflect"),
        ]:
            operator = rl.Compose(rl.Blur(kernel, boundary=stated), mask)
            assert with_boundary(operator, image).stages[0].boundary == expected
            assert operator.stages[0].boundary == stated


@pytest.mark.parametrize(
    "wrapped", [lambda method: method, lambda method: rl.Tiled(method, size=64)]
)
@pytest.mark.parametrize(("mode", "boundary"), [("constant", "free"), ("reflect", "reflect")])
def test_a_method_solves_with_the_boundary_that_the_image_shows(wrapped, mode, boundary):
    kernel, method = rl.blur_kernel("mean:5"), wrapped(rl.Automatic(tol=0, max_iter=3))
    image = blurred("camera", kernel, mode)
    expected = method(image, rl.Blur(kernel, boundary=boundary))
    assert torch.equal(method(image, rl.Blur(kernel)).restored, expected.restored)


def test_so_does_the_command(tmp_path):
    kernel, out = rl.blur_kernel("mean:5"), tmp_path / "out"
    dark = blurred("camera", kernel, "constant")[0]
    rl.write_image(tmp_path / "a.tif", dark)
    flags = ["--blur", "mean:5", "--max-iter", "3", "--tol", "0"]
    assert main(["decompose", str(tmp_path), "-o", str(out), *flags]) == 0
    expected = rl.decompose(dark, rl.Blur(kernel, boundary="free"), max_iter=3, tol=0)
    torch.testing.assert_close(rl.read_image(out / "a.restored.tif"), expected.restored)


def test_an_error_about_the_canvas_says_where_it_came_from():
    kernel = rl.blur_kernel("mean:5")
    solver = rl.PDHG(torch.full((9, 12), 0.05), 0.4, 0.1, tol=0, max_iter=1)
    with pytest.raises(ValueError, match='boundary="reflect"'):
        solver(blurred("camera", kernel, "constant"), rl.Blur(kernel))


def test_a_map_of_the_frame_serves_an_image_that_is_given_a_free_boundary():
    kernel = rl.blur_kernel("mean:5")
    image, brief = blurred("camera", kernel, "constant"), {"tol": 0, "max_iter": 3}
    mapped, even = (rl.ADMM(tau, 0.8, 0.1, **brief) for tau in (torch.full((96, 128), 0.02), 0.02))
    torch.testing.assert_close(*(each(image, rl.Blur(kernel)).cartoon for each in (mapped, even)))
    assert mapped.tau.shape == (96, 128)


def test_a_layer_settles_the_boundary_as_a_method_does():
    kernel = rl.blur_kernel("mean:5")
    state = rl.ADMMLayer().start(blurred("camera", kernel, "constant"), rl.Blur(kernel))
    assert state.operator.boundary == "free"
