"""Finding the axis that holds the channels, where a file does not say."""

import math
from pathlib import Path

import numpy as np

from torchsep.io.common import MOST_CHANNELS, MOST_VALUES, Choices
from torchsep.io.dataset import Dataset

_MOST_SAMPLES = 4096
_MOST_COMPARED = 64
# Mixtures share their sources: their mean squared correlation exceeds chance by this much.
_CORRELATED = 0.01


def channel_axis(path: Path, data: Dataset, choices: Choices) -> tuple[int | None, str]:
    """The axis, or None if the file is a single channel; and the reason, if it took any."""
    shape, axes = data.values.shape, data.axes
    if choices.channel_axis is not None and data.kind != "table":
        return _given(path, data, choices.channel_axis), "as --channel-axis says"
    if "C" in axes:
        return axes.index("C"), ""
    if data.kind == "volume":
        return None, ""
    if data.kind == "image":
        # Pages are channels. The colours of a picture are too, if it comes alone.
        options = [axis for axis, letter in enumerate(axes) if letter not in "SYX"]
        options = options or ([axes.index("S")] if "S" in axes and choices.alone else [])
    else:
        options = [axis for axis, size in enumerate(shape) if size > 1]
        options = options if len(options) > 1 else []
    if len(options) < 2:
        return (options[0] if options else None), ""

    fitting = [axis for axis in options if shape[axis] == choices.channels]
    if len(fitting) == 1:
        return fitting[0], "which fits the mixing matrix"
    if len(options) == 2 and data.kind == "array":
        return min(options, key=shape.__getitem__), "the shorter one"
    if data.kind == "array" and math.prod(shape) <= MOST_VALUES:
        values = data.loaded(path).physical()
        if found := _by_evidence(values, fitting or options):
            return found
    raise ValueError(
        f"{path} has the shape {describe(data)}, and nothing shows which axis holds the channels; "
        "say so with --channel-axis, counting from 0"
    )


def describe(data: Dataset) -> str:
    letters = f" ({data.axes})" * (data.kind != "array")
    return " x ".join(map(str, data.values.shape)) + letters


def _given(path: Path, data: Dataset, choice: str) -> int:
    count = len(data.axes)
    if choice.lstrip("-").isdecimal() and -count <= int(choice) < count:
        return int(choice) % count
    if len(choice) == 1 and data.axes.count(choice.upper()) == 1:
        return data.axes.index(choice.upper())
    raise ValueError(f"--channel-axis is {choice}, but {path} has the shape {describe(data)}")


def _by_evidence(values: np.ndarray, options: list[int]) -> tuple[int, str] | None:
    shape = values.shape
    options = [a for a in options if shape[a] <= min(MOST_CHANNELS, math.prod(shape) // shape[a])]
    scores = {axis: _correlation(values, axis) for axis in options}
    correlated = [axis for axis in options if scores[axis] > _CORRELATED]
    if len(correlated) == 1:
        return correlated[0], "the only one along which the data are correlated"
    options = sorted(correlated or options, key=shape.__getitem__)
    if len(options) < 2:
        return (options[0], "the only one that is short enough") if options else None
    unique = [axis for axis in options if shape.count(shape[axis]) == 1]
    if len(shape) == 3 and len(unique) == 1 and len(set(shape)) == 2:
        return unique[0], "since the other two make a square image"
    # Beside a long axis, the two short ones are channels and epochs, and either may be the fewer.
    shortest, second = (shape[axis] for axis in options[:2])
    if second >= shortest * (10 if max(shape) >= 4 * second else 2.5):
        return options[0], "by far the shortest"
    *_, runner_up, best = sorted(options, key=scores.__getitem__)
    if scores[best] > max(4 * scores[runner_up], _CORRELATED):
        return best, "along which the data are by far the most correlated"
    return None


def _correlation(values: np.ndarray, axis: int) -> float:
    """The mean squared correlation between slices along the axis, less what chance gives."""
    slices = np.moveaxis(values, axis, 0)[:: -(-values.shape[axis] // _MOST_COMPARED)]
    random = np.random.default_rng(0)
    places = np.unravel_index(random.permutation(slices[0].size)[:_MOST_SAMPLES], slices.shape[1:])
    # Differences along the longest other axis take out offsets, which would correlate anything.
    longest = int(np.argmax(slices.shape[1:]))
    before = [np.maximum(p - 1, 0) if i == longest else p for i, p in enumerate(places)]
    last = np.moveaxis(slices, 0, -1)
    rows = np.nan_to_num(last[places] - last[tuple(before)]).T
    with np.errstate(all="ignore"):
        squares = np.abs(np.nan_to_num(np.corrcoef(rows))) ** 2
    between = (squares.sum() - squares.trace()) / (len(rows) * (len(rows) - 1))
    return float(between - 3 / rows.shape[1])
