import pytest

from rlrp_torch.files.text import read_text, read_yaml


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_yaml_reads_as_people_save_it(tmp_path, encoding):
    path = tmp_path / "config.yaml"
    path.write_bytes("name: café\r\nrates: [1e-3, 2.5E4, 3, '1e-3']\r\n".encode(encoding))
    assert read_yaml(path) == {"name": "café", "rates": [0.001, 25000.0, 3, "1e-3"]}
    assert read_text(path).startswith("name: café\nrates")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"a: 1\nb: caf\xe9\n", "line 2: not Unicode"),
        (b"a: 1\nb: 2\na: 3\n", "line 3: .*'a' is given twice"),
        (b"a: 1\n\tb: 2\n", "line 2: not valid YAML"),
        (b"a: !!python/name:print\n", "line 1: not valid YAML"),
    ],
)
def test_bad_yaml_names_the_line(tmp_path, content, cause):
    path = tmp_path / "config.yaml"
    path.write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read_yaml(path)


def test_spaces_pasted_from_a_web_page_are_spaces_except_inside_a_name(tmp_path):
    text = "data:\n~~size:~3~# note\n~~files:\n~ -~[a~b.png,~c.png]~\n".replace("~", "\xa0")
    (tmp_path / "a.yaml").write_text(text, "utf-8")
    expected = {"data": {"size": 3, "files": [["a\xa0b.png", "c.png"]]}}
    assert read_yaml(tmp_path / "a.yaml") == expected
