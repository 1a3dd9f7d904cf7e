import numpy as np
import torch
from PIL import Image

from rlrp_torch.figures import decomposition_row, panels, save_figure, texture_view


def test_a_panel_is_drawn_pixel_for_pixel_and_its_title_is_plain_text(tmp_path):
    levels = torch.randint(200, (3, 261, 301), generator=torch.Generator().manual_seed(0))
    rows = [{r"a $\broken{$ name": levels / 255, "tiny": torch.ones(1, 2)}, {"grey": levels[0]}]
    save_figure(panels(rows, labels=["one", "two"]), tmp_path / "figure.png")
    drawn = np.asarray(Image.open(tmp_path / "figure.png").convert("RGB"))
    assert np.array_equal(drawn[34 : 34 + 261, 34 : 34 + 301], levels.permute(1, 2, 0))


def test_a_texture_is_shown_about_mid_grey():
    assert texture_view(torch.tensor([-0.25, 0, 0.125])).tolist() == [0, 0.5, 0.75]
    assert texture_view(torch.zeros(2)).tolist() == [0.5, 0.5]


def test_faint_data_on_a_large_offset_is_stretched_past_its_hot_pixels_and_voids():
    cartoon = (30_000 + torch.linspace(0, 200, 64).expand(5, 64, 64)) / 65535
    cartoon[:, 0, 0], cartoon[:, 9, 9] = 1, torch.nan
    shown = decomposition_row(cartoon, cartoon, 0 * cartoon)["restored"]
    torch.testing.assert_close(shown[:, 5], torch.linspace(0, 1, 64)[None], atol=1e-3, rtol=0)


def test_scattered_voids_do_not_blank_a_reduced_panel():
    image = torch.full((1, 8, 2048), 0.5)
    image[..., ::2] = image[..., :100] = torch.nan
    shown = decomposition_row(image, image, 0 * image)["restored"]
    assert shown[..., :50].isnan().all() and (shown[..., 50:] == 0.5).all()
