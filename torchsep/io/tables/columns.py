"""Telling a table's signals from its clocks, counters and markers, by their values."""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from torchsep.io.tables import numbers
from torchsep.io.tables.layout import INDEX_NAME, MANY_BANDS, is_scale
from torchsep.io.tables.reading import Table

# What a column may be that says where the samples lie, the most telling first.
AXES = ("time or another axis", "a counter")
BESIDE = "no part of the spectra"
_SPECTRAL_NAME = re.compile(
    r"(?:nm|[uµμ]m|microns?|lambda|λ|wl|wave\w*|bands?|cm-1|1/cm|raman.?shift|m/z|energy|k?ev|"
    r"k?hz|freq\w*|ppm|channels?|ch|mic|microphone|sensor)\W*(?:[(\[/_ ].*)?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"^'|\s*(?:nm|[uµμ]m|cm-1)$")
# Over this many samples, no mixture of signals rises without ever falling.
_STEADY_ROWS = 32
_STRETCHES = 16
# A channel of events has no more levels than this, and changes in no larger share of its samples.
_EVENT_LEVELS, _EVENT_SHARE = 32, 0.02


def is_axis_name(name: str) -> bool:
    return bool(name and (INDEX_NAME.fullmatch(name) or _SPECTRAL_NAME.fullmatch(name)))


def is_wavelength(name: str) -> bool:
    return name.lower().startswith("wave")


def bands_among(names: Sequence[str]) -> list[int]:
    """The columns that are named by wavelengths, if that is most of them."""
    bands = [index for index, name in enumerate(names) if as_numbers([name])]
    wavelengths = np.array(as_numbers([names[band] for band in bands]))
    if len(bands) < max(3, 0.6 * len(names)) or not is_scale(wavelengths):
        return []
    return [] if wavelengths[0] in (0, 1) and (np.diff(wavelengths) == 1).all() else bands


def classify(table: Table) -> list[str]:
    """For each column of signals: one of `AXES`, another reason to doubt it, or nothing."""
    length, count = table.values.shape
    present = [column[~np.isnan(column)] for column in table.values.T]
    variety, bands = list(map(_variety, present)), set(bands_among(table.names))
    kinds: list[str] = []
    for index, column in enumerate(present):
        leading = length > count > 1 and all(kind in AXES for kind in kinds)
        at_edge = leading or index == count - 1
        if index < table.axes:
            kinds.append(AXES[0])
        elif len(bands) >= MANY_BANDS:
            along = _is_axis(column, table.indexes[index], leading=True)
            kinds.append("" if index in bands else AXES[0] if along else BESIDE)
        elif not len(column):
            kinds.append("")
        elif _is_counter(column) and count > 1:
            kinds.append(AXES[1])
        elif _is_axis(column, table.indexes[index], leading) or (
            count > 1 and _is_clock(column, at_edge)
        ):
            kinds.append(AXES[0])
        elif length > _STEADY_ROWS and sorted(variety)[-min(2, count)] > 5 * variety[index]:
            kinds.append(_why_no_signal(column))
        else:
            kinds.append("")
    return kinds


def among_sensors(x: np.ndarray) -> list[str]:
    """For each channel of a recording, in any unit: what it is instead of a signal, or nothing."""
    usual, kinds = np.median([_variety(row) for row in x]), []
    for row in x:
        steps = np.diff(row := row[~np.isnan(row)])
        moves = steps[steps != 0]
        if len(row) <= _STEADY_ROWS or not len(moves):
            kinds.append("")
        elif _is_clock(row, at_edge=True):
            kinds.append("a clock or counter")
        else:
            rare = len(moves) < _EVENT_SHARE * len(row) and usual > 5 * _EVENT_LEVELS
            kinds.append("event markers" * bool(rare and len(np.unique(row)) <= _EVENT_LEVELS))
    return kinds


def _variety(column: np.ndarray) -> int:
    return len(np.unique(column[:: 1 + len(column) // 10_000]))


def has_axis(table: Table) -> bool:
    return any(kind in AXES for kind in classify(table))


def numbers_the_rows(table: Table) -> bool:
    first = table.values[:, 0]
    counting = len(first) > 2 and first[0] in (0, 1) and (np.diff(first) == 1).all()
    return bool(counting or table.axes) or _is_axis(first, table.indexes[0], leading=False)


def is_axis_of_matrix(values: np.ndarray, names: Sequence[str], indexes: bool) -> bool:
    """Whether a matrix's first column holds wavelengths or the like, rather than a source.

    A source may rise steadily too, so there must be more to go by.
    """
    first, others, name = values[:, 0], values[:, 1:], names[0]
    if others.size == 0 or name.startswith("source_"):
        return False
    if name == "wavelength" or list(names[:2]) == ["channel", "source_1"]:
        return True  # as in mixing.csv, where they are in the order of the channels
    # Spectrometers that overlap step back now and then.
    steady = len(first) > 1 and _is_steady(first, share=0.9)
    if indexes or is_axis_name(name):
        return steady or (indexes and len(first) == 1)
    if not steady or first.min() <= 0:
        return False
    if first.min() > max(10 * np.abs(others).max(), 100 * (len(first) < 4)):
        return True
    steps = np.abs(np.diff(first))
    even = np.mean(np.abs(steps - np.median(steps)) < 0.3 * np.median(steps)) > 0.8
    if len(first) < 8:
        return bool(even and len(first) > 2 and first.min() >= 100)
    return bool(even) and not any(_is_steady(other, share=0.9) for other in others.T)


def as_numbers(names: Sequence[str]) -> tuple[float, ...]:
    """The names as numbers, such as wavelengths, if all are; otherwise nothing."""
    bare = [_UNIT.sub("", name) for name in names]
    found = [numbers.parse(name, "," if "," in name else ".") for name in bare]
    return tuple(value for value in found if value is not None) * (None not in found)


def as_seconds(labels: Sequence[str]) -> np.ndarray | None:
    """From the first one, if they are dates or times of day as ISO 8601 writes them."""
    day = "2000-01-01T" * bool(labels and re.match(r"\d\d:\d\d", labels[0]))
    try:
        times = [datetime.fromisoformat(day + label) for label in labels]
        return np.array([(time - times[0]).total_seconds() for time in times])
    except (ValueError, TypeError):
        return None


def gaps(axis: np.ndarray, labels: Sequence[str] = ()) -> list[str]:
    """Where an otherwise even axis jumps ahead, in words; by its `labels`, if it has any."""
    steps = np.diff(axis)
    if len(steps) < 8 or not (usual := np.median(steps)):
        return []
    # A clock that is read in bursts has long steps too, and many.
    longest = max(1.5, 3 * np.quantile(steps / usual, 0.8) - 1.5)
    jumps = np.flatnonzero(steps / usual > longest)
    if not len(jumps):
        return []
    more = f", and {len(jumps) - 1} more" * (len(jumps) > 1)
    ends = [labels[at] if labels else f"{axis[at]:.15g}" for at in (jumps[0], jumps[0] + 1)]
    return [f"has a gap, from {ends[0]} to {ends[1]}{more}"]


def _is_steady(column: np.ndarray, share: float = 1.0) -> bool:
    steps = np.diff(column)
    return bool(max(np.mean(steps >= 0), np.mean(steps <= 0)) >= share and column[0] != column[-1])


def _is_axis(column: np.ndarray, named: bool, leading: bool) -> bool:
    steps = np.diff(column)
    if len(steps) == 0:
        return named
    if named:
        # The clock of trials that follow each other starts again now and then.
        return _is_steady(column) or bool(np.mean(steps > 0) > 0.9)
    even = len(steps) > 3 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    strict = len(steps) > _STEADY_ROWS and bool(steps.all())
    return leading and _is_steady(column) and (even or strict)


def _is_counter(column: np.ndarray) -> bool:
    """Whole numbers that go up by one small step, but for wrapping round and lost samples."""
    if len(column) <= _STEADY_ROWS or (column != np.round(column)).any():
        return False
    steps = np.diff(column)
    moves = steps[steps != 0]
    return len(moves) > 0.3 * len(steps) and max(np.mean(moves == step) for step in (1, 2)) > 0.9


def _is_clock(column: np.ndarray, at_edge: bool) -> bool:
    """It runs at an even pace, if perhaps in bursts; at a table's edge it may also start again."""
    if len(column) <= _STEADY_ROWS:
        return False
    steps = np.diff(column)
    pace = np.diff(column[:: len(steps) // _STRETCHES])
    if _is_steady(column, share=0.99) and (usual := np.median(pace)):
        return bool(np.mean(np.abs(pace / usual - 1) < 0.2) > 0.75)
    usual = np.median(steps)
    return bool(at_edge and usual > 0 and np.mean(np.abs(steps / usual - 1) < 1e-3) > 0.9)


def _why_no_signal(column: np.ndarray) -> str:
    """About a column with far fewer distinct values than the signals beside it."""
    changes = np.mean(np.diff(column) != 0)
    if changes == 0:
        return "constant"
    return "event markers" if changes < 0.25 and (column == np.round(column)).all() else ""
