"""Drawing signals and images, without a screen."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_MOST_PANELS = 8
_POINTS = 2000
_FRAME, _DECIBELS = 512, 70


def outline(block: np.ndarray, length: int) -> np.ndarray:
    """The extremes of short stretches of a block, as many as its share of `length` deserves."""
    if block.ndim > 2:
        step = max(1, max(block.shape[-2:]) // 600)
        shown = block[:_MOST_PANELS, ..., ::step, ::step].real
        # Of a stack, the largest value along its depth; three layers are colours.
        return np.fmax.reduce(shown, 1) if shown.ndim == 4 and shown.shape[1] != 3 else shown.copy()
    rows = block[:_MOST_PANELS].real
    if length <= 2 * _POINTS:
        return rows.copy()
    starts = np.arange(0, rows.shape[1], length // _POINTS)
    extremes = [bound.reduceat(rows, starts, axis=1) for bound in (np.fmin, np.fmax)]
    return np.stack(extremes, -1).reshape(len(rows), -1)


def draw_sources(path: Path, sources: np.ndarray, duration: float, unit: str) -> None:
    """`sources` holds outlines."""
    pictures = sources.ndim > 2
    size = (3 * len(sources), 3.3) if pictures else (9, 0.6 + 1.2 * len(sources))
    figure = Figure(figsize=size, layout="constrained")
    grid = (1, len(sources)) if pictures else (len(sources), 1)
    panels = figure.subplots(*grid, sharex=True, squeeze=False).ravel()
    for number, (panel, source) in enumerate(zip(panels, sources, strict=True), 1):
        if pictures:
            show_image(panel, source, f"source {number}")
        else:
            panel.plot(np.linspace(0, duration, len(source)), source, linewidth=0.6)
            panel.set_ylabel(f"source {number}")
    if not pictures:
        panels[-1].set_xlabel(unit)
    figure.savefig(path, format="png", dpi=110)


def draw_abundances(
    path: Path,
    abundances: np.ndarray,
    spectra: np.ndarray,
    wavelengths: Sequence[float],
    names: Sequence[str],
) -> None:
    """Each source's map, or course, beside its spectrum; of a large library, the most abundant."""
    totals = np.nansum(abundances.reshape(len(abundances), -1), 1) * np.linalg.norm(spectra, axis=0)
    shown = np.sort(np.argsort(-totals, kind="stable")[:_MOST_PANELS])
    figure = Figure(figsize=(8, 0.5 + 2.2 * len(shown)), layout="constrained")
    rows = figure.subplots(len(shown), 2, squeeze=False, width_ratios=(2, 3))
    bands = np.array(wavelengths or range(1, len(spectra) + 1), float)
    # The line breaks where bands were left out.
    steps = np.abs(np.diff(bands))
    gaps = 1 + np.flatnonzero(steps > 3 * np.median(steps))
    for (left, right), source in zip(rows, shown, strict=True):
        values = abundances[source]
        if values.ndim > 1:
            plane = np.fmax.reduce(values.reshape(-1, *values.shape[-2:]))
            step = max(1, max(plane.shape) // 600)
            figure.colorbar(left.imshow(plane[::step, ::step], vmin=0), ax=left)
            left.set_axis_off()
        else:
            course = outline(values[None], len(values))[0]
            left.plot(np.linspace(1, len(values), len(course)), course, linewidth=0.6)
        left.set_title(names[source], fontsize=10, parse_math=False)
        right.plot(*(np.insert(part, gaps, np.nan) for part in (bands, spectra[:, source])))
    rows[-1, 1].set_xlabel("wavelength" if wavelengths else "band")
    figure.savefig(path, format="png", dpi=110)


def spectrogram(block: np.ndarray, length: int) -> np.ndarray:
    """Mean powers `(sources, columns, bins)`, in the block's share of the columns."""
    rows = np.pad(block[:_MOST_PANELS], ((0, 0), (0, -block.shape[1] % _FRAME)))
    frames = rows.reshape(len(rows), -1, _FRAME) * np.hanning(_FRAME)
    power = np.abs(np.fft.rfft(frames)) ** 2
    starts = np.arange(0, power.shape[1], max(1, length // (_FRAME * _POINTS // 2)))
    return np.add.reduceat(power, starts, 1) / np.diff(starts, append=power.shape[1])[:, None]


def draw_spectrograms(
    path: Path, powers: np.ndarray, seconds: float, rate: float, names: Sequence[str] = ()
) -> None:
    names = names or [f"source {index + 1}" for index in range(len(powers))]
    decibels = 10 * np.log10(powers / (powers.max() or 1) + 10 ** (-_DECIBELS / 10))
    figure = Figure(figsize=(9, 0.6 + 2 * len(powers)), layout="constrained")
    panels = figure.subplots(len(powers), 1, sharex=True, squeeze=False).ravel()
    for panel, source, name in zip(panels, decibels, names, strict=False):
        extent = (0, seconds, 0, rate / 2000)
        panel.imshow(
            source.T, "magma", aspect="auto", origin="lower", extent=extent, vmin=-_DECIBELS, vmax=0
        )
        panel.set(ylabel=f"{name}, kHz", ylim=(0, min(rate / 2000, 8)))
    panels[-1].set_xlabel("seconds")
    figure.savefig(path, format="png", dpi=110)


def draw_comparison(path: Path, before: np.ndarray, after: np.ndarray) -> None:
    """Both on one scale, whole and in a detail from the centre. Colours come first."""
    low, high = np.nanpercentile(np.where(np.isfinite(after), after, np.nan), [0.1, 99.9])
    figure = Figure(figsize=(9, 9), layout="constrained")
    (height, width), panels = before.shape[-2:], figure.subplots(2, 2)
    step, side = max(1, max(height, width) // 1000), min(160, max(min(height, width) // 3, 1))
    down, across = (slice((n - side) // 2, (n + side) // 2) for n in (height, width))
    for column, title, image in zip(panels.T, ("input", "restored"), (before, after), strict=True):
        for panel, part in zip(
            column, (image[..., ::step, ::step], image[..., down, across]), strict=True
        ):
            part = np.nan_to_num((part - low) / (high - low or 1)).clip(0, 1)
            panel.imshow(
                np.moveaxis(part, 0, -1) if part.ndim == 3 else part, "gray", vmin=0, vmax=1
            )
            panel.set_axis_off()
        column[0].set_title(title, fontsize=10)
    figure.savefig(path, format="png", dpi=110)


def show_image(panel: Axes, image: np.ndarray, title: str) -> None:
    image = (image - np.nanmin(image)) / (np.nanmax(image) - np.nanmin(image) or 1)
    panel.imshow(np.moveaxis(image, 0, -1) if image.ndim == 3 else image, cmap="gray")
    panel.set_title(title, fontsize=10)
    panel.set_axis_off()
