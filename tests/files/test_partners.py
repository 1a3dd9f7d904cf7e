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
