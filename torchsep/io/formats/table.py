"""A table of signals: which way they run, and which of them are no signals at all."""

from pathlib import Path

import numpy as np

from torchsep.io.common import Choices
from torchsep.io.dataset import Axis, Dataset
from torchsep.io.tables import columns
from torchsep.io.tables.reading import Table, read_table


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    table = read_table(path, choices, notes)
    in_rows = _runs_in_rows(table, choices)
    if in_rows:
        table = _turned(path, table, choices)
    values, names, titles = table.values.T, table.names, table.titles

    kinds = [""] * len(values) if choices.columns and not in_rows else columns.classify(table)
    kept = [index for index, kind in enumerate(kinds) if kind not in columns.AXES]
    if not kept:
        raise ValueError(f"{path} holds nothing but a time or index column")
    axes = [index for kind in columns.AXES for index, its in enumerate(kinds) if its == kind]
    for index in axes:
        notes.extend(f"{path}: {titles[index]} {gap}" for gap in columns.gaps(values[index]))
    along = Axis(names[axes[0]] or "time", values[axes[0]]) if axes else None
    if table.labels and not (axes and kinds[axes[0]] == columns.AXES[0]):
        along = Axis(table.labels_name or "time", table.labels)
    return Dataset(
        "table",
        values[kept],
        "CT",
        tuple(names[index] for index in kept),
        columns.as_numbers([names[index] for index in kept]),
        suspect=tuple(
            (place, f"as {kinds[index]}") for place, index in enumerate(kept) if kinds[index]
        ),
        left_out=(*(f"{titles[index]} as {kinds[index]}" for index in axes), *table.left_out),
        along=along,
        layout="rows" if in_rows else "columns",
        origin=tuple(titles[index] for index in kept),
    )


def _runs_in_rows(table: Table, choices: Choices) -> bool:
    height, width = table.values.shape
    if choices.channel_axis is not None:
        if choices.channel_axis not in ("0", "1", "-1", "-2"):
            raise ValueError("for a table, --channel-axis is 0 for its rows or 1 for its columns")
        return choices.channel_axis in ("0", "-2")
    if choices.channels is not None:
        # Either side may hold an axis beside the channels.
        rows, across = (0 <= size - choices.channels <= 1 for size in (height, width))
        if rows != across:
            return rows and (width > height or not columns.has_axis(table))
    # There are usually fewer channels than samples.
    return width >= height


def _turned(path: Path, table: Table, choices: Choices) -> Table:
    """The table with its rows as columns. A column that only numbers the rows is left out."""
    numbering = not choices.columns and columns.numbers_the_rows(table)
    values, names = table.values[:, numbering:], table.names[numbering:]
    labels = table.labels or [""] * len(values)
    titles = [f"row {number}" for number in table.row_numbers]
    left_out = table.left_out_beside_labels()
    left_out += [f"{table.titles[0]} as an index"] * numbering
    indexes = [columns.is_axis_name(label) for label in labels]
    return Table(
        np.ascontiguousarray(values.T), labels, titles, indexes, left_out, names * all(names)
    )
