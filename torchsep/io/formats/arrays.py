"""NumPy and MATLAB files. Nothing in them is ever unpickled."""

import math
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import scipy  # its subpackages load on first use
import torch
from numpy.lib import format as npy
from torch import Tensor

from torchsep.io.common import Choices, check_finite, check_size, existing, optional, reading
from torchsep.io.dataset import UNKNOWN, Dataset

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")


class _Entry(NamedTuple):
    """A numeric array, known from its header and loaded on demand."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    values = np.atleast_2d(read_array(path, choices.variable, gaps=choices.factorising))
    return Dataset("array", values, UNKNOWN * values.ndim)


def read_array(path: Path, variable: str | None, gaps: bool = False) -> np.ndarray:
    """The named array, or else the only one; scalars and vectors beside a matrix do not count."""
    entries = _entries(path)
    if variable is None or path.suffix.lower() == ".npy":
        extents = {name: sum(size > 1 for size in entry.shape) for name, entry in entries.items()}
        most = min(max(extents.values(), default=0), 2)
        candidates = [name for name, extent in extents.items() if extent >= most]
        variable = candidates[0] if len(candidates) == 1 else None
    return _load(path, entries, variable, gaps)


def read_named(path: str, names: Sequence[str]) -> list[Tensor]:
    entries = _entries(file := existing(path))
    return [torch.from_numpy(_load(file, entries, name)) for name in names]


def write_array(path: Path, suffix: str, values: np.ndarray) -> None:
    with path.open("wb") as file:
        if suffix == ".npy":
            np.save(file, values)
        elif suffix == ".npz":
            np.savez(file, sources=values)
        else:
            scipy.io.savemat(file, {"sources": values})


def _load(
    path: Path, entries: dict[str, _Entry], name: str | None, gaps: bool = False
) -> np.ndarray:
    if not entries:
        raise ValueError(
            f"{path} holds no array of numbers; objects, cells and structs are not read"
        )
    if name is None or name not in entries:
        listed = ", ".join(f"{key} {entry.shape}" for key, entry in entries.items())
        fault = (
            "holds several arrays; choose one by name" if name is None else f"has no array {name!r}"
        )
        raise ValueError(f"{path} {fault}. It has {listed}")
    check_size(path, entries[name].shape)
    with reading(path, "an array"):
        values = entries[name].load()
    if math.prod(values.shape) == 0:
        raise ValueError(f"{path} holds an empty array")
    if not gaps:
        check_finite(path, values)
    narrow = values.dtype.kind in "fc" and values.real.dtype.itemsize <= 4
    dtypes = (np.complex128, np.complex64) if values.dtype.kind == "c" else (np.float64, np.float32)
    return np.ascontiguousarray(values, dtypes[narrow])


def _entries(path: Path) -> dict[str, _Entry]:
    with path.open("rb") as file:
        start = file.read(520)
    if b"\x89HDF" in (start[:4], start[512:516]):
        return _hdf5_entries(path)
    with reading(path, "a NumPy or MATLAB file"):
        if start.startswith(b"PK"):
            return _npz_entries(path)
        if path.suffix.lower() != ".mat":
            with path.open("rb") as file:
                shape = _npy_shape(file)
            return {} if shape is None else {"array": _Entry(shape, lambda: np.load(path))}
        return {
            name: _Entry(shape, lambda name=name: _matlab_array(path, name))  # type: ignore[misc]
            for name, shape, kind in scipy.io.whosmat(path)
            if kind.startswith(_MATLAB_NUMBERS) and not name.startswith("__")
        }


def _npy_shape(file: IO[bytes]) -> tuple[int, ...] | None:
    """None unless the array holds numbers."""
    version = npy.read_magic(file)
    read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape if dtype.kind in "biufc" else None


def _npz_entries(path: Path) -> dict[str, _Entry]:
    def load(name: str) -> np.ndarray:
        with np.load(path) as archive:
            return archive[name]

    entries = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                if member.endswith(".npy") and (shape := _npy_shape(file)) is not None:
                    entries[member[:-4]] = _Entry(shape, lambda name=member: load(name))  # type: ignore[misc]
    return entries


def _matlab_array(path: Path, name: str) -> np.ndarray:
    values = scipy.io.loadmat(path, variable_names=[name])[name]
    return values.toarray() if scipy.sparse.issparse(values) else values


def _hdf5_entries(path: Path) -> dict[str, _Entry]:
    h5py = optional("h5py", "files", "reading MATLAB v7.3")

    def load(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = np.asarray(file[name]).T  # MATLAB stores columns first
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def is_numeric(file: h5py.File, name: str) -> bool:  # type: ignore[name-defined]
        # Links and external storage would read other files.
        if not isinstance(file.get(name, getlink=True), h5py.HardLink):
            return False
        node = file[name]
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return False
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode()
        return kind.startswith(_MATLAB_NUMBERS) and not node.attrs.get("MATLAB_empty", 0)

    with reading(path, "a MATLAB v7.3 file"), h5py.File(path, "r") as file:
        return {
            name: _Entry(file[name].shape[::-1], lambda name=name: load(name))  # type: ignore[misc]
            for name in file
            if is_numeric(file, name)
        }
