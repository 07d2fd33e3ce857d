"""PhysioNet's WFDB records, through wfdb."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchsep.io.common import Choices, check_size, optional, reading
from torchsep.io.dataset import Dataset


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    wfdb, name = optional("wfdb", "files", "reading WFDB"), str(path.resolve().with_suffix(""))
    with reading(path, "a WFDB record"):
        header = wfdb.rdheader(name)
    check_size(path, (header.n_sig, header.sig_len or 0))
    with reading(path, "a WFDB record"):
        record = wfdb.rdrecord(name)
        values = record.p_signal.T
    names = tuple(label or "" for label in record.sig_name)
    if any(count > 1 for count in record.samps_per_frame or []):
        notes.append(f"{path}: the faster signals were averaged down to {record.fs:g} Hz")
    bad = tuple((int(i), "as wholly invalid") for i in np.flatnonzero(np.isnan(values).all(1)))
    return Dataset("recording", values, "CT", names, bad=bad, rate=record.fs)


def write(folder: Path, sources: np.ndarray, names: Sequence[str], source: Dataset) -> None:
    wfdb, count = optional("wfdb", "files", "writing WFDB"), len(sources)
    wfdb.wrsamp(
        "sources",
        source.rate,
        ["NU"] * count,
        list(names),
        p_signal=sources.T.astype(float),
        fmt=["24"] * count,
        write_dir=str(folder),
    )
