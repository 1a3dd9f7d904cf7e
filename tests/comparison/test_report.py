import base64
import csv
import io
import json
import re
from html.parser import HTMLParser

import pytest
import torch
from markdown_it import MarkdownIt
from PIL import Image

import rlrp_torch as rl
from rlrp_torch.comparison.formats import Best, Table, csv_text

NAMES = [
    "=1+1.png",
    "<b>bold & co.png",
    "a|b *c* _d_ [e](f) `g`.png",
    r"50%_$\nosuch{x}$ #1 ~^.png",
    'café, "new".png',
]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.texts, self.tags = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    images = {name: torch.rand(3, 12, 14) for name in [*NAMES, "two\nlines\udcff"]}
    methods = {NAMES[3]: lambda b: (b / 2, b / 2), "median": "median", "broken": lambda b: 1 / 0}
    rl.compare(methods, images, {NAMES[3]: "cauchy:0.1"}, seeds=2, pictures=2, output=folder)
    return folder


def test_names_stay_text_in_the_page_and_in_markdown(folder):
    markdown = MarkdownIt().enable("table").render((folder / "tables.md").read_text("utf-8"))
    for html in (markdown, (folder / "index.html").read_text("utf-8")):
        assert {*NAMES, r"two\nlines\udcff"} <= set(Page(html).texts)


def test_names_stay_text_in_csv_and_exact_in_json(folder):
    with (folder / "cells.csv").open(encoding="utf-8-sig", newline="") as file:
        names = {row["image"] for row in csv.DictReader(file)}
    assert names >= {"'=1+1.png", *NAMES[1:]}
    cells = json.loads((folder / "results.json").read_text())["cells"]
    assert {cell["image"] for cell in cells} >= set(NAMES)


def test_csv_guards_formulas_and_leaves_numbers_alone():
    text = csv_text([["@x", "-x", " +x", "a;=x", "a-b", -1.5, None]])
    assert text == "\ufeff'@x,'-x,' +x,a;'=x,a-b,-1.5,\n"


def test_latex_spells_out_every_special_character():
    latex = Table("t", ["a", "b"], [[NAMES[3] + "[--&", Best("1 ± 2")]], range(1, 2)).latex()
    assert (
        r"50\%\_\$\textbackslash{}nosuch\{x\}\$ \#1 \textasciitilde{}\textasciicircum{}.png"
        r"{[}-{}-\& & \textbf{1 $\pm$ 2} \\"
    ) in latex.splitlines()


def test_every_table_of_a_baseline_describes_its_implementation(folder):
    closeness = rl.baselines.about("median").closeness
    tables = [t for t in (folder / "tables.md").read_text("utf-8").split("###") if "median" in t]
    assert len(tables) == 3
    assert all(closeness in table for table in tables)
    for name in ("summary.csv", "cells.csv", "tables.tex", "index.html"):
        assert closeness in (folder / name).read_text("utf-8")
    for name in ("tables.md", "tables.tex", "index.html"):
        text = (folder / name).read_text("utf-8")
        assert "Implementation" in text
        assert "Closeness" not in text
    for name in ("summary.csv", "cells.csv"):  # Programs read these by their released keys.
        assert "closeness" in next(csv.reader(io.StringIO((folder / name).read_text("utf-8"))))


def test_the_page_needs_no_other_file_and_shows_the_parts(folder):
    html = (folder / "index.html").read_text("utf-8")
    sources = [a[key] for _, a in Page(html).tags for key in ("src", "href") if key in a]
    assert not re.search(r"url\(|@import|<script", html)
    pngs = [
        base64.b64decode(s.removeprefix("data:image/png;base64,"), validate=True) for s in sources
    ]
    _, truth, observed, split, *_ = (Image.open(io.BytesIO(png)).size for png in pngs)
    assert len(pngs) == 1 + 2 * 4
    assert (truth, observed, split) == ((14, 12), (14, 12), (14, 36))
    assert "ZeroDivisionError" in html
