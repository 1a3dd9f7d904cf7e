"""A table of numbers, as people type it and as spreadsheets, pandas and R save it."""

import re
from itertools import takewhile

Table = list[list[float]]

# A spreadsheet's #N/A or #DIV/0! is a missing number, and no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*|^\"?sep=.*", re.MULTILINE)
_NAME = re.compile(r"(?!(n/?an?|inf|infinity|null|none)$)[^\W\d].*", re.IGNORECASE)
_ONE_CELL = re.compile(r"[^,]*|[-+]?\d[\d.]*,\d+([eE][-+]?\d+)?|\d{1,3}(,\d{3})+(\.\d+)?")
_COMMAS = "its commas may be decimal commas or separators; write decimal points, or use spaces"
_LABELS = "delete it if it holds labels, or if it holds weights give the table a border of zeros"


def read_table(text: str, source: str, *, saved: bool = False) -> Table:
    """The rows of numbers. Only a `saved` table may have titles, a header and row numbers."""
    lines = _lines(text, source)
    titles = list(takewhile(_is_title, (line for _, line in lines[:-1]))) if saved else []
    places, texts = zip(*lines[len(titles) :], strict=True)
    header = titles[-1] if titles else ""
    rows, decimals = ([_cells(line, decimal) for line in texts] for decimal in (False, True))
    if rows != decimals and len(set(map(len, decimals))) == 1 and not re.match(r"\S+,\S", header):
        if len(set(map(len, rows))) > 1:
            rows = decimals
        elif max(len(rows), len(rows[0])) > 2 or [row[0] for row in rows] == ["0", "0"]:
            raise ValueError(f"{source}: {_COMMAS}")
    ends_empty, rows = not rows[-1][-1], _trimmed(rows, tabs="\t" in texts[-1])
    top, side = rows[0][1 - len(rows[-1]) :], [row[0] for row in rows[1:]]
    has_corner = len(top) == len(rows[-1]) - 1 and (rows[0] in (top, ["", *top]) or "-1" in top)
    if saved and has_corner and side and _counts(top) and _counts(side):
        places, rows, saved = places[1:], [row[1:] for row in rows[1:]], False
    if re.search("[;\t]", texts[-1]) or any("," in cell for row in rows for cell in row):
        _refuse_thousands({cell for row in rows for cell in row}, source)
    table = [[_number(cell, at) for cell in row] for at, row in zip(places, rows, strict=True)]
    for place, row in zip(places, table, strict=True):
        if len(row) != len(table[0]):
            raise ValueError(f"{place}: a row of {len(row)}, after a row of {len(table[0])}")
    if saved:
        table = _without_labels(table, _cells(header), places[0])
    if saved and ends_empty and len(table) > len(table[0]) > 1:
        raise ValueError(f"{source}: the last column is empty; fill it with zeros, or delete it")
    return table


def _lines(text: str, source: str) -> list[tuple[str, str]]:
    """Each row's place, for messages, and its text without brackets and quotes."""
    text = _COMMENT.sub("", text.replace("\N{MINUS SIGN}", "-"))
    text = re.sub(r"'([^'\n]*)'", r"\1", text)  # One alone is MATLAB's transpose, and is refused.
    if re.match(r"[\s\"]*+\[\s*[-+.\d[]", text):
        if text.count("[") > 1:  # Each row has its brackets, wherever the lines end.
            text = re.sub(r"\][ ;]*\[", "\n", " ".join(text.replace(",", " ").split()))
        text = "\n".join(row.strip(", \t") for row in re.split(";\n?|\n", text)).strip('[]" \n')
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if '",' in line or ',"' in line:  # The commas outside quotes are the separators.
            line = re.sub(r'("[^"]*")|,', lambda match: match[1] or "\t", line)
        if re.search(r"\d[;\t]\d", line):  # A spreadsheet's unbreakable spaces group thousands.
            line = re.sub(r"(?<=\d)[\u00a0\u202f](?=\d{3}\b)", "", line)
        line = re.sub(r'(?:[^\S\t]|")+', " ", line).strip(" ")
        if line.strip(",; \t"):
            lines.append((f"{source}, line {number}", re.sub(r"^([^;]*);$", r"\1", line)))
    if not lines:
        raise ValueError(f"{source} holds no numbers")
    if len(lines) == 1 < len(pieces := lines[0][1].rstrip("; ").split(";")):
        if any(len(_cells(piece, decimal=True)) > 1 for piece in pieces):
            return [(lines[0][0], piece) for piece in pieces]
        if all("," in piece for piece in pieces):
            raise ValueError(f"{source}: {_COMMAS}")
    return lines


def _cells(line: str, decimal: bool = False) -> list[str]:
    """Commas are part of the numbers if something else separates them, or if they are `decimal`."""
    cells = re.split(r" ?;\s?| ?,\s| ?\t ?| ", line.strip(" "))
    separated = re.search(r"[^,\s]( ?[;\t]| [^,\s])", line.strip())
    if (decimal or separated) and all(map(_ONE_CELL.fullmatch, cells)):
        return cells
    return re.split(r" ?[,;]\s?| ?\t ?| ", line.strip(" "))


def _is_title(line: str) -> bool:
    """It begins with a word, and is no row in which a number was mistyped."""
    cells = list(filter(None, _cells(line)))
    names = list(filter(_NAME.fullmatch, cells))
    return names[:1] == cells[:1] and len(set(names)) > (len(cells) > 1)


def _trimmed(rows: list[list[str]], *, tabs: bool) -> list[list[str]]:
    """Without the empty cells around the table, or the further tabs that align a square one."""
    margin = min(len(list(takewhile("".__eq__, row))) for row in rows)
    rows = ["\t".join(row[margin:]).rstrip("\t").split("\t") for row in rows]
    filled = [list(filter(None, row)) for row in rows]
    aligned = tabs and all(row[0] for row in rows) and set(map(len, filled)) == {len(rows)}
    return filled if aligned else rows


def _refuse_thousands(cells: set[str], source: str) -> None:
    """1,200 beside 3 is in doubt, as is 1.200 beside 35; 1.414 beside 2 is a usual weight."""
    for mark, beside in ((",", r"[1-9]\d*|\d*\.\d+"), (".", r"[1-9]\d+")):
        marked = sorted(cell for cell in cells if mark in cell)
        grouped = marked and all(re.fullmatch(r"-?[1-9]\d?\d?[,.]\d{3}", cell) for cell in marked)
        if grouped and any(re.fullmatch(beside, cell) for cell in cells):
            whole, decimal = marked[0].replace(mark, ""), marked[0].replace(",", ".")
            raise ValueError(f"{source}: {marked[0]} may be {whole} or {decimal}0; write it so")


def _number(cell: str, place: str) -> float:
    numerator, slash, denominator = cell.replace(",", ".").partition("/")
    try:
        return float(numerator) / (float(denominator) if slash else 1)
    except (ValueError, ZeroDivisionError):
        cause = f"{cell[:20]!r} is not a number" if cell else "a number is missing"
        raise ValueError(f"{place}: {cause}; write one in each cell, and # before a note") from None


def _without_labels(table: Table, header: list[str], place: str) -> Table:
    """Without a first line or column that numbers the rest. One that only might is an error."""
    columns, names = list(map(list, zip(*table, strict=True))), list(filter(None, header))
    if header[:1] == [""] and len(names) == len(columns) - 1 and _counts(columns[0]):
        return [row[1:] for row in table]
    kinds = {name.rstrip("0123456789") for name in names}  # x, y, weight, and not V1, V2, V3.
    if 1 < len(kinds) == len(columns) < min(len(table), 4):
        raise ValueError(f"{place}: the first column is called {names[0]!r}; {_LABELS}")
    for what, (first, *rest) in (("line", table), ("column", columns)):
        if rest and len(first) > 1 + (first[0] != 0) and _counts(first):
            weights, square = [each for line in rest for each in line], len(rest) == len(first)
            fractions = len(first) > 2 and any(weight % 1 for weight in weights)
            complete = fractions and first[0] >= 0 and abs(sum(weights) - 1) < 1e-3
            if complete or (square and (fractions or first[0] < 0 or (what == "column" and names))):
                return rest if what == "line" else [row[1:] for row in table]
            if square or first[0] < 0 or (fractions and first[0] == 0):
                raise ValueError(f"{place}: the first {what} counts from {first[0]:g}; {_LABELS}")
    return table


def _counts(cells: list[str] | list[float]) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ... or offsets from the centre: -1, 0, 1."""
    runs = (range(start, start + len(cells)) for start in (0, 1, -(len(cells) // 2)))
    return any(cells in (list(run), list(map(str, run))) for run in runs)
