"""Finding the header and the numbers among a table's first rows."""

import re
from collections import Counter
from typing import NamedTuple

from torchsep.io.tables import numbers
from torchsep.io.tables.cells import Row

INDEX_NAME = re.compile(
    r"(?:elapsed[ _])?(?:|#|t|n|i|id|idx|index|no|nr|row|unnamed: 0|step|frames?|samples?|secs?|"
    r"seconds|ms|date|datetime|times?|timestamps?|zeit|temps|tiempo|tempo|wavelength|frequency)"
    r"(?:[ _.]?(?:s|ms|us|sec|no|nr|number|index|id|stamp))?\.?\s*(?:[(\[/].*)?",
    re.IGNORECASE,
)
# A spreadsheet's error value, or a label such as #3.
_NOT_A_COMMENT = re.compile(r"#N/[AV]|#[A-Z0-9/]+[!?]|#\d+")
# A table of more rows than this holds signals, and no small matrix.
_MANY_ROWS = 32


class Layout(NamedTuple):
    """Where a table's parts are.

    Attributes:
        first: The position of the first row of data.
        headers: The rows above it that name its columns.
        numeric: The columns that hold numbers.
        labels: Those that hold text or dates.
    """

    first: int
    headers: list[list[str]]
    numeric: list[int]
    labels: list[int]

    def name(self, column: int) -> str:
        """From the header with the most distinct names, which a row of units lacks."""

        def distinct(header: list[str]) -> int:
            return len({cell for cell in header if cell[:1] not in "(["})

        return cell_at(max(reversed(self.headers), key=distinct, default=[]), column)

    def names_an_index(self, column: int) -> bool:
        return any(INDEX_NAME.fullmatch(cell_at(header, column)) for header in self.headers)


def cell_at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def is_comment(row: Row) -> bool:
    return row.cells[0].startswith(("#", "%", "//")) and not _NOT_A_COMMENT.fullmatch(row.cells[0])


def find_layout(rows: list[Row], expected_rows: int | None, spaced: bool) -> Layout | None:
    """None if there are no numbers. `expected_rows` settles whether `0, 1, 2` is a header.

    `spaced` says that spaces divide the cells.
    """
    holding = [
        row.cells for row in rows if not is_comment(row) and any(map(numbers.is_number, row.cells))
    ]
    if not holding:
        return None
    body = holding[len(holding) // 2 :]
    width = max(Counter(map(len, body)).items(), key=lambda pair: pair[::-1])[0]
    numeric: list[int] = []
    labels: list[int] = []
    for column in range(width):
        cells = [cell for row in body if (cell := cell_at(row, column))]
        count = sum(numbers.is_number(cell) or numbers.is_missing(cell) for cell in cells)
        if cells:
            (numeric if 2 * count >= len(cells) else labels).append(column)
    if not numeric:
        return None

    def filled(row: Row) -> list[bool]:
        return [numbers.is_number(cell_at(row.cells, column)) for column in numeric]

    def is_heading(row: Row) -> bool:
        """A title, a setting or names, as against a row of data with a fault in it."""
        cells = [cell_at(row.cells, column) for column in numeric]
        text = [not numbers.is_number(cell) and not numbers.is_missing(cell) for cell in cells]
        if is_comment(row) or (not any(filled(row)) and (any(text) or "-" in cells)):
            return True
        short = len(row.cells) < width
        if text[0]:
            return short or bool(INDEX_NAME.fullmatch(cells[0]))
        return short and not any(cells)

    complete = next(
        (i for i, row in enumerate(rows) if all(filled(row)) and not is_comment(row)), 0
    )
    first = max(
        (i + 1 for i in range(complete) if is_heading(rows[i]) and not is_comment(rows[i])),
        default=0,
    )
    while first < complete and is_heading(rows[first]):
        first += 1
    # pandas writes the columns' numbers as their names.
    if first == complete - 1 and not rows[first].cells[0] and _counts(rows[first].cells[1:]):
        first += 1
    elif first == 0 and _counts([rows[0].cells[c] for c in numeric if c < len(rows[0].cells)]):
        fractional = any(not cell.isdecimal() for row in rows[1:] for cell in row.cells)
        plausible = fractional and (len(rows) > _MANY_ROWS or width > 2)
        first += plausible if expected_rows is None else len(rows) == expected_rows + 1

    headers: list[list[str]] = []
    for row in reversed(rows[:first]):
        cells = row.cells
        if (is_comment(row) and cells[0] != "#") or (len(cells) > width and cells[0] == "#"):
            cells = [cells[0].lstrip("#%/ "), *cells[1:]]
            cells = cells if cells[0] or len(cells) == width else cells[1:]
        if len(cells) == width - 1 > 1 and not headers:
            cells = ["", *cells]  # R gives its row names no heading
        # A named last column may be empty, but a title has words to spare as well.
        if len(cells) != width and (headers or spaced or len(cells) < width or is_comment(row)):
            break
        headers.insert(0, cells)
    return Layout(first, headers, numeric, labels)


def _counts(cells: list[str]) -> bool:
    return len(cells) > 1 and any(
        cells == [str(i + start) for i in range(len(cells))] for start in (0, 1)
    )
