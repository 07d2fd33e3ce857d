"""PhysioNet's WFDB records, through wfdb."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchsep.io.common import Choices, check_size, check_whole, optional, reading
from torchsep.io.dataset import Channel, Dataset

# The usual files of beats and other events. They count in samples, and so fit the sources too.
_ANNOTATORS = (".atr", ".qrs", ".fqrs", ".ann", ".apn", ".ari", ".ecg", ".st", ".pu", ".man")
_BYTES = {"16": 2, "61": 2, "160": 2, "24": 3, "32": 4, "8": 1, "80": 1, "212": 1.5}


class Record(NamedTuple):
    """When it starts, as `wfdb.wrsamp` takes that, and its files of annotations."""

    start: dict[str, Any]
    annotations: list[Path]


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    wfdb, name = optional("wfdb", "files", "reading WFDB"), str(path.absolute().with_suffix(""))
    with reading(path, "a WFDB record"):
        header = wfdb.rdheader(name)
    check_size(path, (header.n_sig, header.sig_len or 0))
    _check_files(path, header)
    with reading(path, "a WFDB record"):
        record = wfdb.rdrecord(name)
        values = record.p_signal.T
    if gaps := getattr(header, "seg_name", []).count("~"):
        notes.append(f"{path}: the recording has a gap in {gaps} places")
    speeds = record.samps_per_frame or [1] * len(values)
    channels = tuple(
        Channel(label or "", unit or "", rate=record.fs * speed if (speed or 1) > 1 else 0)
        for label, unit, speed in zip(
            record.sig_name, record.units or [""] * len(values), speeds, strict=True
        )
    )
    start = {"base_time": record.base_time, "base_date": record.base_date}
    marks = [file for suffix in _ANNOTATORS if (file := path.with_suffix(suffix)).is_file()]
    marks = [file for file in marks if file.name not in (getattr(header, "file_name", None) or ())]
    return Dataset("recording", values, "CT", channels, rate=record.fs, origin=Record(start, marks))


def _check_files(path: Path, header: Any) -> None:
    sizes: dict[str, float] = {}
    for index, name in enumerate(getattr(header, "file_name", None) or ()):
        frame = _BYTES.get(header.fmt[index], 0) * (header.samps_per_frame[index] or 1)
        sizes[name] = sizes.get(name, 0) + frame * (header.sig_len or 0)
    for name, size in sizes.items():
        if (file := path.parent / name).is_file():
            check_whole(file, int(size))


def write(
    folder: Path, sources: np.ndarray, names: Sequence[str], source: Dataset, notes: list[str]
) -> None:
    """NaN becomes WFDB's own mark for an invalid sample."""
    wfdb, count = optional("wfdb", "files", "writing WFDB"), len(sources)
    wfdb.wrsamp(
        "sources",
        source.rate,
        ["NU"] * count,
        list(names),
        p_signal=sources.T.astype(float),
        fmt=["24"] * count,
        write_dir=str(folder),
        **source.origin.start,
    )
    for path in source.origin.annotations:
        shutil.copyfile(path, folder / f"sources{path.suffix}")
