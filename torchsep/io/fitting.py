"""Fitting a user's matrix to the mixtures: its rows to their channels, and its units to theirs."""

from collections import Counter

import numpy as np
from torch import Tensor

from torchsep.io.common import listed
from torchsep.io.inputs import Mixtures
from torchsep.io.matrices import Matrix
from torchsep.io.outputs import source_names

# Without a unit, wavelengths below this are in micrometres, and others in nanometres.
_MICROMETRES = 100
_NANOMETRES = {"millimeters": 1e6, "mm": 1e6, "meters": 1e9, "m": 1e9, "angstroms": 0.1}
# A matrix of fewer rows is no library, and a value that it lacks is a mistake.
_LEAST_BANDS = 8


def fitted(
    matrix: Matrix, mixtures: Mixtures, path: str, notes: list[str]
) -> tuple[Matrix, Mixtures]:
    """Both with the same channels in the same order, and in the same units."""
    matrix = _in_order(matrix, mixtures, path, notes)
    if len(matrix.values) == len(mixtures.channels) and np.isnan(matrix.values).any():
        matrix = _known_sources(matrix, path, notes)
        rows = _complete_rows(matrix, mixtures, path, notes)
        matrix, mixtures = matrix._replace(values=matrix.values[rows]), mixtures.keeping(rows)
    return matrix, _in_units_of(matrix, mixtures, path, notes)


def _in_order(matrix: Matrix, mixtures: Mixtures, path: str, notes: list[str]) -> Matrix:
    wanted, count = _keys(mixtures.names), len(mixtures.channels)
    wanted = wanted * (len(set(wanted)) == count)
    down, across = (len({*wanted} & {*_keys(names)}) for names in (matrix.channels, matrix.sources))
    if across > max(down, count / 2) and (matrix.channels or len(matrix.values) != count):
        matrix, down = Matrix(matrix.values.T, matrix.sources, matrix.channels), across
        notes.append(f"{path}: its columns bear the channels' names, so each row is a source")
    values = matrix.values
    if down < count and matrix.wavelengths and mixtures.wavelengths:
        return matrix._replace(values=_resampled(matrix, mixtures, path, notes))
    if down:
        return matrix._replace(values=values[_by_name(matrix.channels, mixtures, path, notes)])
    if len(values) == len(mixtures.stored) != count:
        return matrix._replace(values=values[mixtures.places])
    if wanted and matrix.channels and len(values) == count:
        notes.append(f"{path}: its rows are not named as the channels, and were taken in order")
    return matrix


def _keys(names: list[str]) -> list[str]:
    """The names as they are compared."""
    return [
        " ".join(name.removeprefix("'").replace(";'", ";").casefold().split()) for name in names
    ]


def _by_name(labels: list[str], mixtures: Mixtures, path: str, notes: list[str]) -> list[int]:
    """Each channel's row. None is guessed from its spelling, as Fp1 is not Fp2."""
    keys, wanted = _keys(labels), _keys(mixtures.names)
    counts, stored = Counter(keys), _keys([channel.name for channel in mixtures.stored])
    rows = {place: keys.index(key) for place, key in enumerate(wanted) if counts[key] == 1}
    lacking = [place for place in range(len(wanted)) if place not in rows]
    unused = set(stored) - set(wanted)
    spare = [row for row, key in enumerate(keys) if row not in rows.values() and key not in unused]
    names, others = [mixtures.names[place] for place in lacking], [labels[row] for row in spare]
    in_order = list(rows.values()) == sorted(rows.values()) and spare == lacking
    if lacking and not (len(lacking) == len(spare) == 1 or in_order):
        raise ValueError(
            f"{path} has no row, or more than one, for the channels {listed(names)}"
            + f", and no channel is named {listed(others)}" * bool(others)
            + "; correct the names, or choose the channels with --columns"
        )
    if lacking:
        notes.append(f"{path}: took the rows {listed(others)} for the channels {listed(names)}")
    rows |= dict(zip(lacking, spare, strict=False))
    if (order := [rows[place] for place in range(len(wanted))]) != list(range(len(keys))):
        notes.append(f"{path}: its rows were matched to the channels by name")
    return order


def _in_nanometres(wavelengths: list[float], unit: str) -> np.ndarray:
    if unit.lower() == "wavenumber":
        return 1e7 / np.array(wavelengths)
    usual = 1000 if max(wavelengths) < _MICROMETRES else 1
    return np.array(wavelengths) * _NANOMETRES.get(unit.lower(), usual)


def _resampled(matrix: Matrix, mixtures: Mixtures, path: str, notes: list[str]) -> np.ndarray:
    units = matrix.wavelength_unit, mixtures.first.wavelength_unit if mixtures.first else ""
    # A table states no unit, and may well be in that of the data.
    units = units if all(units) else ("", "")
    have, want = map(_in_nanometres, (list(matrix.wavelengths), mixtures.wavelengths), units)
    spacing = np.median(np.diff(np.sort(have))) if len(have) > 1 else 0
    if len(have) == len(want) and np.abs(have - want).max() <= 0.1 * spacing:
        return matrix.values
    if want.min() < have.min() - spacing or want.max() > have.max() + spacing:
        if len(have) in (len(want), len(mixtures.stored)):
            notes.append(
                f"{path}: its wavelengths are not the data's; its rows were taken in order"
            )
            return matrix.values if len(have) == len(want) else matrix.values[mixtures.places]
        raise ValueError(
            f"{path} covers {have.min():g} to {have.max():g} nm, but the data {want.min():g} to "
            f"{want.max():g}; choose the bands that both have with --columns"
        )
    notes.append(f"{path}: resampled from its {len(have)} wavelengths to the data's {len(want)}")
    # Libraries fill the bands that they lack, such as those of water vapour, with zeros.
    stated = matrix.values.any(1) | (matrix.values.shape[1] < 3) | (not matrix.values.any())
    order, spectra = np.flatnonzero(stated)[np.argsort(have[stated])], []
    for spectrum in matrix.values[order].T:
        known = ~np.isnan(spectrum)
        values = np.interp(want, have[order][known], spectrum[known]) if known.any() else want
        # A band is unknown if more than a trace of it would come from an unknown neighbour.
        spectra.append(np.where(np.interp(want, have[order], known) > 0.9, values, np.nan))
    return np.stack(spectra, 1)


def _known_sources(matrix: Matrix, path: str, notes: list[str]) -> Matrix:
    """Without the spectra of a library that were measured at other wavelengths."""
    counts = np.count_nonzero(~np.isnan(matrix.values), 0)
    if len(matrix.values) < _LEAST_BANDS or (known := 2 * counts >= counts.max()).all():
        return matrix
    names = np.array(matrix.sources or source_names(len(known)))
    notes.append(f"{path}: left out {listed(names[~known].tolist())}, for lack of most bands")
    return matrix._replace(values=matrix.values[:, known], sources=names[known].tolist())


def _complete_rows(matrix: Matrix, mixtures: Mixtures, path: str, notes: list[str]) -> list[int]:
    unknown = np.isnan(matrix.values)
    (count, sources), rows = unknown.shape, np.flatnonzero(~unknown.any(1)).tolist()
    lost = listed(
        [
            mixtures.channels[row].title or f"channel {row + 1}"
            for row in np.flatnonzero(unknown.any(1))
        ]
    )
    spared = count >= _LEAST_BANDS and len(rows) >= max(min(sources, count / 2), 2)
    if not (spared and isinstance(mixtures.x, Tensor)):
        worst = int(unknown.sum(0).argmax())
        name = matrix.sources[worst] if matrix.sources else worst + 1
        raise ValueError(
            f"{path} lacks values for {lost}, most of them of the source {name}; fill them in, or "
            "choose others with --columns or --mixing-columns"
        )
    notes.append(f"left out {count - len(rows)} channels, for which {path} lacks values: {lost}")
    return rows


def _in_units_of(matrix: Matrix, mixtures: Mixtures, path: str, notes: list[str]) -> Mixtures:
    """An image has white at 1, unless the matrix holds spectra in the image's own integers."""
    x, first = mixtures.x, mixtures.first
    if first is None or first.white == 1 or not isinstance(x, Tensor):
        return mixtures
    # Then its entries are nearer to the stored values than to 1, by their ratios.
    peak = max(float(x.nan_to_num().abs().max()) * first.white, 16)
    if np.nanmax(np.abs(matrix.values)) <= peak**0.5:
        return mixtures
    notes.append(f"{path}: took it to be in the image's own units, in which white is {first.white}")
    return mixtures._replace(x=x * first.white, first=first._replace(white=1))
