from pathlib import Path

import pytest

from rlrp_torch.files.partners import Partners


def test_the_same_suffix_wins_and_another_serves_if_it_is_alone(tmp_path):
    (tmp_path / "deep").mkdir()
    for name in ("a.png", "a.tif", "b.1.tif", "deep/a.png"):
        (tmp_path / name).touch()
    partners = Partners(tmp_path, "cartoon")
    assert partners.of(Path("x/a.tif")) == tmp_path / "a.tif"
    assert partners.of(Path("x/b.1.jpg")) == tmp_path / "b.1.tif"
    assert partners.of(Path("x/deep/a.png"), Path("deep/a.png")) == tmp_path / "deep/a.png"
    with pytest.raises(ValueError, match=r"a\.jpg needs one cartoon .* has 2"):
        partners.of(Path("a.jpg"))
    with pytest.raises(ValueError, match=r"b\.2\.tif needs one cartoon .* has none"):
        partners.of(Path("b.2.tif"))


def partners_among(folder, offered, asking):
    for name in offered.split():
        (folder / name).touch()
    names = list(map(Path, asking.split()))
    partners = Partners(folder, "cartoon", names)
    return " ".join(partners.of(name).name for name in names)


@pytest.mark.parametrize(
    ("asking", "offered"),
    [
        ("a_GT.png", "a_NOISY.png"),
        ("b_GT.png a_GT.png", "b_NOISY.tif a_NOISY.png"),
        ("0001_GT_SRGB_010.PNG 0001_GT_SRGB_011.PNG", "0001_N_SRGB_010.PNG 0001_N_SRGB_011.PNG"),
        ("gt2.png gt10.png", "noisy2.png noisy10.png"),
        ("im1.png im25.png", "im1_sigma25.png im25_sigma25.png"),
    ],
)
def test_names_match_without_the_labels_of_their_sides(tmp_path, asking, offered):
    with pytest.warns(UserWarning, match="no names agree"):
        assert partners_among(tmp_path, offered, asking) == offered


@pytest.mark.filterwarnings("ignore:no names agree")
@pytest.mark.parametrize(
    ("asking", "offered"),
    [
        ("cat.png", "dog.png"),
        ("a_GT.png b_GT.png", "a_NOISY.png c_NOISY.png"),
        ("a_GT.png", "a_low.png a_high.png"),
        ("a_GT.png", "a_NOISY.png a_NOISY.tif a-NOISY.png"),
        ("1.png 2.png", "3.png 4.png"),
    ],
)
def test_no_match_is_guessed(tmp_path, asking, offered):
    with pytest.raises(ValueError, match="needs one cartoon"):
        partners_among(tmp_path, offered, asking)
