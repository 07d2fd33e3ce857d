"""An image as it is stored, and another written in its place: for commands that restore one."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsep.io import formats
from torchsep.io.common import Choices, existing
from torchsep.io.dataset import UNKNOWN, Dataset, equal_to
from torchsep.io.outputs import Folder

_READERS = ("pictures", "tiff", "nifti", "envi", "arrays")


class Image(NamedTuple):
    """One file's pixels.

    Attributes:
        values: In the stored range, with no gain applied, and 0 where they are not valid. They are
            float32 if that holds every stored value, or else float64; or complex.
        axes: A letter for each dimension. Y and X are the plane, and Z is depth. S is colours, and
            C bands or channels. T is time, I pages, and Q an axis of which the file says nothing.
            Y and X come last, but in NIfTI, "XYZ", and in an array with its colours last, "YXS".
        valid: Booleans of the same shape; False for no data, NaN and transparent pixels.
        dtype: As stored.
        notes: What was assumed or left out, in a sentence each.
        reader: The name of its module in `formats`.
        stored: All that the reader returned.
    """

    values: np.ndarray
    axes: str
    valid: np.ndarray
    dtype: np.dtype
    notes: list[str]
    reader: str
    stored: Dataset


def read_image(path: str | Path, variable: str | None = None) -> Image:
    """Read a picture, TIFF, GeoTIFF, NIfTI volume, ENVI cube or array. `variable` names an array.

    Alpha is no part of the values, and a colour picture that is all grey has one plane.
    """
    path, choices, said = existing(path), Choices(variable, masked=True), list[str]()
    reader = formats.identify(path, choices)[0]
    data = formats.read(path, choices, said) if reader in _READERS else None
    if data is None or (data.kind == "array") != (reader == "arrays") or data.kind == "recording":
        raise ValueError(f"{path} is no image; give PNG, JPEG, TIFF, NIfTI, ENVI or an array")
    dtype = data.values.dtype.newbyteorder("=")
    valid = np.broadcast_to(True if data.valid is None else data.valid, data.values.shape).copy()
    if not valid.any():
        raise ValueError(f"{path} holds no valid values")
    values = np.where(valid, data.values, 0).astype(np.result_type(dtype, np.float32), order="C")

    # Gains stay in the file's header, so they are not applied here.
    notes = [note for note in said if not note.startswith((f"{path}: applied", f"{path}: divided"))]
    notes += [f"{path}: left out {entry}" for entry in data.left_out]
    if count := np.count_nonzero(~valid):
        notes.append(f"{path}: {count:,} of its {valid.size:,} values hold no data")
    axes = _of_array(values.shape) if data.kind == "array" else data.axes
    return Image(values, axes, valid, dtype, notes, reader, data)


def read_kernel(path: str | Path) -> np.ndarray:
    """A point spread function, as `(height, width)` or `(depth, height, width)`."""
    image = read_image(path)
    if "S" in image.axes:
        raise ValueError("it has colours; give a grey one, which serves every colour")
    values = np.moveaxis(image.values, [image.axes.rindex(axis) for axis in "YX"], (-2, -1))
    depth = [length for length in values.shape[:-2] if length > 1]
    return np.ascontiguousarray(values.reshape(*depth, *values.shape[-2:]))


def _of_array(shape: tuple[int, ...]) -> str:
    if len(shape) > 2 and shape[-1] == 3 < min(shape[-3:-1]):
        return UNKNOWN * (len(shape) - 3) + "YXS"
    return UNKNOWN * (len(shape) - 2) + "YX"


def write_image(stem: str | Path, values: np.ndarray, like: Image) -> list[Path]:
    """Write `values` as `like` was stored, to `stem` with the format's suffix. Returns the files.

    Integers are rounded and clipped. What was not valid is written back as it was. JPEG becomes
    PNG, LSM becomes OME-TIFF, Analyze becomes NIfTI, and MATLAB v7.3 becomes v5. Either all the
    files appear, or none.
    """
    stem, values = Path(stem), np.asarray(values)
    if values.shape != like.values.shape:
        raise ValueError(f"values has the shape {values.shape}, but the image {like.values.shape}")
    if not np.isfinite(values[like.valid]).all():
        raise ValueError("values contains NaN or Inf where the image is valid")
    stored = _as_stored(np.where(like.valid, values, 0), like.dtype, like.stored.no_data)
    np.copyto(stored, like.stored.values, where=~like.valid)
    writer = formats.module(like.reader)
    with Folder(stem.parent) as folder:
        folder.adopt(lambda scratch: writer.write_like(scratch / stem.name, stored, like.stored))
    return [stem.parent / name for name in folder.names]


def _as_stored(values: np.ndarray, dtype: np.dtype, no_data: float | None) -> np.ndarray:
    """A value that would read as no data gets the next one instead."""
    if dtype.kind in "bc":
        return values > 0.5 if dtype.kind == "b" else values.astype(dtype)
    if dtype.kind == "f":
        stored = values.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
        if no_data is not None:
            hit = equal_to(stored, no_data)
            stored[hit] = np.nextafter(stored[hit], dtype.type(np.inf))
        return stored
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    # The largest integer of 64 bits has no float of its own.
    rounded = np.rint(values.astype(float)).clip(low, np.floor(np.nextafter(high + 1.0, 0)))
    if no_data is not None:
        hit = rounded == no_data
        rounded[hit] += np.where(
            ((values[hit] < no_data) & (no_data > low)) | (no_data == high), -1, 1
        )
    return rounded.astype(dtype)
