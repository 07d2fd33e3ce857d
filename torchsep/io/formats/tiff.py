"""TIFF, with the stacks of OME, ImageJ and LSM, through tifffile."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from torchsep.io.common import Choices, check_size, check_whole, reading, start_of
from torchsep.io.dataset import UNKNOWN, Dataset, Unread
from torchsep.io.formats import geotiff, pictures, tiff_metadata

_OME_AXES = "TZ"
# The tags of a georeference, and GDAL's for units and for no data.
_GEO_TAGS = (33550, 33922, 34264, 34735, 50844, 42112, 42113)


class Tiff(NamedTuple):
    """How a file was stored.

    Attributes:
        flavour: "ome", also for LSM; "imagej"; or nothing.
        axes: Of `colours.shape`, in which S stands before Y and X if there are samples.
        tags: The arguments of `tifffile.imwrite` that say what the samples are.
    """

    flavour: str
    axes: str
    colours: pictures.Colours
    tags: dict[str, Any]
    sizes: tiff_metadata.Sizes
    calibration: dict[str, Any]


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    if start_of(path, 2) not in (b"II", b"MM"):  # another kind of picture, under this suffix
        return pictures.read(path, choices, notes)
    with _opened(path, notes) as file:
        page, series = file.series[0].keyframe, _alike(file)
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        start = series[0].dataoffset
        check_whole(path, max([start + series[0].nbytes if start else 0, *ends]))
        stack = file.is_ome or file.is_lsm or file.is_imagej
        sidecars = [path.stem + end for end in (".tfw", ".TFW", ".wld")] + [f"{path.name}.aux.xml"]
        placed = any(code in page.tags for code in _GEO_TAGS) or any(
            path.with_name(name).is_file() for name in sidecars
        )
        alone = len(series) == 1 and series[0].size == page.size
    if placed and alone and not stack and page.photometric != PHOTOMETRIC.PALETTE:
        return geotiff.read(path, notes)
    with _opened(path, []) as file:
        image = _image(path, file, notes)
    image = image or pictures.read(path, choices, notes)
    return geotiff.placed(path, image) if placed and not stack else image


@contextmanager
def _opened(path: Path, notes: list[str]) -> Iterator[tifffile.TiffFile]:
    """tifffile only logs that pages are missing or damaged, so its errors become notes."""
    log, logger = BufferingHandler(1000), logging.getLogger("tifffile")
    log.setLevel(logging.ERROR)
    logger.addHandler(log)
    try:
        with reading(path, "a TIFF image"), tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeHandler(log)
    for record in log.buffer[:1]:
        fault = re.sub(r"<.*?> ", "", record.getMessage())
        notes.append(f"{path} is truncated or damaged, and pages may be missing: {fault}")


def _alike(file: tifffile.TiffFile) -> list[tifffile.TiffPageSeries]:
    """The series that are pages of one image."""
    first = file.series[0]
    if "C" in first.axes:
        return [first]  # the others are other scenes, and no more channels
    return [
        s for s in file.series if s is first or (s.shape == first.shape and not s.keyframe.is_mask)
    ]


def _image(path: Path, file: tifffile.TiffFile, notes: list[str]) -> Dataset | None:
    """None if its colours need converting."""
    series = _alike(file)
    first, page, kind = series[0], series[0].keyframe, series[0].keyframe.photometric
    flavour = "ome" if file.is_ome or file.is_lsm else "imagej" * file.is_imagej
    shape, axes = (len(series), *first.shape), "I" + first.axes
    if kind == PHOTOMETRIC.YCBCR and "JPEG" in getattr(page.compression, "name", ""):
        kind = PHOTOMETRIC.RGB  # as it was decoded
    elif kind == PHOTOMETRIC.PALETTE and (flavour or page.colormap is None):
        kind = PHOTOMETRIC.MINISBLACK  # such a palette only colours the display of measured values
    elif kind == PHOTOMETRIC.RGB and "S" not in axes:
        kind = PHOTOMETRIC.MINISBLACK  # LSM calls its channels so
    elif kind in pictures.CONVERTED and first.dtype.itemsize == 1 and math.prod(shape) == page.size:
        return None
    elif kind not in list(PHOTOMETRIC)[:4]:
        notes.append(f"{path}: its {getattr(kind, 'name', kind)} samples were taken as they are")
    tags = {"photometric": kind, "planarconfig": page.planarconfig}

    extra = page.extrasamples * ("S" in axes)
    if kind == PHOTOMETRIC.MINISBLACK and not any(extra):
        image, axes, colours = _measured(path, shape, axes, first.dtype, len(page.shape))
    else:
        check_size(path, shape)
        pixels = np.stack([part.asarray() for part in series])
        if kind == PHOTOMETRIC.PALETTE:
            pixels, axes = _palette(np.asarray(page.colormap))[pixels], axes + "S"
            tags = {"photometric": PHOTOMETRIC.RGB, "planarconfig": 1}
        elif kind == PHOTOMETRIC.MINISWHITE:
            pixels = _inverted(pixels)
        pixels = (
            np.moveaxis(pixels, axes.index("S"), -3) if "S" in axes else pixels[..., None, :, :]
        )
        axes = axes.replace("S", "")[:-2] + "SYX"
        image, colours = _coloured(path, pixels, axes, tags, extra, notes)

    described = [a for a in ("C", "Z", "I") if a in image.axes][:1]
    count = image.values.shape[image.axes.index(described[0])] if described else 0
    if (calibration := tiff_metadata.calibration_of(file)) and image.white != 1:
        image = image._replace(gain=calibration["c1"], offset=calibration["c0"], white=1)
        notes.append(f"{path}: applied its calibration")
    others = len(file.series) - len(series)
    return image._replace(
        channels=tiff_metadata.channels_of(file, count),
        deep=first.dtype.itemsize > 1,
        left_out=(f"{others} further series, such as thumbnails",) * (others > 0),
        origin=Tiff(flavour, axes, colours, tags, tiff_metadata.sizes_of(file), calibration),
    )


def _measured(
    path: Path, shape: tuple[int, ...], axes: str, dtype: np.dtype, of_page: int
) -> tuple[Dataset, str, pictures.Colours]:
    """Grey pages, or samples that are bands. A page has the last `of_page` axes."""
    order = sorted(range(len(axes)), key=lambda i: (axes[i] in "SYX") + (axes[i] in "YX"))
    order = [i for i in order if shape[i] > 1 or axes[i] in "YX"]
    single = [i for i in range(len(axes)) if i not in order]
    # Pages can be read singly, and anything can be picked from a file that is not compressed.
    with _opened(path, []) as file:
        mapped = shape[0] == 1 and file.series[0].dataoffset is not None
    seeks = [
        at for at, i in enumerate(order) if mapped or (shape[0] == 1 and i < len(axes) - of_page)
    ]

    def load(index: tuple[Any, ...]) -> np.ndarray:
        where = (*[slice(None)] * order[len(index) - 1], index[-1]) if index else ()
        with _opened(path, []) as file:
            if not index:
                pixels = np.stack([part.asarray() for part in _alike(file)])
            elif mapped:
                pixels = file.series[0].asarray(out="memmap")[None][where]
            else:
                pages = np.arange(math.prod(shape[:-of_page])).reshape(shape[:-of_page])[where]
                pixels = file.asarray(key=pages.ravel().tolist(), series=0)
                pixels = pixels.reshape(*pages.shape, *shape[-of_page:])
        return pixels.transpose(*single, *order)[(0,) * len(single)]

    sizes, stored = tuple(shape[i] for i in order), "".join(axes[i] for i in order)
    letters = stored.replace("S", UNKNOWN if "C" in stored else "C")
    whole = sizes if "S" in stored else (*sizes[:-2], 1, *sizes[-2:])
    image = pictures.as_dataset(Unread(sizes, load, seeks), letters, dtype)
    return image, stored.replace("S", "")[:-2] + "SYX", pictures.Colours(whole)


def _coloured(
    path: Path,
    pixels: np.ndarray,
    axes: str,
    tags: dict[str, Any],
    extra: Sequence[int],
    notes: list[str],
) -> tuple[Dataset, pictures.Colours]:
    """Of `(..., samples, height, width)`. It adds to `tags` what the extra samples are."""
    called_alpha = bool(extra) and extra[-1] != EXTRASAMPLE.UNSPECIFIED
    alpha = bool(extra) and (
        extra[-1] == EXTRASAMPLE.ASSOCALPHA or pictures.is_alpha(pixels[..., -1, :, :])
    )
    alpha &= called_alpha or tags["photometric"] == PHOTOMETRIC.RGB
    if called_alpha and not alpha:
        notes.append(f"{path}: its last band is called alpha, but holds an image, and was kept")
    tags["extrasamples"] = list(extra) or None
    if (tags["photometric"], pixels.shape[-3] - alpha) != (PHOTOMETRIC.RGB, 3):
        axes = axes.replace("S", UNKNOWN if "C" in axes else "C")  # no colours, but bands
    return pictures.plain_colours(pixels, axes, alpha, path, notes)


def _palette(colours: np.ndarray) -> np.ndarray:
    # Some writers fill only the low byte of each entry, and some only the high one.
    if colours.max() < 256 or not (colours % 256).any():
        return (colours >> 8 * (colours.max() > 255)).astype(np.uint8).T
    return colours.T


def _inverted(pixels: np.ndarray) -> np.ndarray:
    return 1 - pixels if pixels.dtype.kind == "f" else ~pixels


def write(folder: Path, sources: np.ndarray, names: Sequence[str], source: Dataset) -> None:
    """Floats with the input's pixel sizes. `source.axes` names the dimensions, C first."""
    origin, axes = source.origin, source.axes
    if isinstance(origin, geotiff.Ground):
        geotiff.write(folder / "sources.tif", sources, names, origin)
    stored = isinstance(origin, Tiff)
    flavour, sizes = (
        (origin.flavour, origin.sizes) if stored else ("", tiff_metadata.Sizes({}, {}, {}))
    )
    spare = iter(letter for letter in _OME_AXES[::-1] + "EHRL" if letter not in axes)
    extra = "".join(letter if letter in _OME_AXES else next(spare) for letter in axes[1:-2])
    planes = np.moveaxis(sources, 0, -3).astype(np.float32)
    if flavour == "ome" or axes not in ("CYX", "CSYX"):
        metadata = sizes.ome | {"axes": extra + "CYX", "Channel": {"Name": list(names)}}
        tifffile.imwrite(
            folder / "sources.ome.tif",
            planes,
            photometric="minisblack",
            metadata=metadata,
            **sizes.tags,
        )
    if stored and flavour != "ome" and "S" not in axes and extra in ("", "T", "Z", "TZ", "ZT"):
        planes = planes.swapaxes(0, 1) if extra == "ZT" else planes
        labels = list(names) * math.prod(planes.shape[:-3])
        metadata = sizes.imagej | {"axes": "".join(sorted(extra)) + "CYX", "Labels": labels}
        tifffile.imwrite(
            folder / "sources.tif", planes, imagej=True, metadata=metadata, **sizes.tags
        )


def write_like(stem: Path, values: np.ndarray, data: Dataset) -> None:
    """As OME-TIFF in the place of LSM."""
    if not isinstance(data.origin, Tiff):
        writer = geotiff if isinstance(data.origin, geotiff.Ground) else pictures
        writer.write_like(stem, values, data)
        return
    flavour, axes, colours, tags, sizes, calibration = data.origin
    pixels, tags = colours.put_back(values), tags | sizes.tags
    if tags["photometric"] == PHOTOMETRIC.MINISWHITE:
        pixels = _inverted(pixels)
    single = tuple(i for i, size in enumerate(pixels.shape[:-2]) if size == 1)
    pixels = pixels.squeeze(single)
    axes = "".join(letter for i, letter in enumerate(axes) if i not in single)
    if "S" not in axes:
        tags = tags | {"planarconfig": None}
    elif tags["planarconfig"] == tifffile.PLANARCONFIG.CONTIG:
        pixels, axes = np.moveaxis(pixels, -3, -1), axes.replace("SYX", "YXS")

    names, metadata = [channel.name for channel in data.channels], dict[str, Any](axes=axes)
    if flavour == "ome":
        spare = iter(letter for letter in "ZTEHRL" if letter not in axes)
        metadata = sizes.ome | {"axes": re.sub("[^TZCSYX]", lambda _: next(spare), axes)}
        if "C" in axes:
            described = (
                {"Name": c.name, "EmissionWavelength": c.wavelength} for c in data.channels
            )
            metadata["Channel"] = [{k: v for k, v in each.items() if v} for each in described]
    elif flavour == "imagej":
        metadata = sizes.imagej | calibration | {"axes": re.sub("[IQ]", "Z", axes)}
        if names and all(names):
            planes = math.prod(pixels.shape[: axes.index("Y")])
            metadata["Labels"] = names * (planes // len(names))
    suffix = ".ome.tif" if flavour == "ome" else ".tif"
    tifffile.imwrite(
        f"{stem}{suffix}", pixels, imagej=flavour == "imagej", metadata=metadata, **tags
    )
