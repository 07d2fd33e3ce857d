"""The rows of a text table or a spreadsheet, as cells."""

import csv
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchsep.io.common import optional, reading
from torchsep.io.tables import numbers
from torchsep.io.text import GUESSED, detect_encoding, open_text

MOST_BYTES = 2**32
_DELIMITERS = ("\t", ";", "|", ",", " ")
_SNIFFED_LINES = 400
# East Asian keyboards type digits and signs at full width.
_NARROW = {ord(sign) + 0xFEE0: sign for sign in "0123456789.+-"}
_PADDING = " \t\u00a0\u200b\ufeff\x1a\0"


class Row(NamedTuple):
    """`number` counts from 1, as an editor does. `cells` has no empty ones at its end."""

    number: int
    cells: list[str]
    stored: dict[int, float] | None = None  # a spreadsheet's numbers, by column


class Gap(NamedTuple):
    """A run of empty rows. `delimited` ones have cells, as missing samples do."""

    first: int
    last: int
    delimited: bool


class Cells(NamedTuple):
    """The rows that are not empty. A spreadsheet has no `delimiter`.

    `gaps` fills with the others as `rows` is read.
    """

    rows: Iterator[Row]
    delimiter: str | None
    gaps: list[Gap]


def text_cells(path: Path, encoding: str | None, notes: list[str]) -> Cells:
    _check_bytes(path, path.stat().st_size)
    named, encoding = encoding, encoding or detect_encoding(path)
    if not named and encoding == GUESSED:
        notes.append(f"{path} is not Unicode; names were read as Windows-1252 (see --encoding)")
    with open_text(path, encoding) as file:
        head = list(itertools.islice((line for line in file if line.strip()), _SNIFFED_LINES))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0].lstrip("\ufeff")) if head else None
    delimiter = declared[1] if declared else _best_delimiter(head)

    def rows() -> Iterator[Row]:
        with open_text(path, encoding) as file, reading(path, "a table"):
            yield from _tidy(_split(file, delimiter), gaps)

    gaps: list[Gap] = []
    return Cells(rows(), delimiter, gaps)


def sheet_cells(path: Path, name: str | None) -> Cells:
    openpyxl = optional("openpyxl", "files", "reading .xlsx")
    with reading(path, "a workbook"), zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    _check_bytes(path, unpacked)

    def rows() -> Iterator[Row]:
        with path.open("rb") as file:
            with reading(path, "a workbook"):
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                sheets = {sheet.title: sheet for sheet in book.worksheets}
                for sheet in sheets.values():
                    sheet.reset_dimensions()  # some writers state them wrongly
                filled = [title for title, sheet in sheets.items() if _has_numbers(sheet)]
            if name not in sheets and (name is not None or len(filled) > 1):
                raise ValueError(f"{path} has the sheets {', '.join(sheets)}; choose one by name")
            with reading(path, "a workbook"):
                sheet = sheets[name or (filled or [*sheets])[0]]
                yield from _tidy(enumerate(sheet.iter_rows(values_only=True), 1), gaps)

    gaps: list[Gap] = []
    return Cells(rows(), None, gaps)


def _check_bytes(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"{path} holds {size:,} bytes, above the limit of {MOST_BYTES:,}")


def _has_numbers(sheet: Any) -> bool:
    rows = itertools.islice(sheet.iter_rows(values_only=True), _SNIFFED_LINES)
    return (
        sum(numbers.is_number(cell) for row in _tidy(enumerate(rows), []) for cell in row.cells) > 1
    )


def _split(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        lines = (re.sub(r"[ \t]+", " ", line.strip(" \t\n")) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    for cells in reader:
        yield reader.line_num, cells


def _tidy(rows: Iterable[tuple[int, Sequence[Any]]], gaps: list[Gap]) -> Iterator[Row]:
    for number, entries in rows:
        stored = None
        if isinstance(entries, tuple):  # a sheet's row, whose text serves only to find the layout
            stored = {i: float(e) for i, e in enumerate(entries) if type(e) in (int, float)}
            entries = ["" if entry is None else str(entry) for entry in entries]
        cells = [(c if c.isascii() else c.translate(_NARROW)).strip(_PADDING) for c in entries]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells, stored)
            continue
        delimited = len(entries) > 1 and stored is None
        if gaps and gaps[-1].last == number - 1:
            gaps[-1] = Gap(gaps[-1].first, number, gaps[-1].delimited or delimited)
        else:
            gaps.append(Gap(number, number, delimited))


def _best_delimiter(lines: list[str]) -> str:
    """The one that leaves the largest share of numbers."""

    def body(delimiter: str) -> list[list[str]]:
        try:
            rows = [row.cells for row in _tidy(_split(lines, delimiter), [])]
        except csv.Error:
            return []
        return rows[len(rows) // 2 :]

    def score(delimiter: str) -> tuple[float, bool]:
        rows = body(delimiter)
        cells = [cell for row in rows for cell in row if cell]
        return sum(map(numbers.is_number, cells)) / max(len(cells), 1), len(cells) > len(rows)

    best = max(_DELIMITERS, key=score)
    # "-0,05" is one number with a decimal comma: no program writes integers that way.
    pairs = body(",")
    if best == "," and all(len(row) <= 2 and numbers.is_number(",".join(row)) for row in pairs):
        telling = (row[0] == "-0" or re.match(r"0\d", row[-1]) for row in pairs if len(row) == 2)
        return "\t" if any(telling) else best
    return best
