import pytest

from rlrp_torch.files.text import read_text

WESTERN = [
    "1",
    ".56",
    "1 2\n",
    "0,5;0,5\n",
    "a: ä\n",
    "# ½\n1 1\n",
    "1\xa02\n",
    "[São_Paulo, año]\n",
]
WESTERN += ["output: C:\\José\\Données\n", "# “5 µm” – 3°\n", "x: ÆØÅ æøå\n"]
OTHER = ["−1\t2\n", "# σ = 1, −0.5\n1 2 1\n", "output: 結果\n", "output: данные\n"]
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_short_files_read_as_they_were_typed(tmp_path, encoding):
    path = tmp_path / "short.txt"
    for text in WESTERN + OTHER * (encoding in UNICODE):
        path.write_text(text, encoding, newline="\r\n")
        assert read_text(path) == text


def test_bytes_of_no_encoding_are_refused(tmp_path):
    (tmp_path / "a.txt").write_bytes(b"\x81\x8d\xff")
    with pytest.raises(ValueError, match=r"a\.txt is not text"):
        read_text(tmp_path / "a.txt")
