"""A table as Markdown, LaTeX or CSV, in which a name stays text whatever it is made of."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

_LATEX = {
    **{letter: "\\" + letter for letter in "&%$#_{}"},
    **{letter: f"{{{letter}}}" for letter in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "–": "--",
}
# An underscore between two letters or digits is no emphasis, and is common in names.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])")


class Best(str):
    """The text of a cell that is set in bold."""

    __slots__ = ()


@dataclass(frozen=True)
class Table:
    """Rows of text. The columns `numeric` are aligned to the right."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: range
    note: str = ""

    def markdown(self) -> str:
        cells = [[_markdown(text) for text in row] for row in (self.columns, *self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * (w - 1) + "-:"[i in self.numeric] for i, w in enumerate(widths)])
        layout = [f"{'<>'[i in self.numeric]}{width}" for i, width in enumerate(widths)]
        lines = ["| " + " | ".join(map(format, row, layout)) + " |" for row in cells]
        blocks = [f"### {_markdown(self.title)}", "\n".join(lines), _markdown(self.note)]
        return "\n\n".join(filter(None, blocks)) + "\n"

    def latex(self) -> str:
        """A float that needs the booktabs and adjustbox packages."""
        head, *body = (" & ".join(map(_latex, row)) + r" \\" for row in (self.columns, *self.rows))
        alignment = "".join("lr"[i in self.numeric] for i in range(len(self.columns)))
        lines = [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{_latex(f'{self.title}. {self.note}'.strip())}}}",
            r"\begin{adjustbox}{max width=\linewidth}",
            rf"\begin{{tabular}}{{{alignment}}}",
            *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
            r"\end{tabular}",
            r"\end{adjustbox}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """CSV in which text that a spreadsheet would take for a formula follows an apostrophe.

    The byte-order mark makes Excel read it as UTF-8.
    """
    file = io.StringIO()
    writer = csv.writer(file, lineterminator="\n")
    writer.writerows(map(_spreadsheet, row) for row in rows)
    return "\ufeff" + file.getvalue()


def _spreadsheet(value: object) -> object:
    if isinstance(value, str):
        # Where the semicolon separates columns, a cell also begins after each of them.
        return re.sub(r"(^|;)(?=[\s\"]*[-=+@])", r"\1'", value)
    return f"{value:.6g}" if isinstance(value, float) else value


def _markdown(text: str) -> str:
    escaped = _MARKDOWN.sub(r"\\\g<0>", text)
    return f"**{escaped}**" if isinstance(text, Best) else escaped


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(letter, letter) for letter in re.sub("-(?=-)", "-\0", text))
    escaped = escaped.replace("\0", "{}")  # Two hyphens would become a dash.
    return rf"\textbf{{{escaped}}}" if isinstance(text, Best) else escaped
