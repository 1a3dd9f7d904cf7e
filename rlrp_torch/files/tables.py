"""What pandas, R and spreadsheets put around a table of numbers."""

import math
import re

Row = tuple[str, list[str]]  # Where it stands, for messages, and its cells.

_NAME = re.compile(r"(?!(nan?|inf|infinity|null|none)$)[^\W\d].*", re.IGNORECASE)


def without_labels(rows: list[Row]) -> list[Row]:
    """The numbers, without titles and without the names or numbers of columns and rows."""
    headed = False
    while len(rows) > 1 and _is_heading(rows[0][1]):
        rows, headed = rows[1:], True
    place, first = rows[0]
    if len(rows) > 1 and first[:1] == [""] and _counts(first[1:]):  # An empty corner.
        return _without_first_column(rows[1:]) if _counts(_first_column(rows[1:])) else rows
    if _are_labels(first, [cells for _, cells in rows[1:]], place, "line"):
        return rows[1:]
    column, rest = _first_column(rows), [cells[1:] for _, cells in rows]
    if (headed and _counts(column) and len(rest[0]) == len(rest)) or _are_labels(
        column, rest, place, "column"
    ):
        return _without_first_column(rows)
    return rows


def _is_heading(cells: list[str]) -> bool:
    """It begins with a word, and is no row in which a number was mistyped."""
    cells = [cell for cell in cells if cell]
    named = [cell for cell in cells if _NAME.fullmatch(cell)]
    return bool(named) and named[0] == cells[0] and len(set(named)) > (len(cells) > 1)


def _are_labels(cells: list[str], rest: list[list[str]], place: str, what: str) -> bool:
    """Whether 0, 1, 2, ... numbers the rest. Where it might also be weights, that is an error."""
    try:
        start, *later = map(float, cells)
        values = [float(cell) for row in rest for cell in row]
    except ValueError:
        return False
    if len(cells) < 3 or not values or start not in (0, 1):
        return False
    square, fractions = len(rest) == len(rest[0]), any(value % 1 for value in values)
    if fractions and math.isclose(sum(values), 1, rel_tol=1e-3):  # A whole kernel without them.
        return later == [start + step for step in range(1, len(cells))]
    if _counts(cells) and fractions and square:
        return True
    if _counts(cells) and (square or fractions) and start == 0:
        raise ValueError(
            f"{place}: the first {what} counts from 0, as pandas's labels do; "
            "delete it, or write 0.0 for its 0 if these are weights"
        )
    return False


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + step) for step in range(len(cells))] for start in (0, 1))


def _first_column(rows: list[Row]) -> list[str]:
    return [cells[0] for _, cells in rows]


def _without_first_column(rows: list[Row]) -> list[Row]:
    return [(place, cells[1:]) for place, cells in rows]
