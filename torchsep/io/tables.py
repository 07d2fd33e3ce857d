"""Tables as people save them, read as numbers; and tables written for any program."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsep.io import numbers
from torchsep.io.cells import Row, sheet_cells, text_cells
from torchsep.io.common import Choices, check_size
from torchsep.io.layout import Layout, cell_at, find_layout, is_axis, is_comment

_CHUNK_CELLS = 2**18
_LAYOUT_ROWS = 1000
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_CHANNEL_NAME = re.compile(r"channels?|ch|mic|microphone|sensor", re.IGNORECASE)


class Table(NamedTuple):
    """`values` has shape `(rows, columns)`; a column without a name has an empty one."""

    values: np.ndarray
    names: list[str]


def read_table(
    path: Path, choices: Choices, notes: list[str], *, signals: bool, rows: int | None = None
) -> Table:
    """Read the numeric columns, and add to `notes` whatever was left out or assumed.

    Args:
        signals: The columns are long signals, so a steadily rising first one is their axis.
        rows: The number of rows that the caller expects, if it knows.
    """
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        cells = sheet_cells(path, choices.variable)
    else:
        cells = text_cells(path, choices.encoding, notes)
    head = list(itertools.islice(cells.rows, _LAYOUT_ROWS))
    layout = find_layout(head, rows, cells.delimiter == " ")
    if layout is None:
        raise ValueError(f"{path} holds no table of numbers")

    def title(column: int) -> str:
        return f"column {column + 1}" + (f" ({name})" if (name := layout.name(column)) else "")

    columns = layout.numeric
    if choices.columns:
        columns = [_find_column(path, layout, wanted) for wanted in choices.columns]
    else:
        for column in range(max(map(len, layout.headers), default=0)):
            if layout.name(column) and column not in layout.numeric + layout.labels:
                notes.append(f"{path}: left out {title(column)}, which is empty")
        for column in layout.labels:
            sample = next(c for row in head[::-1] if (c := cell_at(row.cells, column)))
            if re.fullmatch(r"[-+$€£(]*[\d.,]+\s*[^\d\s]{0,3}", sample) and column > 0:
                columns = sorted([*columns, column])  # so that its first cell is reported
            else:
                notes.append(f"{path}: left out {title(column)}, which holds text or dates")

    converter = _Converter(
        path, columns, [title(c) for c in columns], cells.delimiter, choices.decimal
    )
    body = _data_rows(itertools.chain(head[layout.first :], cells.rows), layout, path, notes)
    parts, count = [], 0
    while chunk := list(itertools.islice(body, max(_CHUNK_CELLS // len(columns), 16))):
        parts.append(converter.convert(chunk))
        check_size(path, (count := count + len(chunk), len(columns)))
    if not parts:
        raise ValueError(f"{path} holds no table of numbers")
    values = np.concatenate(parts)

    kept, leading = [], not choices.columns
    for position, column in enumerate(columns):
        named = layout.names_an_index(column)
        if not signals:
            counting = np.array_equal(np.diff(values[:, position]), np.ones(len(values) - 1))
            named = position == 0 and (
                named or (counting and bool(_CHANNEL_NAME.fullmatch(layout.name(column))))
            )
        tall = len(values) > len(columns) > 1
        if not choices.columns and is_axis(
            values[:, position], named, signals and tall and leading
        ):
            notes.append(f"{path}: left out {title(column)} as time or an index (see --columns)")
        else:
            kept.append(position)
            leading = False
    if not kept:
        raise ValueError(f"{path} holds nothing but a time or index column")
    return Table(values[:, kept], [layout.name(columns[position]) for position in kept])


def _find_column(path: Path, layout: Layout, wanted: str) -> int:
    present = sorted(layout.numeric + layout.labels)
    for matches in (lambda c: layout.name(c) == wanted, lambda c: str(c + 1) == wanted):
        if found := [column for column in present if matches(column)]:
            return found[0]
    listed = ", ".join(layout.name(column) or str(column + 1) for column in present)
    raise ValueError(f"{path} has no column {wanted!r}; it has {listed}")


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
        decimal: str | None,
    ) -> None:
        self.path, self.columns, self.titles = path, columns, titles
        self.delimiter, self.decimal = delimiter, decimal

    def convert(self, rows: list[Row]) -> np.ndarray:
        cells = [cell_at(row.cells, column) for row in rows for column in self.columns]
        text = "".join(cells)
        if self.decimal is None and ("." in text or "," in text):
            self.decimal = numbers.proven_decimal(cells) or self._usual_decimal(rows, cells)
        decimal = self.decimal or "."
        values = None
        if "_" not in text and ("," if decimal == "." else ".") not in text:
            try:
                values = np.array(
                    [c.replace(",", ".") for c in cells] if decimal == "," else cells, float
                )
            except ValueError:
                values = None
        if values is None:
            values = np.array([self._parse(cell, decimal) for cell in cells], float)
        for index in np.flatnonzero(~np.isfinite(values))[:1]:
            cell = cells[index]
            fault = f"{cell!r} is not a finite number" if cell else "the value is missing"
            if numbers.is_number(cell) and np.isnan(values[index]):
                fault = f"{cell!r} does not have the decimal mark {decimal!r} of the other numbers"
            raise ValueError(f"{self._place(rows, int(index))}: {fault}")
        return values.reshape(len(rows), -1)

    def _parse(self, cell: str, decimal: str) -> float | None:
        # A spreadsheet's stored numbers may stand beside numbers typed as text.
        stored = self.delimiter is None and "e" in cell and "," not in cell
        return numbers.parse(cell, "." if stored else decimal)

    def _usual_decimal(self, rows: list[Row], cells: list[str]) -> str | None:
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
            f"{self._place(rows, marked[0])}: the {mark!r} in {cells[marked[0]]!r} may mark "
            "decimals or thousands; say which is the decimal mark with --decimal"
        )

    def _place(self, rows: list[Row], index: int) -> str:
        row, column = divmod(index, len(self.columns))
        return f"{self.path}, row {rows[row].number}, {self.titles[column]}"


def write_table(
    path: Path, values: np.ndarray, names: Sequence[str], labels: Sequence[str] | None = None
) -> None:
    """Comma-separated UTF-8 with a header row, and with `labels` a first column of row names."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, names))
        for index, row in enumerate(values):
            writer.writerow([*([_as_text(labels[index])] if labels else []), *map(str, row)])


def _as_text(name: str) -> str:
    """With an apostrophe before what a spreadsheet would take for a formula or a number."""
    name = " ".join(name.split())
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after one.
    name = re.sub(r';(?=[\s"]*[=+\-@])', ";'", name)
    risky = name.lstrip('"').startswith(
        tuple("=+-@#%\uff1d\uff0b\uff0d\uff20")
    ) or numbers.is_number(name)
    return f"'{name}" if risky else name
