"""TIFF, with the stacks of OME, ImageJ and LSM, through tifffile."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from torchsep.io.common import Choices, check_size, reading
from torchsep.io.dataset import Dataset
from torchsep.io.formats import pictures

_OME_AXES = "TZ"


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    with path.open("rb") as start:
        if start.read(2) not in (b"II", b"MM"):  # another kind of picture, under this suffix
            return pictures.read(path, choices, notes)
    with reading(path, "a TIFF image"), tifffile.TiffFile(path) as file:
        first, stack = file.series[0], file.is_ome or file.is_lsm
        page, series = first.keyframe, [s for s in file.series if s.shape == first.shape]
        if "C" in first.axes:
            series = [first]  # the others are other scenes, and no more channels
        check_size(path, (len(series), *first.shape))
        pixels, axes = np.stack([part.asarray() for part in series]), "I" + first.axes
        names, wavelengths = _channels(file)
        others = len(file.series) - len(series)
        # ImageJ's palettes only colour the display of measured values.
        colours = page.colormap if page.photometric == PHOTOMETRIC.PALETTE else None
        colours = None if file.is_imagej or stack else colours

    deep, kind = pixels.dtype.itemsize > 1, page.photometric
    if kind == PHOTOMETRIC.YCBCR and "JPEG" in getattr(page.compression, "name", ""):
        kind = PHOTOMETRIC.RGB  # as it was decoded
    if colours is not None:
        # Some writers fill only the low byte of each entry, and some only the high one.
        bytes_only = colours.max() < 256 or not (colours % 256).any()
        table = (colours >> 8 * (colours.max() > 255)).astype(np.uint8) if bytes_only else colours
        pixels, axes, kind = table.T[pixels], axes + "S", PHOTOMETRIC.RGB
    elif kind == PHOTOMETRIC.MINISWHITE:
        pixels = 1 - pixels if pixels.dtype.kind == "f" else ~pixels
    elif kind not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE):
        if not deep and pixels.size == pixels[0].size == page.size and kind in pictures.CONVERTED:
            return pictures.read(path, choices, notes)
        notes.append(f"{path}: its {getattr(kind, 'name', kind)} samples were taken as they are")

    alpha = any(sample != 0 for sample in page.extrasamples)
    if "S" in axes and (kind == PHOTOMETRIC.RGB or alpha):
        pixels = pictures.plain_colours(np.moveaxis(pixels, axes.index("S"), -3), path, notes)
        axes = axes.replace("S", "")[:-2] + "S" + "YX"
    elif "S" in axes:  # samples that are no colours are bands
        pixels = np.moveaxis(pixels, axes.index("S"), -3)
        axes = axes.replace("S", "")[:-2] + ("Q" if "C" in axes else "C") + "YX"
    image = pictures.as_dataset(path, pixels, axes, deep)
    left_out = (f"{others} further series, such as thumbnails",) * (others > 0)
    return image._replace(names=names, wavelengths=wavelengths, left_out=left_out, origin=stack)


def _channels(file: tifffile.TiffFile) -> tuple[tuple[str, ...], tuple[float, ...]]:
    """Their names and wavelengths, where the metadata give them."""
    first = file.series[0]
    count = first.shape[first.axes.index("C")] if "C" in first.axes else 0
    names: Any = []
    wavelengths: Any = []
    if file.is_lsm:
        details = file.lsm_metadata or {}
        names = (details.get("ChannelColors") or {}).get("ColorNames", [])
        wavelengths = 1e9 * np.reshape(details.get("ChannelWavelength", []), (-1, 2)).mean(1)
    elif file.is_ome:
        image = tifffile.xml2dict(file.ome_metadata or "")["OME"]["Image"]
        channels = (image[0] if isinstance(image, list) else image)["Pixels"].get("Channel", [])
        channels = channels if isinstance(channels, list) else [channels]
        names = [str(channel.get("Name", "")) for channel in channels]
        wavelengths = [channel.get("EmissionWavelength", 0) for channel in channels]
    stated = len(wavelengths) == count and all(wavelengths)
    return tuple(names) * (len(names) == count), tuple(map(float, wavelengths)) * stated


def write(folder: Path, sources: np.ndarray, names: Sequence[str], axes: str) -> None:
    """An OME-TIFF of floats. `axes` has a letter for each dimension, the first being C."""
    spare = iter(letter for letter in _OME_AXES[::-1] + "EHRL" if letter not in axes)
    extra = "".join(letter if letter in _OME_AXES else next(spare) for letter in axes[1:-2])
    tifffile.imwrite(
        folder / "sources.ome.tif",
        np.moveaxis(sources, 0, -3).astype(np.float32),
        photometric="minisblack",
        metadata={"axes": extra + "CYX", "Channel": {"Name": list(names)}},
    )
