"""Users' files as a matrix with a row for each channel, and fitting those rows to the data's."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsep.io import formats
from torchsep.io.common import Choices, existing
from torchsep.io.inputs import Mixtures
from torchsep.io.tables import columns
from torchsep.io.tables.reading import read_table

# Wavelengths below this are in micrometres, and others in nanometres.
_MICROMETRES = 100


class Matrix(NamedTuple):
    """`values (channels, sources)`, with whatever names the file has for them."""

    values: np.ndarray
    channels: list[str]
    sources: list[str]
    wavelengths: tuple[float, ...] = ()


def read_matrix(
    path: str | Path, choices: Choices, notes: list[str], sources: int | None = None
) -> Matrix:
    """`choices.channels` and `sources` are the numbers that the caller expects, if it knows."""
    path = existing(path)
    reader = formats.identify(path, choices)[0]
    if reader == "table":
        return _from_table(path, choices, notes, sources)
    data = formats.read(path, choices, notes) if reader in ("arrays", "envi") else None
    if data is None or data.kind != "array":
        raise ValueError(
            f"{path} cannot hold a matrix; give a table, .npy, .npz, .mat or an ENVI library"
        )
    if data.values.ndim != 2:
        raise ValueError(f"{path} holds an array of shape {data.values.shape}, not a matrix")
    return Matrix(data.values, [], list(data.origin or ()), data.wavelengths)


def _from_table(path: Path, choices: Choices, notes: list[str], sources: int | None) -> Matrix:
    table = read_table(path, choices, notes)
    values, names, labels = table.values, table.names, table.labels
    left_out = table.left_out_beside_labels()
    matrix = Matrix(values, labels, names * all(names), columns.as_numbers(labels))
    settled = bool(choices.columns) or values.shape[1] == sources
    # A header of numbers reads as a first row of values.
    headless_and_wide = not any(names) and values.shape[1] > max(len(values), 4)
    settled = settled or (headless_and_wide and len(values) == choices.channels)
    corner = labels[0] if labels else ""
    if headless_and_wide and columns.is_axis_of_matrix(values.T, corner, False) and not settled:
        matrix = Matrix(values[1:].T, [], labels[1:], tuple(values[0]))
        notes.append(f"{path}: its first row holds wavelengths, so each other row is a source")
    elif columns.is_axis_of_matrix(values, names[0], table.indexes[0]) and not settled:
        stated = () if values[0, 0] in (0, 1) else tuple(values[:, 0])
        matrix = Matrix(values[:, 1:], labels, names[1:] * all(names[1:]), stated)
        left_out.append(f"{table.titles[0]} as wavelengths or an index (see --mixing-columns)")
    notes.extend(f"{path}: left out {entry}" for entry in left_out)
    return matrix


def fitted(matrix: Matrix, mixtures: Mixtures, path: str, notes: list[str]) -> Matrix:
    """The matrix with its rows in the order of the channels, going by names or wavelengths."""
    wanted, count = _keys(mixtures.names), len(mixtures.names)
    down, across = (set(wanted) <= set(_keys(names)) for names in (matrix.channels, matrix.sources))
    if wanted and across and not down and (matrix.channels or len(matrix.values) != count):
        matrix = Matrix(matrix.values.T, matrix.sources, matrix.channels)
        notes.append(f"{path}: its columns bear the channels' names, so each row is a source")
    labels, values = _keys(matrix.channels), matrix.values
    if wanted and set(wanted) <= set(labels):
        if labels != wanted:
            notes.append(f"{path}: its rows were matched to the channels by name")
        return matrix._replace(values=values[[labels.index(name) for name in wanted]])
    if matrix.wavelengths and mixtures.wavelengths:
        return matrix._replace(values=_resampled(matrix, mixtures.wavelengths, path, notes))
    if len(values) == mixtures.stored != count:
        return matrix._replace(values=values[mixtures.places])
    if wanted and labels and len(labels) == count:
        notes.append(f"{path}: its rows are not named as the channels, and were taken in order")
    return matrix


def _keys(names: list[str]) -> list[str]:
    """The names as they are compared; none unless all are there and differ."""
    keys = [
        " ".join(name.removeprefix("'").replace(";'", ";").casefold().split()) for name in names
    ]
    return keys if all(keys) and len(set(keys)) == len(keys) else []


def _resampled(matrix: Matrix, wavelengths: list[float], path: str, notes: list[str]) -> np.ndarray:
    have, want = (
        np.array(w) * (1000 if max(w) < _MICROMETRES else 1)
        for w in (matrix.wavelengths, wavelengths)
    )
    spacing = np.median(np.abs(np.diff(have))) if len(have) > 1 else 0
    if len(have) == len(want) and np.abs(have - want).max() <= 0.1 * spacing:
        return matrix.values
    if want.min() < have.min() - spacing or want.max() > have.max() + spacing:
        if len(have) == len(want):
            notes.append(
                f"{path}: its wavelengths are not the data's; its rows were taken in order"
            )
            return matrix.values
        raise ValueError(
            f"{path} covers {have.min():g} to {have.max():g} nm, but the data {want.min():g} to "
            f"{want.max():g}; choose the bands that both have with --columns"
        )
    notes.append(f"{path}: resampled from its {len(have)} wavelengths to the data's {len(want)}")
    # Libraries fill the bands that they lack, such as those of water vapour, with zeros.
    stated = matrix.values.any(1) | (matrix.values.shape[1] < 3) | (not matrix.values.any())
    order = np.flatnonzero(stated)[np.argsort(have[stated])]
    return np.stack([np.interp(want, have[order], s[order]) for s in matrix.values.T], 1)
