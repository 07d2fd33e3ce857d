"""ENVI cubes and spectral libraries, with Spectral Python."""

import gzip
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchsep.io.common import Choices, beside, check_size, check_whole, optional, reading
from torchsep.io.dataset import Channel, Dataset, Unread, equal_to
from torchsep.io.text import detect_encoding, open_text

_NO_DATA = -9999.0
# The header's fields that place the pixels on the ground and in time, and so hold for the sources.
_GEOMETRY = (
    *("map info", "coordinate system string", "projection info", "x start", "y start"),
    *("pixel size", "geo points", "rpc info", "acquisition time"),
)
_FIELD = re.compile(r"^[ \t]*([^;=\n{}][^=\n{}]*?)[ \t]*=(\s*\{[^}]*\}|.*)", re.MULTILINE)
_DATA_SUFFIXES = ("", ".img", ".dat", ".sli", ".hyspex", ".raw", ".bin", ".bsq", ".bil", ".bip")
_NOT_DATA = ".hdr .sta .aux .xml .ovr .enp .png .jpg .tif .txt .csv .json .log .prj"
# In which order each interleave stores bands, lines and samples.
_ORDERS = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}

Header = dict[str, str]


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    """`path` is the header or the data. A library is `(bands, spectra)`, with names as origin."""
    envi = _envi("reading ENVI")
    given = path.suffix.lower() == ".hdr"
    header_path = path if given else beside(path, f"{path.name}.hdr", f"{path.stem}.hdr") or path
    with reading(path, "an ENVI image"):
        header = _header(header_path, choices.encoding)
        if assumed := {"byte order": "0", "interleave": "bsq"}.keys() - header.keys():
            header = {"byte order": "0", "interleave": "bsq"} | header
        envi.check_compatibility({key: _items(header, key) for key in header})
        layout = envi.gen_params(header)
        shape, order = (layout.nbands, layout.nrows, layout.ncols), header["interleave"].lower()
        if order not in _ORDERS or min(shape) < 1:
            raise ValueError(f"its interleave is {order!r}, and its size {shape}")
        library = "spectral library" in header.get("file type", "").lower()
        count = layout.ncols if library else layout.nbands
    packed = header.get("file compression", "0") == "1"
    if library or packed:
        check_size(path, shape)
    size = layout.offset + math.prod(shape) * np.dtype(layout.dtype).itemsize
    file = _data_file(path, size, notes) if given else path
    if not packed:
        check_whole(file, size)
        if (spare := file.stat().st_size - size) >= size // count:
            notes.append(f"{file} has {spare:,} bytes more than its header declares")
    with reading(path, "an ENVI image"):
        mark = float(_items(header, "data ignore value", "nan")[0])
        channels = _bands(header, count)
        gain, offset, applied = _units(header, count)
    notes.extend(f"{path}: its header has no {key}; took {header[key]}" for key in sorted(assumed))
    notes.extend(f"{path}: {each}" for each in applied)

    @reading(path, "an ENVI image")
    def load(index: tuple[Any, ...]) -> np.ndarray:
        if packed:
            with gzip.open(file) as unpacked:
                flat = np.frombuffer(unpacked.read(size), layout.dtype, offset=layout.offset)
        else:
            flat = np.memmap(file, layout.dtype, "r", layout.offset, math.prod(shape))
        stored = flat.reshape([shape[axis] for axis in _ORDERS[order]])
        cube = stored.transpose(np.argsort(_ORDERS[order]))
        values = np.array(cube[0].T if library else cube[index], order="C")
        empty = equal_to(values, mark)
        if mark == 0 and not library:
            # Zero is a value too, so it marks only a whole band, or a pixel in all good bands.
            good = [not channels[band].bad for band in (index[0] if index else range(count))]
            pixels = empty[good if any(good) else ...].all(0)
            return np.ma.array(values, mask=pixels | empty.all((1, 2), keepdims=True))
        return np.ma.array(values, mask=empty)

    described: dict[str, Any] = {
        "channels": channels,
        "no_data": None if math.isnan(mark) else mark,
        "gain": gain.reshape(-1, *[1] * (2 - library)),
        "offset": offset.reshape(-1, *[1] * (2 - library)),
        "wavelength_unit": header.get("wavelength units", ""),
    }
    if library:
        names = _items(header, "spectra names", *(f"{i + 1}" for i in range(layout.nrows)))
        values = Unread((count, layout.nrows), load)
        return Dataset(
            "array", values, "CQ", origin=names * (len(names) == layout.nrows), **described
        )
    return Dataset(
        "cube", Unread(shape, load, () if packed else (0,)), "CYX", origin=header, **described
    )


def _header(path: Path, encoding: str | None) -> Header:
    """Each field as it is written. Spectral Python's parser knows one encoding, and alters them."""
    with open_text(path, encoding or detect_encoding(path)) as file:
        text = file.read(2**24)
    if not text.lstrip().upper().startswith("ENVI"):
        raise ValueError(f'{path.name} does not begin with "ENVI"')
    fields = _FIELD.findall(re.sub(r"^;.*\n", "", text, flags=re.MULTILINE))
    return {" ".join(key.lower().split()): value.strip() for key, value in fields}


def _items(header: Header, key: str, *default: str) -> list[str]:
    text = header.get(key, "").strip("{}").strip().rstrip(",")
    return [" ".join(item.split()) for item in text.split(",")] if text else list(default)


def _numbers(header: Header, key: str, count: int, default: float) -> np.ndarray:
    items = _items(header, key, *[str(default)] * count)
    if len(items) != count:
        raise ValueError(f"it has {count} bands, but {len(items)} entries in its {key}")
    return np.array(items, float)


def _bands(header: Header, count: int) -> tuple[Channel, ...]:
    names = _items(header, "band names")
    try:
        wavelengths = _numbers(header, "wavelength", count, 0)
    except ValueError:  # the values are of use without them
        wavelengths = np.zeros(count)
    flags, unit = _numbers(header, "bbl", count, 1), header.get("data units", "")
    return tuple(
        Channel(name, unit, float(wavelength), bad="as marked bad" * (not flag))
        for name, wavelength, flag in zip(
            names if len(names) == count else [""] * count, wavelengths, flags, strict=True
        )
    )


def _units(header: Header, count: int) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Each band's gain and offset, and in words where they are from."""
    gain, offset, applied = np.ones(count), np.zeros(count), []
    for kind in ("data", "data reflectance"):
        # A library may state its gains for its one stored band.
        stated = 1 if len(_items(header, f"{kind} gain values")) == 1 else count
        gain = _numbers(header, f"{kind} gain values", stated, 1) * np.ones(count)
        offset = _numbers(header, f"{kind} offset values", stated, 0) * np.ones(count)
        if (gain != 1).any() or offset.any():
            applied.append(f"applied its {kind} gain and offset values")
            break
    scale = float(_items(header, "reflectance scale factor", "1")[0]) or 1
    if scale == 1 or np.allclose(gain * scale, 1):  # some headers say the same in both ways
        return gain, offset, applied
    applied.append(f"divided by its reflectance scale factor, {scale:g}")
    return gain / scale, offset / scale, applied


def _data_file(header: Path, size: int, notes: list[str]) -> Path:
    """Of the files that bear the header's name, the one whose size and suffix fit best."""
    stem = header.stem.casefold()
    found = [
        path
        for path in sorted(header.parent.iterdir())
        if stem in (path.name.casefold(), path.stem.casefold()) and path.is_file()
        if path.suffix.lower() not in _NOT_DATA.split()
        if beside(path, f"{path.name}.hdr") in (None, header)
    ]
    if not found:
        raise FileNotFoundError(f"{header} is a header, and no data file lies beside it")

    def rank(path: Path) -> tuple[bool, bool, int]:
        suffix = path.name.lower()[len(stem) :]
        usual = (*_DATA_SUFFIXES, suffix).index(suffix)
        return path.stat().st_size != size, not path.name.startswith(header.stem), usual

    best = min(found, key=rank)
    notes.extend([f"{header}: read {best.name}, of the files with its name"] * (len(found) > 1))
    return best


def write(folder: Path, sources: np.ndarray, names: Sequence[str], source: Dataset) -> None:
    """`sources` has shape `(count, height, width)`, and NaN where there were no data."""
    plain = [name.translate(str.maketrans("{},", "();")) for name in names]
    kept = {key: source.origin[key] for key in _GEOMETRY if key in source.origin}
    if system := kept.get("coordinate system string"):
        # GDAL drops it if there is a space after the brace, as Spectral Python puts one.
        kept["coordinate system string"] = "{" + ",".join(_items({"": system}, "")) + "}"
    header = kept | {"band names": plain, "data ignore value": _NO_DATA}
    _save(folder / "sources", np.nan_to_num(sources, nan=_NO_DATA).astype(np.float32), header)


def write_like(stem: Path, values: np.ndarray, data: Dataset) -> None:
    header = {key: value for key, value in data.origin.items() if key != "file compression"}
    if "description" in header:
        header["description"] = header["description"].strip("{}").strip()
    _save(stem, values, header)


def _save(stem: Path, cube: np.ndarray, header: dict[str, Any]) -> None:
    _envi("writing ENVI").save_image(
        f"{stem}.hdr",
        cube.transpose(1, 2, 0),
        interleave=header.get("interleave", "bsq").lower(),
        metadata=header,
        ext=".img",
    )


def _envi(purpose: str) -> Any:
    return optional("spectral", "files", purpose).envi
