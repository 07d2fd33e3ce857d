"""Finding the header and the numbers among a table's first rows."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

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
_COMPARED_ROWS = 20
# So many numbers do not rise in a row by chance.
MANY_BANDS = 8
_CORNER = re.compile(
    r"|(?:sample|name|id|class|label|spectr|material|wave|nm)[^\d]*", re.IGNORECASE
)


class Layout(NamedTuple):
    """Where a table's parts are.

    Attributes:
        first: The position of the first row of data.
        headers: The rows above it that name its columns.
        numeric: The columns that hold numbers.
        labels: Those that hold text or dates.
        corner: How many numeric columns stand before a header of wavelengths, without a name.
    """

    first: int
    headers: list[list[str]]
    numeric: list[int]
    labels: list[int]
    corner: int = 0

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
    below = [row.cells for row in rows[first + 1 :] if not is_comment(row)]
    named = first > 0 and len(rows[first - 1].cells) == width and not is_comment(rows[first - 1])
    scale = None
    if first < len(rows) and not named:
        settled = len(below) + 1 == expected_rows != len(numeric)
        scale = _as_scale(rows[first].cells, below[:_COMPARED_ROWS], numeric, width, settled)
    if scale is not None:
        corner = next(i for i, column in enumerate(numeric) if cell_at(scale, column))
        return Layout(first + 1, [scale], numeric, labels, corner)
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


def is_scale(values: np.ndarray) -> bool:
    """Whether they keep rising or falling. Spectrometers that overlap step back now and then."""
    steps = np.diff(values)
    return len(steps) > 0 and bool(max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.9)


def _as_scale(
    cells: list[str], below: list[list[str]], numeric: list[int], width: int, settled: bool
) -> list[str] | None:
    """The row as a header, if it holds wavelengths or the like, and the rows below it spectra.

    `settled` says that it takes more than its values to show that.
    """
    # Without a delimiter before it, an empty corner leaves the header short.
    short = width - len(cells) if numbers.is_number(cells[0]) else 0
    cells = [""] * short + cells if 0 < short <= 2 else cells
    bands = [column for column in numeric if numbers.is_number(cell_at(cells, column))]
    if len(cells) != width or len(bands) < max(3, 0.6 * len(numeric)) or not below:
        return None
    if bands[-1] - bands[0] >= len(bands) or _counts([cells[band] for band in bands]):
        return None
    scale, spectra = _parsed(cells, bands), np.array([_parsed(row, bands) for row in below])
    if not is_scale(scale):
        return None

    steps, many = np.diff(scale), len(bands) >= MANY_BANDS
    even = np.mean(abs(steps / np.median(steps) - 1) < 0.3) > 0.8
    unlike = np.mean([is_scale(row) for row in spectra]) < 0.5
    unlike |= _is_exactly_even(scale) and not _is_exactly_even(spectra[0])
    nanometres = scale.min() >= 100
    # Missing cells and the marks for them are no measure.
    far_above = nanometres and scale.min() > 10 * abs(spectra[abs(spectra) < 1e30]).max(initial=0)
    # A row of data would have a number in every numeric column, and a label in the others.
    others = [cells[column] for column in range(width) if column not in bands]
    if len(bands) < len(numeric) or (others and all(map(_CORNER.fullmatch, others))):
        found = many or far_above or (unlike and scale.min() > 0 and (even or nanometres))
    else:
        rounded = nanometres and len(bands) > 4 and not (scale % 1).any() and (spectra % 1).any()
        telling = rounded or (many and even) or len(bands) >= 2 * MANY_BANDS
        found = (far_above or (unlike and telling)) and scale[0] != 0 and not settled
    return cells if found else None


def _parsed(row: list[str], columns: list[int]) -> np.ndarray:
    cells = [cell_at(row, column) for column in columns]
    decimal = numbers.proven_decimal(cells) or ("," if "," in "".join(cells) else ".")
    return np.array([numbers.parse(cell, decimal) for cell in cells], float)


def _is_exactly_even(values: np.ndarray) -> bool:
    return np.allclose(np.diff(values), values[1] - values[0], rtol=1e-3, atol=0)


def _counts(cells: list[str]) -> bool:
    return len(cells) > 1 and any(
        cells == [str(i + start) for i in range(len(cells))] for start in (0, 1)
    )
