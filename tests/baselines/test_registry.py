import pytest

from rlrp_torch import baselines


def test_the_papers_seven_come_first():
    assert baselines.names()[:7] == ["CLRP", "NYZ", "HKZ", "OMY", "PWH", "LWC", "GAT"]


def test_case_is_ignored_and_options_arrive():
    assert baselines.get("clrp", tau=0.3).settings["tau"] == 0.3


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"'CRLP'.*CLRP, NYZ"):
        baselines.get("CRLP")


@pytest.mark.parametrize("name", baselines.names())
def test_an_unknown_option_is_named_at_once(name):
    with pytest.raises(TypeError, match="smothing"):
        baselines.get(name, smothing=2)


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("NYZ", "p", 3),
        ("NYZ", "stop", "gap"),
        ("OMY", "bounds", (1, 0)),
        ("HKZ", "patch", 0),
        ("median", "size", 4),
        ("GAT", "steps", 2.5),
        ("CLRP", "boundary", "zero"),
    ],
)
def test_a_bad_value_names_its_option(name, option, value):
    with pytest.raises(ValueError, match=option):
        baselines.get(name, **{option: value})


def test_without_its_package_bm3d_is_not_listed_and_says_what_to_install(monkeypatch):
    monkeypatch.setattr("rlrp_torch.baselines.bm3d.find_spec", lambda name: None)
    assert not [name for name in baselines.names() if "BM3D" in name]
    with pytest.raises(ValueError, match="pip install bm3d"):
        baselines.get("robust-BM3D")
