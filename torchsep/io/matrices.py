"""Users' files as a matrix with a row for each channel."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsep.io import formats
from torchsep.io.common import Choices, chosen, existing
from torchsep.io.dataset import Dataset
from torchsep.io.tables import columns
from torchsep.io.tables.reading import read_table


class Matrix(NamedTuple):
    """`values (channels, sources)`, with whatever names the file has for them.

    They are in physical units, and NaN where a library lacks a band.
    """

    values: np.ndarray
    channels: list[str]
    sources: list[str]
    wavelengths: tuple[float, ...] = ()
    wavelength_unit: str = ""


def read_matrix(
    path: str | Path, choices: Choices, notes: list[str], sources: int | None = None
) -> Matrix:
    """`choices.channels` and `sources` are the numbers that the caller expects, if it knows."""
    path = existing(path)
    reader = formats.identify(path, choices)[0]
    if reader == "table":
        formats.check_variable(path, choices)
        return _from_table(path, choices, notes, sources)
    data = formats.look_into(path, choices, notes) if reader in ("arrays", "envi") else None
    if data is None or data.kind != "array":
        raise ValueError(
            f"{path} cannot hold a matrix; give a table, .npy, .npz, .mat or an ENVI library"
        )
    if len(data.axes) != 2:
        raise ValueError(f"{path} holds an array of shape {data.values.shape}, not a matrix")
    data = data.loaded(path)
    if not choices.masked:
        formats.check_valid(path, data)
    if reader == "arrays":
        return _of_chosen(path, Matrix(data.physical(), [], []), choices)
    values, bands = data.physical(), data.channels
    if choices.masked:
        values[[bool(band.bad) for band in bands]] = np.nan
    wavelengths = tuple(band.wavelength for band in bands)
    library = Matrix(values, [], data.origin, wavelengths * all(wavelengths), data.wavelength_unit)
    return _of_chosen(path, library, choices)


def _of_chosen(path: Path, matrix: Matrix, choices: Choices) -> Matrix:
    if not choices.columns:
        return matrix
    places = chosen(
        path, matrix.sources or [""] * matrix.values.shape[1], choices.columns, "source"
    )
    names = [matrix.sources[place] for place in places] if matrix.sources else []
    return matrix._replace(values=matrix.values[:, places], sources=names)


def _from_table(path: Path, choices: Choices, notes: list[str], sources: int | None) -> Matrix:
    if not choices.columns:
        return _as_laid_out(path, choices, notes, sources)[0]
    said: list[str] = []
    try:
        whole, in_rows = _as_laid_out(path, choices._replace(columns=None), said, None)
    except ValueError:  # the fault may lie in a column that is not wanted
        return _as_laid_out(path, choices, notes, sources)[0]
    if in_rows:
        notes += said
        return _of_chosen(path, whole, choices)
    part = _as_laid_out(path, choices, notes, sources)[0]
    if any(np.array_equal(source, whole.wavelengths) for source in part.values.T):
        return part  # what looked like wavelengths is a source
    return part._replace(wavelengths=whole.wavelengths)


def _as_laid_out(
    path: Path, choices: Choices, notes: list[str], sources: int | None
) -> tuple[Matrix, bool]:
    """And whether each row of the table is a source."""
    table = read_table(path, choices, notes)
    data = Dataset("array", table.values, "CQ").loaded(path)
    if not choices.masked:
        formats.check_valid(path, data)
    values, names, labels = data.physical(), table.names, table.labels
    left_out = table.left_out_beside_labels()
    matrix = Matrix(values, labels, names * all(names), columns.as_numbers(labels))
    settled = bool(choices.columns) or values.shape[1] == sources
    bands = columns.bands_among(names)
    # A header of a few numbers reads as a first row of values.
    headless_and_wide = not any(names) and values.shape[1] > max(len(values), 4)
    settled = settled or (headless_and_wide and len(values) == choices.channels)
    corner, known = labels[0] if labels else "", np.nan_to_num(values)
    first_is_axis = columns.is_axis_of_matrix(known, names, table.indexes[0])
    in_rows = True
    if headless_and_wide and columns.is_axis_of_matrix(known.T, [corner], False) and not settled:
        matrix = Matrix(values[1:].T, [], labels[1:], tuple(values[0]))
    elif bands and not settled and _are_channels(len(bands), len(values), choices.channels):
        wavelengths = columns.as_numbers([names[band] for band in bands])
        matrix = Matrix(values[:, bands].T, [], labels, wavelengths)
        left_out += [f"{t} as no wavelength" for i, t in enumerate(table.titles) if i not in bands]
    else:
        in_rows = False
        if first_is_axis and not settled:
            stated = (
                ()
                if values[0, 0] in (0, 1) and not columns.is_wavelength(names[0])
                else tuple(values[:, 0])
            )
            matrix = Matrix(values[:, 1:], labels, names[1:] * all(names[1:]), stated)
            left_out.append(f"{table.titles[0]} as wavelengths or an index (see --mixing-columns)")
    if in_rows:
        notes.append(f"{path}: its first row holds wavelengths, so each other row is a source")
    notes.extend(f"{path}: left out {entry}" for entry in left_out)
    return matrix, in_rows


def _are_channels(columns: int, rows: int, channels: int | None) -> bool:
    """Whether columns that are named by numbers are the bands. Sources may be named so too."""
    return columns == channels or (columns > rows != channels)
