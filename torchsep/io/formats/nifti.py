"""NIfTI and Analyze volumes, through nibabel. Their axes stay in nibabel's order."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchsep.io.common import Choices, check_whole, optional, reading
from torchsep.io.dataset import UNKNOWN, Dataset, Unread


class Volume(NamedTuple):
    image: Any
    suffix: str


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    nibabel = optional("nibabel", "files", "reading NIfTI")
    with reading(path, "a NIfTI volume"):
        image = nibabel.load(path, mmap=False)
        proxy = image.dataobj
        if proxy.dtype.names or len(proxy.shape) < 2:
            raise ValueError(f"it holds {proxy.shape} values of the type {proxy.dtype}")
    if (file := Path(proxy.file_like)).suffix.lower() != ".gz":
        check_whole(file, proxy.offset + math.prod(proxy.shape) * proxy.dtype.itemsize)
    unscaled = nibabel.arrayproxy.ArrayProxy(
        file, (proxy.shape, proxy.dtype, proxy.offset), mmap=False
    )
    further = [size for size in proxy.shape[3:] if size > 1]
    shape = (*proxy.shape[:3], *further)

    @reading(path, "a NIfTI volume")
    def load(index: tuple[Any, ...]) -> np.ndarray:
        stored = unscaled.reshape(shape)
        return np.stack([stored[..., i] for i in index[-1]], -1) if index else np.asarray(stored)

    if scaled := (proxy.slope, proxy.inter) != (1, 0):
        notes.append(f"{path}: applied its slope and intercept")
    suffix = ".nii.gz" if path.name.lower().endswith(".gz") else ".nii"
    return Dataset(
        "volume",
        Unread(shape, load, [len(shape) - 1] * bool(further)),
        "XYZ"[: len(shape)] + UNKNOWN * (len(further) - 1) + "C" * bool(further),
        gain=float(proxy.slope) if scaled else 1.0,
        offset=float(proxy.inter),
        grid=tuple(image.affine.round(2).ravel()),
        origin=Volume(image, suffix),
    )


def write(folder: Path, sources: np.ndarray, names: Sequence[str], source: Dataset) -> None:
    """A volume for each source, or the sources in the place of the axis that held the channels."""
    spatial = [letter for letter in "XYZ" if letter not in source.axes]
    if spatial and len(source.origin.image.shape) > "XYZ".index(spatial[0]):
        values = np.moveaxis(sources, 0, "XYZ".index(spatial[0]))
    else:
        values = np.moveaxis(sources[..., None] if spatial else sources, 0, -1)
    image = _image(values.astype(np.complex64 if np.iscomplexobj(values) else np.float32), source)
    header = image.header
    # What described the values and their time axis does not hold for the sources.
    header.set_xyzt_units(header.get_xyzt_units()[0], None)
    header.set_intent("none")
    header["cal_min"] = header["cal_max"] = header["toffset"] = 0
    header["pixdim"][4:] = 1
    image.to_filename(folder / f"sources{source.origin.suffix}")


def write_like(stem: Path, values: np.ndarray, data: Dataset) -> None:
    image = _image(values.reshape(data.origin.image.shape), data)
    image.header.set_slope_inter(data.gain, data.offset)
    image.to_filename(f"{stem}{data.origin.suffix}")


def _image(values: np.ndarray, data: Dataset) -> Any:
    nibabel, like = optional("nibabel", "files", "writing NIfTI"), data.origin.image
    second = isinstance(like.header, nibabel.Nifti2Header)
    kind = nibabel.Nifti2Image if second else nibabel.Nifti1Image
    return kind(values, like.affine, like.header, dtype=values.dtype)
