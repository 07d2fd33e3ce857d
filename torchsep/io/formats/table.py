"""A table of signals: which way they run, and which of them are no signals at all."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from torchsep.io.common import MOST_CHANNELS, Choices, chosen
from torchsep.io.dataset import Axis, Channel, Dataset
from torchsep.io.tables import columns
from torchsep.io.tables.reading import NoSuchColumnError, Table, read_table


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    table, rows = _read(path, choices, notes)
    in_rows = bool(rows) or _runs_in_rows(table, choices)
    if in_rows:
        table = _turned(table, choices._replace(columns=None) if rows else choices, rows)
    values, names, titles = table.values.T, table.names, table.titles

    kinds = [""] * len(values) if choices.columns and not in_rows else columns.classify(table)
    if rows:
        kinds[-len(rows) :] = [""] * len(rows)
    kept = [
        index for index, kind in enumerate(kinds) if kind not in (*columns.AXES, columns.BESIDE)
    ]
    if not kept:
        raise ValueError(f"{path} holds nothing but a time or index column")
    axes = [index for kind in columns.AXES for index, its in enumerate(kinds) if its == kind]
    for index in axes:
        notes.extend(f"{path}: {titles[index]} {gap}" for gap in columns.gaps(values[index]))
    along = Axis(names[axes[0]] or "time", values[axes[0]]) if axes else None
    if table.labels and not (axes and kinds[axes[0]] == columns.AXES[0]):
        along = Axis(table.labels_name or "time", table.labels)
        if (seconds := columns.as_seconds(table.labels)) is not None:
            notes.extend(f"{path}: its clock {gap}" for gap in columns.gaps(seconds, table.labels))
    wavelengths = columns.as_numbers([names[index] for index in kept]) or [0.0] * len(kept)
    channels = tuple(
        Channel(names[i], wavelength=w, suspect=f"as {kinds[i]}" * bool(kinds[i]), title=titles[i])
        for i, w in zip(kept, wavelengths, strict=True)
    )
    others = [f"{titles[i]} as {kind}" for i, kind in enumerate(kinds) if i not in kept]
    return Dataset(
        "table",
        values[kept],
        "CT",
        channels,
        left_out=(*others, *table.left_out),
        along=along,
        layout="rows" if in_rows else "columns",
    )


def _read(path: Path, choices: Choices, notes: list[str]) -> tuple[Table, list[int]]:
    """The table, and the rows that `--columns` chooses, if those are the channels."""
    wanted, everything = choices.columns or (), choices._replace(columns=None)
    try:
        table = read_table(path, choices, said := list[str]())
    except NoSuchColumnError:
        table = read_table(path, everything, notes)
        if not set(wanted) <= set(table.labels):
            raise
        return table, chosen(path, table.labels, wanted, "row")
    height = len(table.values)
    numbered = wanted and all(
        w.isdecimal() and int(w) <= height and w not in table.names for w in wanted
    )
    if numbered and height <= MOST_CHANNELS:
        with suppress(ValueError):  # a fault may lie in a column that is not wanted
            whole = read_table(path, everything, of_whole := list[str]())
            wide = whole.values.shape[1] > 4 * height and not columns.bands_among(whole.names)
            plain = wide or choices.channel_axis is not None
            if plain and _runs_in_rows(whole, everything._replace(channels=None)):
                notes += of_whole
                return whole, [int(number) - 1 for number in wanted]
    notes += said
    return table, []


def _runs_in_rows(table: Table, choices: Choices) -> bool:
    height, width = table.values.shape
    if choices.channel_axis is not None:
        if choices.channel_axis not in ("0", "1", "-1", "-2"):
            raise ValueError("for a table, --channel-axis is 0 for its rows or 1 for its columns")
        return choices.channel_axis in ("0", "-2")
    if choices.channels is not None:
        if bands := columns.bands_among(table.names):
            # A library is resampled to the wavelengths, so it need not have as many.
            return height == choices.channels != len(bands)
        # Either side may hold an axis beside the channels.
        rows, across = (0 <= size - choices.channels <= 1 for size in (height, width))
        if rows != across:
            return rows and (width > height or not columns.has_axis(table))
    # There are usually fewer channels than samples.
    return width >= height


def _turned(table: Table, choices: Choices, rows: list[int]) -> Table:
    """The table, or those rows of it, with rows as columns, and without what only numbers them."""
    kept = columns.bands_among(table.names) if not choices.columns else []
    numbering = not choices.columns and columns.numbers_the_rows(table)
    kept = kept or list(range(numbering, len(table.names)))
    rows = rows or list(range(len(table.values)))
    values, names = table.values[np.ix_(rows, kept)], [table.names[i] for i in kept]
    labels = [table.labels[row] if table.labels else "" for row in rows]
    titles = [f"row {table.row_numbers[row]}" for row in rows]
    left_out = table.left_out_beside_labels()
    others = sorted(set(range(len(table.titles))) - set(kept))
    left_out += [f"{table.titles[index]} as an index" for index in others]
    indexes = [columns.is_axis_name(label) for label in labels]
    if header := columns.as_numbers(names):  # it is their axis, as a first row would be
        values, names = np.r_[[header], values], []
        labels, titles = [table.labels_name, *labels], ["the header", *titles]
        indexes = [True, *indexes]
    return Table(
        np.ascontiguousarray(values.T),
        labels,
        titles,
        indexes,
        left_out,
        names * all(names),
        axes=int(bool(header)),
    )
