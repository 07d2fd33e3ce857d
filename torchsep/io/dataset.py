"""What every reader returns: values, and what the file says that they mean."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from torchsep.io.common import check_size

Kind = Literal["sound", "image", "volume", "array", "table", "recording", "cube"]

# An axis is one letter, as in tifffile: C channels, T time, Z depth, I pages, Y and X an image,
# S its colours. This one stands for an axis of which the file says nothing.
UNKNOWN = "Q"

# What stands for no data in any file: the USGS's deleted values, netCDF's, and ArcGIS's.
_MARKS = (-1.23e34, 9.96921e36, -3.402823e38, 3.402823e38)


class Channel(NamedTuple):
    """What a file says about one channel. Any of it may be empty.

    Attributes:
        unit: Of its physical values.
        wavelength: In the dataset's `wavelength_unit`.
        rate: At which it was recorded, if it was resampled to the dataset's.
        bad: Why the file rules it out, as in "as marked bad".
        suspect: Why it does not seem to be one of the mixtures, in the same words.
        title: How a message refers to it, if not by its name or number.
    """

    name: str = ""
    unit: str = ""
    wavelength: float = 0.0
    rate: float = 0.0
    bad: str = ""
    suspect: str = ""
    title: str = ""


class Axis(NamedTuple):
    """Where the samples lie, such as their times, under the name that the file gives it."""

    name: str
    values: np.ndarray | list[str]


class Unread(NamedTuple):
    """Values of which only the header has been read.

    Attributes:
        read: Takes an index: `()` for all, or slices and then a rising list. It may return a
            masked array.
        seeks: The axes along which `read` takes such a list, and reads no more than that.
    """

    shape: tuple[int, ...]
    read: Callable[[tuple[Any, ...]], np.ndarray]
    seeks: Sequence[int] = ()


class Dataset(NamedTuple):
    """One file's contents.

    Attributes:
        values: As stored: an array, or `Unread` until the dataset is `loaded`.
        axes: A letter for each dimension of `values`.
        channels: Along the axis C, or else S; none if the file does not describe them.
        valid: False where there is no value; it broadcasts against `values`. None if all are.
        no_data: The stored value that the file declares to stand for none.
        rejected: Which samples were measured, but are marked as spoilt in all channels.
        gain: With `offset`, it gives the physical values; each broadcasts against `values`.
        white: What an image of integers is divided by, so that white is 1.
        deep: Whether an image had more than 8 bits.
        left_out: What else the reader passed over, in a few words each.
        along: Where the samples lie.
        rate: Samples per second.
        grid: Where an image's pixels lie in the world, as numbers to compare with another's.
        layout: How the channels lie in the file, in words, if `axes` does not say.
        origin: Whatever the same format's writers carry over to the output.
    """

    kind: Kind
    values: Any
    axes: str
    channels: tuple[Channel, ...] = ()
    valid: np.ndarray | None = None
    no_data: float | None = None
    rejected: np.ndarray | None = None
    gain: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0
    white: float = 1.0
    deep: bool = False
    wavelength_unit: str = ""
    left_out: tuple[str, ...] = ()
    along: Axis | None = None
    rate: float | None = None
    grid: tuple[float, ...] = ()
    layout: str = ""
    origin: Any = None

    def loaded(self, path: Path, axis: int = 0, places: list[int] | None = None) -> "Dataset":
        """With its values in memory and `valid` complete; of `places` along `axis`, if given."""
        values, shape, before = self.values, self.values.shape, (slice(None),) * axis
        wanted = places = None if places == list(range(shape[axis])) else places
        if isinstance(values, Unread):
            advice = "; choose a few channels with --columns" * bool(values.seeks)
            if places is not None and axis in values.seeks:
                check_size(path, (*shape[:axis], len(places), *shape[axis + 1 :]), advice)
                values, rising = values.read((*before, sorted(places))), sorted(places)
                wanted = None if places == rising else [rising.index(p) for p in places]
            else:
                check_size(path, shape, advice)
                values = values.read(())
        values = values if wanted is None else values[(*before, wanted)]

        def part(array: Any) -> Any:
            varies = places is not None and np.ndim(array) and array.shape[axis] > 1
            return array[(*before, places)] if varies else array

        mask, values = np.ma.getmask(values), np.asarray(np.ma.getdata(values))
        invalid = mask | _marked(values)
        invalid = invalid if self.valid is None else invalid | ~part(self.valid)
        valid = ~invalid if invalid.any() else None
        return self._replace(
            values=values, valid=valid, gain=part(self.gain), offset=part(self.offset)
        )

    def physical(self) -> np.ndarray:
        """The loaded values in floating point and in their units, and NaN where there are none."""
        stored = self.values.dtype
        narrow = stored.kind in "fc" and self.values.real.itemsize <= 4
        narrow |= self.kind == "image" or (self.kind != "array" and stored.itemsize <= 2)
        dtypes = (np.complex128, np.complex64) if stored.kind == "c" else (np.float64, np.float32)
        scaled = np.any(self.gain != self.white) or np.any(self.offset)
        changed = bool(scaled) or self.valid is not None
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.values.astype(dtypes[narrow], order="C", copy=changed)
            if scaled:
                values *= self.gain
                values += self.offset
                values /= self.white
        if self.valid is not None:
            np.copyto(values, np.nan, where=~self.valid)
        return values


def equal_to(values: np.ndarray, mark: float) -> np.ndarray:
    """Where the values are a no-data mark, which a header may give with fewer digits."""
    with np.errstate(over="ignore", invalid="ignore"):
        if values.dtype.kind != "f":
            return values == np.float64(mark)
        if abs(mark) > 1e30:
            return abs(values / np.float64(mark) - 1) < 1e-3
        return values == values.dtype.type(mark)


def _marked(values: np.ndarray) -> Any:
    if values.dtype.kind not in "fc" or not values.size:
        return np.False_
    if values.dtype.kind == "f" and -1e30 < float(values.min()) <= float(values.max()) < 1e30:
        return np.False_
    marked = ~np.isfinite(values)
    for mark in _MARKS:
        marked |= equal_to(values.real, mark)
    return marked
