"""ENVI cubes and spectral libraries, through Spectral Python."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchsep.io.common import Choices, check_size, optional, reading
from torchsep.io.dataset import Dataset

_NO_DATA = -9999.0
# The header's fields that place the pixels on the ground, and so hold for the sources too.
_GEOMETRY = ("map info", "coordinate system string", "projection info", "x start", "y start")


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    envi = _envi("reading ENVI")
    with reading(path, "an ENVI image"), warnings.catch_warnings(action="ignore"):
        image = envi.open(str(path))
    header, wavelengths = image.metadata, tuple(image.bands.centers or ())
    if isinstance(image, envi.SpectralLibrary):
        spectra = np.array(image.spectra.T, float)
        return Dataset("array", spectra, "CQ", wavelengths=wavelengths, origin=tuple(image.names))
    check_size(path, image.shape)
    with reading(path, "an ENVI image"):
        stored = np.array(image.open_memmap(interleave="bsq"))
    flags = np.array(header.get("bbl", [1] * len(stored)), float)
    if len(flags) != len(stored):
        raise ValueError(f"{path} has {len(stored)} bands, but {len(flags)} entries in its bbl")

    empty = ~np.isfinite(stored)
    if "data ignore value" in header:
        with np.errstate(over="ignore"):
            ignored = np.float64(header["data ignore value"])
            empty |= stored == (
                ignored.astype(stored.dtype) if stored.dtype.kind == "f" else ignored
            )
    bad = {int(band): "as holding no data" for band in np.flatnonzero(empty.all((1, 2)))}
    bad |= {int(band): "as marked bad" for band in np.flatnonzero(flags == 0)}
    usable = np.delete(empty, list(bad), 0)
    # Zero is a value too, so it marks a pixel only in all its bands.
    missing = usable.all(0) if float(header.get("data ignore value", 1)) == 0 else usable.any(0)
    values = stored.astype(np.result_type(stored.dtype.newbyteorder("="), np.float32))
    if (scale := image.scale_factor) != 1:
        values /= scale
        notes.append(f"{path}: divided by its reflectance scale factor, {scale:g}")
    return Dataset(
        "cube",
        values,
        "CYX",
        tuple(header.get("band names", ())),
        wavelengths,
        tuple(bad.items()),
        missing=missing,
        origin={key: header[key] for key in _GEOMETRY if key in header},
    )


def write(folder: Path, sources: np.ndarray, names: Sequence[str], source: Dataset) -> None:
    """`sources` has shape `(count, height, width)`, and NaN where there were no data."""
    plain = [name.translate(str.maketrans("{},", "();")) for name in names]
    metadata = source.origin | {"band names": plain, "data ignore value": _NO_DATA}
    cube = np.nan_to_num(sources, nan=_NO_DATA).astype(np.float32).transpose(1, 2, 0)
    _envi("writing ENVI").save_image(
        str(folder / "sources.hdr"), cube, interleave="bsq", metadata=metadata, ext=".img"
    )


def _envi(purpose: str) -> Any:
    return optional("spectral", "files", purpose).envi
