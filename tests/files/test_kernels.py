import numpy as np
import pytest
import torch
from PIL import Image

from rlrp_torch.files.kernels import parse_kernel, read_kernel

KERNEL = torch.tensor([[1.0, 2, 0], [4, 0.5, 2.5]]) / 10


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    "text",
    [
        "1,2,0\n4,0.5,2.5\n",
        "1;2;0\r\n4;0.5;2.5\r\n",
        "sep=;\r\n1;2;0\r\n4;0,5;2,5\r\n;;\r\n",
        "1\t2\t0\r4\t0,5\t2,5",
        "# measured\n\n 1  2 0\n4 5e-1 2.5  # last\n",
        '"1","2","0"\n"4","0.5","2.5"',
        "[1 2 0; 4 .5 2.5];",
        "[1, 2, 0;\n 4, .5, 2.5]",
        "1,2,0;4,0.5,2.5",
        "[[1, 2, 0], [4, 0.5, 2.5]]",
        "1/10 2/10 0\n4/10 1/20 1/4",
    ],
)
def test_a_kernel_is_the_same_however_it_was_typed(tmp_path, text, encoding):
    path = tmp_path / "kernel.txt"
    path.write_bytes(text.encode(encoding))
    torch.testing.assert_close(read_kernel(path), KERNEL)


@pytest.mark.parametrize("text", ["1,2,1", "1;2;1", "1 2 1", "0,25 0,5 0,25", "0,5;1;0,5"])
def test_one_line_of_numbers_is_a_row(text):
    assert parse_kernel(text).tolist() == [[0.25, 0.5, 0.25]]


def test_kernels_come_from_arrays_and_images(tmp_path):
    np.save(tmp_path / "k.npy", KERNEL.double().numpy())
    Image.fromarray((KERNEL * 200).round().byte().numpy()).save(tmp_path / "k.png")
    torch.testing.assert_close(read_kernel(tmp_path / "k.npy"), KERNEL)
    torch.testing.assert_close(read_kernel(tmp_path / "k.png"), KERNEL)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("1 2\n3", "line 2: a row of 1"),
        ("1 2\n3 x", "line 2: 'x' is not a number"),
        ("1,,2\n1,,2", "line 1: a number is missing"),
        (",1,2\n1,2,", "line 1: a number is missing"),
        ("#N/A,2\n1,2", "'#N/A' is not a number"),
        ("(1),2\n1,2", "is not a number"),
        ("1 -1", "positive, finite sum"),
        ("1 nan", "positive, finite sum"),
        ("1,2;3,4", "decimal commas or separators"),
    ],
)
def test_a_bad_kernel_names_its_fault(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_kernel(text)


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2\n.1,.2,.1\n.1,.2,.1\n0,.1,.1\n",
        "Title,,\n0.0,1.0,2.0\n.1,.2,.1\n.1,.2,.1\n0,.1,.1\n",
        ",0,1,2\n0,1,2,1\n1,1,2,1\n2,0,1,1\n",
        "0,.1,.2,.1\n1,.1,.2,.1\n2,0,.1,.1\n",
        '"","V1","V2","V3"\n"1",1,2,1\n"2",1,2,1\n"3",0,1,1\n',
        "Measured on 3 May;;\n\nk1;k2;k3\n1;2;1\n1;2;1\n0;1;1\n",
        "1,2,1,\n1,2,1,\n0,1,1,\n",
    ],
)
def test_the_labels_of_a_saved_table_are_no_weights(tmp_path, text):
    (tmp_path / "k.csv").write_text(text)
    expected = torch.tensor([[1, 2, 1], [1, 2, 1], [0, 1, 1]]) / 10
    torch.testing.assert_close(read_kernel(tmp_path / "k.csv"), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,1,2\n1,2,1\n2,4,2\n1,2,1", "line 1: the first line counts from 0"),
        ("1,2,\n2,4,\n1,2,", "last column is empty"),
        ("1\t2\t\n2\t4\t\n1\t2\t\n", "last column is empty"),
        ("l,2,1\n2,4,2\n1,2,1", "'l' is not a number"),
        ("NA,NA\n1,2", "'NA' is not a number"),
    ],
)
def test_a_table_that_could_mean_two_kernels_is_refused(tmp_path, text, cause):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_kernel(tmp_path / "k.csv")


@pytest.mark.parametrize("text", ["0 1 2\n1 2 3\n2 3 4", "1 2;\n3 4;\n5 6;", "0 1\n.5 .5"])
def test_weights_that_happen_to_count_are_kept(tmp_path, text):
    (tmp_path / "k.mat").write_text(text)
    assert torch.equal(read_kernel(tmp_path / "k.mat"), parse_kernel(text))
