"""One reader a file. Each has `read(path, choices, notes) -> Dataset`, but for streamed sound.

They are imported when they are needed, since their libraries are slow to load.
"""

from importlib import import_module
from pathlib import Path
from typing import Any

from torchsep.io.common import Choices
from torchsep.io.dataset import Dataset

SUFFIXES = {
    "sound": ".wav .wave .flac .ogg .oga .opus .aif .aiff .mp3 .w64 .rf64 .caf",
    "pictures": ".png .jpg .jpeg .bmp",
    "tiff": ".tif .tiff .lsm .btf .tf8",
    "arrays": ".npy .npz .mat",
    "table": ".csv .tsv .txt .tab .dat .data .text .asc .prn .psv .log .out .xy .xlsx .xlsm",
    "eeg": ".edf .bdf .vhdr .set .fif .fif.gz",
    "physionet": ".hea",
    "envi": ".hdr",
}
_REFUSED = {
    **dict.fromkeys((".pkl", ".pickle", ".pt", ".pth"), "pickles can run code; save it as .npy"),
    **dict.fromkeys((".xls", ".ods"), "save it as .xlsx or .csv"),
    **dict.fromkeys((".m4a", ".aac", ".mp4", ".wma"), "convert it to WAV or FLAC"),
}
# The files that only their header makes sense of.
_HEADERS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set", ".dat": ".hea"}


def identify(path: Path, choices: Choices) -> tuple[str, Path]:
    """The name of the file's reader, and the file to give it: this one, or its header."""
    if choices.as_table:
        return "table", path
    suffix = path.suffix.lower()
    if suffix in _REFUSED:
        raise ValueError(f"{path} is of a format that torchsep does not read: {_REFUSED[suffix]}")
    known = [
        name for name, ends in SUFFIXES.items() if path.name.lower().endswith((*ends.split(),))
    ]
    if known and suffix != ".dat":
        return known[0], path
    headers = [path.with_name(f"{path.name}.hdr"), path.with_suffix(".hdr")]
    for header in [path.with_suffix(_HEADERS.get(suffix, ".hdr")), *headers]:
        if header.is_file():
            return identify(header, choices)
    if known or not suffix:
        return "table", path
    if suffix in _HEADERS:
        raise FileNotFoundError(f"{path} needs its header, {path.with_suffix(_HEADERS[suffix])}")
    raise ValueError(
        f"{path} is of a format that torchsep does not read ({suffix}); if it is a text table, "
        "rename it to .txt or add --as-table"
    )


def module(name: str) -> Any:
    return import_module(f"{__name__}.{name}")


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    name, path = identify(path, choices)
    return module(name).read(path, choices, notes)
