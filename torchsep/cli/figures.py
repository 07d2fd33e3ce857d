"""Drawing signals and images, without a screen."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_MOST_PANELS = 8
_POINTS = 2000


def outline(block: np.ndarray, length: int) -> np.ndarray:
    """The extremes of short stretches of a block, as many as its share of `length` deserves."""
    if block.ndim > 2:
        step = max(1, max(block.shape[-2:]) // 600)
        return block[:_MOST_PANELS, ..., ::step, ::step].real.copy()
    rows = block[:_MOST_PANELS].real
    if length <= 2 * _POINTS:
        return rows.copy()
    starts = np.arange(0, rows.shape[1], length // _POINTS)
    extremes = [bound.reduceat(rows, starts, axis=1) for bound in (np.minimum, np.maximum)]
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


def show_image(panel: Axes, image: np.ndarray, title: str) -> None:
    image = (image - image.min()) / (np.ptp(image) or 1)
    panel.imshow(np.moveaxis(image, 0, -1) if image.ndim == 3 else image, cmap="gray")
    panel.set_title(title, fontsize=10)
    panel.set_axis_off()
