import pytest

from rlrp_torch.files.configs import read_yaml

LAUGHS = "a0: &a0 [x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(9)
)
MERGES = "a0: &a0 {x: 1}\n" + "".join(
    f"a{n + 1}: &a{n + 1} {{<<: [{', '.join([f'*a{n}'] * 9)}]}}\n" for n in range(9)
)
CHAIN = "a0: &a0 []\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(400))


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments):
        (tmp_path / "a.yaml").write_text(text, "utf-8")
        return read_yaml(tmp_path / "a.yaml", *arguments)

    return read


def test_numbers_are_decimal_and_dates_and_times_are_text(read):
    assert read("[1e-3, 2.5E4, -.5, '1e-3', 010, 08, 1_000]") == [
        1e-3,
        25e3,
        -0.5,
        "1e-3",
        10,
        8,
        1000,
    ]
    assert read("[2024-02-01, 1:30:00, 1:30.5]") == ["2024-02-01", "1:30:00", "1:30.5"]


def test_text_stays_as_typed_where_it_is_asked_for(read):
    found = read("a: {b: [2024, 1.10, no, ~], c: 2024}", lambda keys: keys == ("a", "b"))
    assert found == {"a": {"b": ["2024", "1.10", "no", None], "c": 2024}}


def test_aliases_and_merges_work(read):
    found = read("a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}\nc: [*a, *a]")
    assert found["b"] == {"x": 1, "y": 3} and found["c"] == [found["a"]] * 2


def test_a_comma_with_one_reading_separates_items(read):
    lists = "[tau,mu]", "[cauchy:0.1,none]", "[keep=0.5,keep=0.8]", "[none, keep=0.5]"
    for text in (*lists, '["cauchy:0.1,keep=0.5",none]'):
        assert len(read(text)) == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: 1\nb: 2\na: 3\n", "line 3: .*'a' is given twice"),
        ("a: 1\n\tb: 2\n", "line 2: not valid YAML"),
        ("a: !!python/name:print\n", "line 1: not valid YAML"),
        ("\na: [student-t:0.1,keep=0.5]", "line 2: .*one item of the list or two"),
        ("a: [3*blur=mean:4,cauchy:0.1]", "one item of the list or two"),
        (LAUGHS, "limit of 1,000,000 characters"),
        (MERGES, "limit of 1,000,000 characters"),
        ("#" * 1_000_001, "limit of 1,000,000 bytes"),
        ("a: " + "[" * 2000 + "]" * 2000, "limit of 100 levels"),
        (CHAIN, "limit of 100 levels"),
        ("a: &a [*a]", "an alias lies inside itself"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_yaml_is_refused_with_its_cause(read, text, cause):
    with pytest.raises(ValueError, match=rf"a\.yaml.*{cause}"):
        read(text)


def test_spaces_pasted_from_a_web_page_are_spaces_except_inside_a_name(read):
    text = "data:\n~~size:~3~# note\n~~files:\n~ -~[a~b.png,~c.png]~\n".replace("~", "\xa0")
    assert read(text) == {"data": {"size": 3, "files": [["a\xa0b.png", "c.png"]]}}
