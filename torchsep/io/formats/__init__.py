"""One format a module. They are imported when they are needed, as their libraries load slowly.

But for streamed sound, each has `read(path, choices, notes) -> Dataset`. Those of images also have
`write_like(stem, values, data)`, which writes other stored values in the place of the dataset's.
"""

from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from torchsep.io.common import FOLDERS, Choices, beside, start_of
from torchsep.io.dataset import Dataset

SUFFIXES = {
    "sound": ".wav .wave .bwf .flac .ogg .oga .opus .aif .aiff .aifc .au .mp3 .w64 .rf64 .caf",
    "pictures": ".png .jpg .jpeg .bmp",
    "tiff": ".tif .tiff .lsm .btf .tf8 .gtiff",
    "nifti": ".nii .nii.gz",
    "arrays": ".npy .npz .mat .h5 .hdf5",
    "table": ".csv .tsv .txt .tab .dat .data .text .asc .prn .psv .log .out .xy .xlsx .xlsm",
    "eeg": ".edf .bdf .gdf .rec .vhdr .ahdr .set .fif .fif.gz .cnt .sqd .con .nxe .snirf .nedf "
    ".lay .cdt .cdt.dpa .cef .dap .rs3 .ns1 .ns2 .ns3 .ns4 .ns5 .ns6 " + " ".join(FOLDERS),
    "physionet": ".hea",
}
_REFUSED = {
    **dict.fromkeys((".pkl", ".pickle", ".pt", ".pth"), "pickles can run code; save it as .npy"),
    **dict.fromkeys((".xls", ".ods"), "save it as .xlsx or .csv"),
    **dict.fromkeys((".m4a", ".aac", ".mp4", ".wma"), "convert it to WAV or FLAC"),
}
# The files that only a header makes sense of, and its suffixes.
_HEADERS = {
    ".eeg": (".vhdr", ".ahdr"),
    ".vmrk": (".vhdr",),
    ".amrk": (".ahdr",),
    ".fdt": (".set",),
    ".dat": (".hea", ".vhdr", ".lay", ".dap"),
}
# Recordings under a suffix that other formats have too, and how they begin.
_RECORDINGS = {
    ".eeg": (b"EEG-", b"QI-", b"DAE-"),  # Nihon Kohden
    ".dat": (b"BCI2000V", b"HeaderLen"),
    ".asc": (b"** CONVERTED FROM",),  # EyeLink
    ".txt": (b"BOXY",),
    ".hdr": (b"[GeneralInfo]",),  # NIRx
}
_WITH_VARIABLES = (".npz", ".mat", ".h5", ".hdf5", ".xlsx", ".xlsm")
_NIFTI_SIZES = [size.to_bytes(4, order) for size in (348, 540) for order in ("little", "big")]


def identify(path: Path, choices: Choices) -> tuple[str, Path]:
    """The name of the file's reader, and the file to give it: this one, or its header."""
    if choices.as_table:
        return "table", path
    suffix = path.suffix.lower()
    if suffix in _REFUSED:
        raise ValueError(f"{path} is of a format that torchsep does not read: {_REFUSED[suffix]}")
    if suffix in _RECORDINGS and start_of(path).startswith(_RECORDINGS[suffix]):
        return "eeg", path
    if suffix == ".hdr":
        return "nifti" if start_of(path, 4) in _NIFTI_SIZES else "envi", path
    known = [
        name for name, ends in SUFFIXES.items() if path.name.lower().endswith((*ends.split(),))
    ]
    if known and suffix not in (".dat", ".data"):
        return known[0], path
    if header := beside(path, *(path.stem + end for end in _HEADERS.get(suffix, ()))):
        return identify(header, choices)
    if header := beside(path, f"{path.name}.hdr", f"{path.stem}.hdr"):
        return identify(header, choices)[0], path
    if path.is_symlink() and _is_known(target := path.resolve(), choices):
        return identify(target, choices)
    # Nicolet; then EGI, and the magnetometers of Artemis and FIL.
    if (suffix == ".data" and beside(path, f"{path.stem}.head")) or _is_headless(path):
        return "eeg", path
    if known or not suffix:
        return "table", path
    if suffix in _HEADERS or suffix in (".img", ".raw", ".sli", ".bil", ".bip", ".bsq"):
        header = path.with_suffix(_HEADERS.get(suffix, (".hdr",))[0])
        raise FileNotFoundError(f"{path} needs its header, {header}")
    raise ValueError(
        f"{path} is of a format that torchsep does not read ({suffix}); if it is a text table, "
        "rename it to .txt or add --as-table"
    )


def _is_known(path: Path, choices: Choices) -> bool:
    try:
        return identify(path, choices)[0] != "table"
    except (ValueError, FileNotFoundError):
        return False


def _is_headless(path: Path) -> bool:
    if path.suffix.lower() == ".raw":
        return int.from_bytes(start_of(path, 4), "big") in range(2, 8)  # EGI's version
    settings = f"{path.stem}.txt", f"{path.stem}.json"
    return path.suffix.lower() == ".bin" and beside(path, *settings) is not None


def module(name: str) -> Any:
    return import_module(f"{__name__}.{name}")


def look_into(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    """The dataset, whose values may still be unread."""
    name, path = identify(path, choices)
    check_variable(path, choices)
    try:
        return module(name).read(path, choices, notes)
    except (ValueError, FileNotFoundError) as error:
        # The other files of a set may lie beside a link, or beside what it points to.
        absent = isinstance(error.__cause__ or error, FileNotFoundError)
        if not (absent and path.is_symlink()):
            raise
        return module(name).read(path.resolve(), choices, notes)


def check_variable(path: Path, choices: Choices) -> None:
    if choices.variable is not None and path.suffix.lower() not in _WITH_VARIABLES:
        raise ValueError(
            f"{path} has no variables or sheets to choose {choices.variable!r} from; only "
            f"{', '.join(_WITH_VARIABLES)} do"
        )


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    """The whole dataset."""
    data = look_into(path, choices, notes).loaded(path)
    if not choices.masked:
        check_valid(path, data)
    return data


def check_valid(path: Path, data: Dataset) -> None:
    if data.valid is not None and data.kind != "image":
        invalid = ~np.broadcast_to(data.valid, data.values.shape)
    else:  # the transparent pixels of a picture have values all the same
        invalid = ~np.isfinite(data.values)
    if invalid.any():
        where = tuple(int(i) for i in np.unravel_index(invalid.argmax(), invalid.shape))
        raise ValueError(f"{path} contains NaN or Inf, or a mark for no data, first at {where}")
