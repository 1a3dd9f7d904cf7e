import numpy as np
import pytest
import torch
from PIL import Image

import rlrp_torch as rl
from rlrp_torch.files.kernels import MAX_KERNEL_TEXT, blur_kernel
from rlrp_torch.simulation.degradation import Degradation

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
        '"0,1","0,2",0\n"0,4","0,05","0,25"',
        '"1,2,0"\n"4,0.5,2.5"',
        "1,000\t2,000\t0,000\n4,000\t0,500\t2,500",
        "[\n  [\n    1,\n    2,\n    0\n  ],\n  [\n    4,\n    0.5,\n    2.5\n  ]\n]",
        "[[1.  2.\n  0. ]\n [4.  0.5\n  2.5]]",
    ],
)
def test_a_kernel_is_the_same_however_it_was_typed(tmp_path, text, encoding):
    path = tmp_path / "kernel.txt"
    path.write_bytes(text.encode(encoding))
    torch.testing.assert_close(blur_kernel(path), KERNEL)


@pytest.mark.parametrize(
    "text", ["1,2,1", "1;2;1", "1 2 1", "0,25 0,5 0,25", "0,5;1;0,5", '"0,1","0,2","0,1"']
)
def test_one_line_of_numbers_is_a_row(text):
    assert blur_kernel(text).tolist() == [[0.25, 0.5, 0.25]]


@pytest.mark.parametrize("text", ["[1; 2; 1]", "1\n2\n1", "0,5\n1\n0,5", "[[1], [2], [1]]"])
def test_a_column_stays_a_column(text):
    assert blur_kernel(text).tolist() == [[0.25], [0.5], [0.25]]


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("1,2\n3,4", [[1, 2], [3, 4]]),
        ("[[0,1],[0,2],[0,1]]", [[0, 1], [0, 2], [0, 1]]),
        ("1\t1.414\t2", [[1, 1.414, 2]]),
        ("0,125\t1,125\t2", [[0.125, 1.125, 2]]),
    ],
)
def test_a_far_fetched_second_reading_is_no_reason_to_refuse(text, weights):
    expected = torch.tensor(weights)
    torch.testing.assert_close(blur_kernel(text), expected / expected.sum())


def test_a_colour_file_gives_each_channel_its_kernel(tmp_path):
    kernels = torch.stack([torch.eye(5), torch.eye(5).flip(0) / 2, torch.ones(5, 5) / 4])
    rl.write_image(tmp_path / "k.png", kernels)
    expected = kernels / kernels.sum((1, 2), keepdim=True)
    torch.testing.assert_close(blur_kernel(tmp_path / "k.png"), expected)
    image = torch.rand(3, 16, 16)
    observed, _ = Degradation(None, blur=str(tmp_path / "k.png"))(image)
    torch.testing.assert_close(observed, rl.Blur(expected).A(image))


@pytest.mark.parametrize("tint", [(1, 1, 1), (0, 1, 0), (1, 0.6, 0)])
def test_a_grey_kernel_is_one_kernel_in_any_tint(tmp_path, tint):
    rl.write_image(tmp_path / "k.png", torch.tensor(tint)[:, None, None] * KERNEL * 2.5)
    torch.testing.assert_close(blur_kernel(tmp_path / "k.png"), KERNEL, atol=2e-3, rtol=0)


def test_a_file_too_large_for_a_kernel_is_refused_unread(tmp_path):
    Image.new("1", (4097, 4096)).save(tmp_path / "k.png")
    with pytest.raises(ValueError, match=r"limit of 16,777,216$"):
        blur_kernel(tmp_path / "k.png")
    with (tmp_path / "k.csv").open("wb") as file:
        file.truncate(MAX_KERNEL_TEXT + 1)
    with pytest.raises(ValueError, match="32 MiB"):
        blur_kernel(tmp_path / "k.csv")


def test_kernels_come_from_arrays_and_images(tmp_path):
    np.save(tmp_path / "k.npy", KERNEL.double().numpy())
    Image.fromarray((KERNEL * 200).round().byte().numpy()).save(tmp_path / "k.png")
    torch.testing.assert_close(blur_kernel(tmp_path / "k.npy"), KERNEL)
    torch.testing.assert_close(blur_kernel(tmp_path / "k.png"), KERNEL)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("1 2\n3", "line 2: a row of 1"),
        ("1 2\n3 ?", "line 2: '\\?' is not a number"),
        ("1,,2\n1,,2", "line 1: a number is missing"),
        (",1,2\n1,2,", "line 1: a number is missing"),
        ("(1),2\n1,2", "is not a number"),
        ("1 -1", "positive, finite sum"),
        ("1 1e999", "positive, finite sum"),
        ("[1 2 1]'", "is not a number"),
        ("[[[1, 2], [3, 4]], [[1, 2], [3, 4]]]", "is not a number"),
        ("gaussian:1e9", "at most 500"),
        ("1,2;3,4", "decimal commas or separators"),
    ],
)
def test_a_bad_kernel_names_its_fault(text, cause):
    with pytest.raises(ValueError, match=cause):
        blur_kernel(text)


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
        "\t0\t1\t2\n0\t1\t2\t1\n1\t1\t2\t1\n2\t0\t1\t1\n",
        "   0  1  2\n0  1  2  1\n1  1  2  1\n2  0  1  1\n",
        "0,-1,0,1\n-1,1,2,1\n0,1,2,1\n1,0,1,1\n",
        "500;1\u00a0000;500\n500;1\u00a0000;500\n0;500;500\n",
        "-1,0,1\n1,2,1\n1,2,1\n0,1,1\n",
        ";-1;0;1\n-1;1;2;1\n0;1;2;1\n1;0;1;1\n",
        '"V1" "V2" "V3"\n"1" 1 2 1\n"2" 1 2 1\n"3" 0 1 1\n',
        '"";"V1";"V2";"V3"\n"1";0,1;0,2;0,1\n"2";0,1;0,2;0,1\n"3";0;0,1;0,1\n',
        "\t\t\t\n\t1\t2\t1\n\t1\t2\t1\n\t0\t1\t1\n",
        "0.10000000\t0.2\t\t0.1\n0.1\t\t0.2\t\t0.1\n0\t\t0.1\t\t0.1\n",
    ],
)
def test_the_labels_of_a_saved_table_are_no_weights(tmp_path, text):
    (tmp_path / "k.csv").write_text(text)
    expected = torch.tensor([[1, 2, 1], [1, 2, 1], [0, 1, 1]]) / 10
    torch.testing.assert_close(blur_kernel(tmp_path / "k.csv"), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,1,2\n1,2,1\n2,4,2\n1,2,1", "line 1: the first line counts from 0"),
        ("1,2,\n2,4,\n1,2,", "last column is empty"),
        ("1\t2\t\n2\t4\t\n1\t2\t\n", "last column is empty"),
        ("l,2,1\n2,4,2\n1,2,1", "'l' is not a number"),
        ("NA,NA\n1,2", "'NA' is not a number"),
        ("#N/A,2\n1,2", "'#N/A' is not a number"),
        ("1 2\n3 x", "line 2: 'x' is not a number"),
        ("1\n1 2 1\n2 4 2", "a row of 3, after a row of 1"),
        ("n/a\n2\n1", "'n/a' is not a number"),
        ("1 nan", "positive, finite sum"),
        ("0,25\n0,5\n0,25", "decimal commas or separators"),
        ("0,25\n0,75", "decimal commas or separators"),
        ("1,5;\n2,5;\n1,5;", "decimal commas or separators"),
        ("0,25, 0,5, 0,25", "decimal commas or separators"),
        ("1\t\t\n\t1\t\n\t\t1\n", "line 2: a number is missing"),
        ("0,5\n\t0,5\n\t\t0,5\n", "line 2: a number is missing"),
        ("1\t2\t\n\t2\t1\n", "line 2: a number is missing"),
        ("1\t2\t1\n2\t1,200\t2\n1\t2\t1", "1,200 may be 1200 or 1.2000"),
        ('35,"1,200",35', "1,200 may be 1200 or 1.2000"),
        ("35;1.200;35\n1;35;1", "1.200 may be 1200 or 1.2000"),
        ("35\t1,200,000\t35", "'1,200,000' is not a number"),
        ("offset,weight\n-1,.25\n0,.5\n1,.25", "called 'offset'; delete it if it holds labels"),
        ("x\tweight\n0\t1\n0.5\t2\n1\t1", "called 'x'"),
        ("x,y,w\n0,0,1\n0,1,2\n1,0,2\n1,1,4", "called 'x'"),
        ("-1,.25\n0,.5\n1,.25", "first column counts from -1"),
        ("1,2,3\n1,2,1\n2,4,2\n1,2,1", "first line counts from 1"),
    ],
)
def test_a_table_that_could_mean_two_kernels_is_refused(tmp_path, text, cause):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        blur_kernel(tmp_path / "k.csv")


def test_a_header_tells_that_commas_separate(tmp_path):
    (tmp_path / "k.csv").write_text("k1,k2\n1,1\n3,3\n1,1")
    torch.testing.assert_close(blur_kernel(tmp_path / "k.csv"), blur_kernel("1 1; 3 3; 1 1"))


@pytest.mark.parametrize("text", ["0 1 2\n1 2 3\n2 3 4", "1 2;\n3 4;\n5 6;", "0 1\n.5 .5"])
def test_weights_that_happen_to_count_are_kept(tmp_path, text):
    (tmp_path / "k.mat").write_text(text)
    assert torch.equal(blur_kernel(tmp_path / "k.mat"), blur_kernel(text))
