"""Drawing a dictionary, and the two parts of robust PCA."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

_MOST_ATOMS, _SHOWN_CHANNELS, _MOST_PIXELS = 100, 3, 600


def draw_atoms(path: Path, mixing: np.ndarray) -> None:
    """The strongest atoms: as square patches if their length allows it, or else as curves."""
    atoms, side = mixing.T[:_MOST_ATOMS], math.isqrt(len(mixing))
    patches = side >= 4 and side * side == len(mixing)
    columns = math.ceil(len(atoms) ** 0.5)
    rows = math.ceil(len(atoms) / columns)
    figure = Figure(figsize=(8, (8 if patches else 5) * rows / columns))
    grid = figure.add_gridspec(rows, columns, left=0.02, right=0.98, bottom=0.02, top=0.98)
    for place, atom in enumerate(atoms):
        panel, peak = figure.add_subplot(grid[place], xticks=[], yticks=[]), np.abs(atom).max()
        if patches:
            panel.imshow(atom.reshape(side, side), "gray", vmin=-peak, vmax=peak)
        else:
            panel.plot(atom, linewidth=0.8)
    figure.savefig(path, format="png", dpi=110)


def draw_split(path: Path, x: np.ndarray, low_rank: np.ndarray, outliers: np.ndarray) -> None:
    """A few frames of a video, or else the whole matrix, beside its two parts."""
    parts = [x, low_rank, outliers]
    if frames := x.ndim > 2:
        shown = np.unique(np.linspace(0, len(x) - 1, _SHOWN_CHANNELS).astype(int))
        parts = [p[shown].reshape(len(shown), -1, *x.shape[-2:]).mean(1) for p in parts]
    else:
        parts = [part[None] for part in parts]
    down, across = (math.ceil(size / _MOST_PIXELS) for size in parts[0].shape[1:])
    steps = [max(down, across)] * 2 if frames else (down, across)
    parts = [part[:, :: steps[0], :: steps[1]] for part in parts]
    low, high = np.nanmin(parts[1]), np.nanmax(parts[1])
    peak = np.nanquantile(np.abs(parts[2]), 0.999)
    styles = [("gray", low, high), ("gray", low, high), ("RdBu_r", -peak, peak)]
    figure = Figure(figsize=(9, 0.4 + 2.5 * len(parts[0])), layout="constrained")
    columns = figure.subplots(len(parts[0]), 3, squeeze=False).T
    titles = ("input", "low rank", "outliers")
    for panels, part, title, (colours, low, high) in zip(
        columns, parts, titles, styles, strict=True
    ):
        panels[0].set_title(title, fontsize=10)
        for panel, image in zip(panels, part, strict=True):
            panel.imshow(image, colours, vmin=low, vmax=high, aspect=None if frames else "auto")
            panel.set_axis_off()
    figure.savefig(path, format="png", dpi=110)
