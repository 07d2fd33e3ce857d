"""The numbers in a table as people save it, with the names around them."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsep.io.common import Choices, check_once, check_size
from torchsep.io.tables import numbers
from torchsep.io.tables.cells import Gap, Row, sheet_cells, text_cells
from torchsep.io.tables.layout import Layout, cell_at, find_layout, is_comment

_CHUNK_CELLS = 2**18
_LAYOUT_ROWS = 1000
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}


class NoSuchColumnError(ValueError):
    pass


class Table(NamedTuple):
    """The numeric columns.

    Attributes:
        values: Shape `(rows, columns)`; NaN for a missing cell, if the caller can do without.
        names: Of the columns; empty for one that has none.
        titles: How a message refers to each column.
        indexes: Whether each column's heading is that of a time or an index.
        left_out: The other columns, in a few words each.
        labels: The first column of text, which names the rows; then its name and its title.
        row_numbers: As an editor counts them.
        axes: How many of the first columns only say where a row lies, as the layout shows.
    """

    values: np.ndarray
    names: list[str]
    titles: list[str]
    indexes: list[bool]
    left_out: list[str]
    labels: list[str]
    labels_name: str = ""
    labels_title: str = ""
    row_numbers: Sequence[int] = ()
    axes: int = 0

    def left_out_beside_labels(self) -> list[str]:
        return [
            entry for entry in self.left_out if entry != f"{self.labels_title} as text or dates"
        ]


def read_table(path: Path, choices: Choices, notes: list[str]) -> Table:
    """Read the numeric columns, and add to `notes` whatever was assumed or is missing."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        cells = sheet_cells(path, choices.variable)
    else:
        cells = text_cells(path, choices.encoding, notes)
    head = list(itertools.islice(cells.rows, _LAYOUT_ROWS))
    layout = find_layout(head, choices.channels, cells.delimiter == " ")
    if layout is None:
        raise ValueError(f"{path} holds no table of numbers")

    def title(column: int) -> str:
        return f"column {column + 1}" + (f" ({name})" if (name := layout.name(column)) else "")

    columns, left_out = layout.numeric, []
    if choices.columns:
        columns = [_find_column(path, layout, wanted) for wanted in choices.columns]
        check_once(choices.columns, columns)
    else:
        for column in range(max(map(len, layout.headers), default=0)):
            if layout.name(column) and column not in layout.numeric + layout.labels:
                left_out.append(f"{title(column)} as empty")
        for column in layout.labels:
            sample = next(c for row in head[::-1] if (c := cell_at(row.cells, column)))
            if re.fullmatch(r"[-+$€£(]*[\d.,]+\s*[^\d\s]{0,3}", sample) and column > 0:
                columns = sorted([*columns, column])  # so that its first cell is reported
            else:
                left_out.append(f"{title(column)} as text or dates")
    text = [column for column in layout.labels if column not in columns][:1]

    titles = [title(column) for column in columns]
    converter = _Converter(path, columns, titles, cells.delimiter, choices)
    body = _data_rows(itertools.chain(head[layout.first :], cells.rows), layout, path, notes)
    parts, labels, row_numbers = [], [], []
    while chunk := list(itertools.islice(body, max(_CHUNK_CELLS // len(columns), 16))):
        parts.append(converter.convert(chunk))
        labels += [cell_at(row.cells, column) for row in chunk for column in text]
        row_numbers += [row.number for row in chunk]
        check_size(path, (len(row_numbers), len(columns)))
    if not parts:
        raise ValueError(f"{path} holds no table of numbers")
    top = head[layout.first - 1].number if layout.first else 0
    notes.extend(f"{path}: {gap}" for gap in _gaps(cells.gaps, top, row_numbers))
    notes.extend(converter.first_missing)
    return Table(
        np.concatenate(parts),
        [layout.name(column) for column in columns],
        titles,
        [layout.names_an_index(column) for column in columns],
        left_out,
        labels,
        *((layout.name(text[0]), title(text[0])) if text else ("", "")),
        row_numbers,
        0 if choices.columns else layout.corner,
    )


def _gaps(gaps: list[Gap], top: int, rows: list[int]) -> list[str]:
    """The empty rows that may stand for samples, in words. `top` is the last row of the header."""
    inside = [gap for gap in gaps if rows[0] < gap.first < rows[-1]]
    if len(inside) > len(rows) / 2:  # the file is double-spaced
        usual = Counter(gap.last - gap.first for gap in inside).most_common(1)[0][0]
        inside = [gap for gap in inside if gap.last - gap.first > usual]
    # Before and after the data, a plain empty line is only spacing.
    outside = [g for g in gaps if g.delimited and (top < g.first < rows[0] or g.first > rows[-1])]
    if not (found := sorted(inside + outside)):
        return []
    first, last, _ = found[0]
    where = f"rows {first} to {last} are" if last > first else f"row {first} is"
    count = sum(gap.last - gap.first + 1 for gap in found)
    return [
        f"a gap: {where} empty{f', and so are others, in {len(found)} places' * (len(found) > 1)}; "
        f"{count} in all were left out, so later samples move up"
    ]


def _find_column(path: Path, layout: Layout, wanted: str) -> int:
    present = sorted(layout.numeric + layout.labels)
    for matches in (lambda c: layout.name(c) == wanted, lambda c: str(c + 1) == wanted):
        if found := [column for column in present if matches(column)]:
            return found[0]
    listed = ", ".join(layout.name(column) or str(column + 1) for column in present)
    raise NoSuchColumnError(f"{path} has no column {wanted!r}; it has {listed}")


def _data_rows(rows: Iterator[Row], layout: Layout, path: Path, notes: list[str]) -> Iterator[Row]:
    """Without comments, repeated headers, and the remarks and totals that end a table."""
    width = max(layout.numeric + layout.labels) + 1
    footer: list[Row] = []
    for row in rows:
        cells = row.cells
        if is_comment(row) or (cells in layout.headers and not numbers.is_number(cells[-1])):
            continue
        remark = len(cells) == 1 < width and not numbers.is_number(cells[0])
        if remark or cells[0].lower().rstrip(":") in _SUMMARIES:
            footer.append(row)
            continue
        if len(cells) > max([width, *map(len, layout.headers)]) and any(
            map(numbers.is_number, cells[width:])
        ):
            raise ValueError(
                f"{path}, row {row.number}: {len(cells)} cells, but other rows have {width}"
            )
        yield from footer
        footer.clear()
        yield row
    notes.extend(f"{path}: left out row {row.number}, {row.cells[0][:40]!r}" for row in footer)


class _Converter:
    """Turns cells into numbers, with one decimal mark for the whole table."""

    def __init__(
        self,
        path: Path,
        columns: list[int],
        titles: list[str],
        delimiter: str | None,
        choices: Choices,
    ) -> None:
        self.path, self.columns, self.titles = path, columns, titles
        self.delimiter, self.decimal, self.masked = delimiter, choices.decimal, choices.masked
        self.first_missing: list[str] = []

    def convert(self, rows: list[Row]) -> np.ndarray:
        cells = [cell_at(row.cells, column) for row in rows for column in self.columns]
        if self.delimiter is not None:
            values = self._parsed(cells, rows, range(len(cells)))
        else:
            # A spreadsheet's stored numbers may stand beside numbers typed as text.
            stored = [(row.stored or {}).get(column) for row in rows for column in self.columns]
            values = np.array(stored, float)
            if typed := [index for index, value in enumerate(stored) if value is None]:
                values[typed] = self._parsed([cells[index] for index in typed], rows, typed)
        decimal = self.decimal or "."
        for index in np.flatnonzero(~np.isfinite(values)):
            cell, values[index], parsed = cells[index], np.nan, values[index]
            if self.masked and numbers.is_missing(cell):
                if not self.first_missing:
                    self.first_missing = [
                        f"{self._place(rows, int(index))}: the first missing value"
                    ]
                continue
            fault = f"{cell!r} is not a finite number" if cell else "the value is missing"
            if numbers.is_number(cell) and np.isnan(parsed):
                fault = f"{cell!r} does not have the decimal mark {decimal!r} of the other numbers"
            raise ValueError(f"{self._place(rows, int(index))}: {fault}")
        return values.reshape(len(rows), -1)

    def _parsed(self, cells: list[str], rows: list[Row], places: Sequence[int]) -> np.ndarray:
        """NaN for what is no number. `places` says where the cells lie among those of `rows`."""
        text = "".join(cells)
        if self.decimal is None and ("." in text or "," in text):
            self.decimal = numbers.proven_decimal(cells) or self._usual_decimal(cells, rows, places)
        decimal = self.decimal or "."
        if "_" not in text and ("," if decimal == "." else ".") not in text:
            with suppress(ValueError):
                return np.array(
                    [c.replace(",", ".") for c in cells] if decimal == "," else cells, float
                )
        return np.array([numbers.parse(cell, decimal) for cell in cells], float)

    def _usual_decimal(
        self, cells: list[str], rows: list[Row], places: Sequence[int]
    ) -> str | None:
        """For numbers such as 1.234 and 1,234, which read with either mark."""
        marked = [i for i, c in enumerate(cells) if numbers.is_number(c) and ("." in c or "," in c)]
        if not marked:
            return None
        mark = "," if "," in cells[marked[0]] else "."
        if mark == ("," if self.delimiter == ";" else ".") or (
            mark == "." and len(marked) == len(cells)
        ):
            return mark
        raise ValueError(
            f"{self._place(rows, places[marked[0]])}: the {mark!r} in {cells[marked[0]]!r} may "
            "mark decimals or thousands; say which is the decimal mark with --decimal"
        )

    def _place(self, rows: list[Row], index: int) -> str:
        row, column = divmod(index, len(self.columns))
        return f"{self.path}, row {rows[row].number}, {self.titles[column]}"
