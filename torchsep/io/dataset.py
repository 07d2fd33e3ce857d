"""What every reader returns: values, with what the file says about their axes."""

from typing import Any, Literal, NamedTuple

import numpy as np

Kind = Literal["sound", "image", "array", "table", "recording", "cube"]

# An axis is one letter, as in tifffile: C channels, T time, Y and X an image, S its colours.
# This one stands for an axis of which the file says nothing.
UNKNOWN = "Q"


class Axis(NamedTuple):
    """Where the samples lie, such as their times, under the name that the file gives it."""

    name: str
    values: np.ndarray | list[str]


class Dataset(NamedTuple):
    """One file's contents.

    Attributes:
        axes: A letter for each dimension of `values`.
        names: Of the channels; empty if the file has none. So is each of the next four.
        wavelengths: Of the channels, in any unit.
        bad: The channels that the file marks as unusable, each with the reason.
        suspect: The channels that do not look like signals, each with what it looks like.
        left_out: What else the reader passed over, in a few words each.
        along: Where the samples lie.
        rate: Samples per second.
        missing: For an image, the `(height, width)` pixels that hold no data.
        deep: Whether an image had more than 8 bits.
        layout: How the channels lie in the file, in words, if `axes` does not say.
        origin: Whatever the same format's writer carries over to the sources.
    """

    kind: Kind
    values: np.ndarray
    axes: str
    names: tuple[str, ...] = ()
    wavelengths: tuple[float, ...] = ()
    bad: tuple[tuple[int, str], ...] = ()
    suspect: tuple[tuple[int, str], ...] = ()
    left_out: tuple[str, ...] = ()
    along: Axis | None = None
    rate: float | None = None
    missing: np.ndarray | None = None
    deep: bool = False
    layout: str = ""
    origin: Any = None
