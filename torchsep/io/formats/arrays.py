"""NumPy, MATLAB and HDF5 files. Nothing in them is ever unpickled."""

import math
import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy  # its subpackages load on first use
import torch
from numpy.lib import format as npy
from torch import Tensor

from torchsep.io import formats
from torchsep.io.common import Choices, check_whole, existing, optional, reading, start_of
from torchsep.io.dataset import UNKNOWN, Dataset, Unread, equal_to

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")
# The attributes by which netCDF's conventions give an HDF5 array its meaning.
_NO_DATA = ("_FillValue", "missing_value")
_MEANING = (*_NO_DATA, "scale_factor", "add_offset", "units", "element_size_um")


class Variable(NamedTuple):
    """An array of numbers in a file."""

    suffix: str
    name: str
    values: Unread
    attributes: dict[str, Any]


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    """The named array, or else the only one; scalars and vectors beside a matrix do not count."""
    variables = _variables(path)
    if not variables and _is_fieldtrip(path):
        return formats.module("eeg").read(path, choices, notes)
    name = choices.variable
    if name is None:
        extents = {key: sum(n > 1 for n in v.values.shape) for key, v in variables.items()}
        most = min(max(extents.values(), default=0), 2)
        candidates = [key for key, extent in extents.items() if extent >= most]
        name = candidates[0] if len(candidates) == 1 else None
    data = _dataset(path, variables, name)
    if data.gain != 1 or data.offset:
        notes.append(f"{path}: applied its scale_factor and add_offset")
    if len(data.axes) > 1:
        return data
    row = np.atleast_2d(data.loaded(path).physical())
    return Dataset("array", row, 2 * UNKNOWN, origin=data.origin)


def read_named(path: str, names: Sequence[str]) -> list[Tensor]:
    variables, tensors = _variables(file := existing(path)), []
    for name in names:
        formats.check_valid(file, data := _dataset(file, variables, name).loaded(file))
        tensors.append(torch.from_numpy(np.atleast_1d(data.physical())))
    return tensors


def write_array(
    path: Path, suffix: str, values: np.ndarray, name: str = "sources", **attributes: Any
) -> None:
    with path.open("w+b") as file:
        if suffix == ".npy":
            np.save(file, values)
        elif suffix == ".npz":
            np.savez(file, **{name: values})  # type: ignore[arg-type]
        elif suffix == ".mat":
            scipy.io.savemat(file, {name: values})
        else:
            with optional("h5py", "files", "writing HDF5").File(file, "w") as store:
                store.create_dataset(name, data=values).attrs.update(attributes)


def write_like(stem: Path, values: np.ndarray, data: Dataset) -> None:
    suffix, name, _, attributes = data.origin
    write_array(Path(f"{stem}{suffix}"), suffix, values, name, **attributes)


def _dataset(path: Path, variables: dict[str, Variable], name: str | None) -> Dataset:
    if not variables:
        raise ValueError(
            f"{path} holds no array of numbers; objects, cells and structs are not read"
        )
    if name is None or name.lstrip("/") not in variables:
        listed = ", ".join(f"{key} {each.values.shape}" for key, each in variables.items())
        fault = (
            "holds several arrays; choose one by name" if name is None else f"has no array {name!r}"
        )
        raise ValueError(f"{path} {fault}. It has {listed}")
    variable = variables[name.lstrip("/")]
    unread, attributes = variable.values, variable.attributes
    if math.prod(unread.shape) == 0:
        raise ValueError(f"{path} holds an empty array")
    with reading(path, "an array"):
        marks = [float(mark) for key in _NO_DATA for mark in np.ravel(attributes.get(key, []))]
        gain = float(np.ravel(attributes.get("scale_factor", 1))[0])
        offset = float(np.ravel(attributes.get("add_offset", 0))[0])

    def masked(index: tuple[Any, ...]) -> np.ndarray:
        with reading(path, "an array"):
            values = unread.read(index)
        return (
            np.ma.array(values, mask=np.any([equal_to(values, mark) for mark in marks], 0))
            if marks
            else values
        )

    return Dataset(
        "array",
        unread._replace(read=masked),
        UNKNOWN * len(unread.shape),
        no_data=marks[0] if marks else None,
        gain=gain,
        offset=offset,
        origin=variable,
    )


def _variables(path: Path) -> dict[str, Variable]:
    start, suffix = start_of(path, 520), path.suffix.lower()
    if b"\x89HDF" in (start[:4], start[512:516]):
        return _hdf5_variables(path)
    with reading(path, "a NumPy, MATLAB or HDF5 file"):
        if start.startswith(b"PK"):
            found = _npz_arrays(path)
        elif suffix == ".mat":
            found = {
                name: Unread(shape, partial(_matlab_array, path, name, kind))
                for name, shape, kind in scipy.io.whosmat(path)
                if kind.startswith(_MATLAB_NUMBERS) and not name.startswith("__")
            }
        else:
            found = _npy_arrays(path)
    return {name: Variable(suffix, name, values, {}) for name, values in found.items()}


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    version = npy.read_magic(file)
    read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _npy_arrays(path: Path) -> dict[str, Unread]:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
        size = file.tell() + math.prod(shape) * dtype.itemsize

    def load(index: tuple[Any, ...]) -> np.ndarray:
        check_whole(path, size)
        return np.load(path, "r")[index] if index else np.load(path)

    return {"array": Unread(shape, load, range(len(shape)))} if dtype.kind in "biufc" else {}


def _npz_arrays(path: Path) -> dict[str, Unread]:
    def load(name: str, index: tuple[Any, ...]) -> np.ndarray:
        with np.load(path) as archive:
            return archive[name]

    found = {}
    with zipfile.ZipFile(path) as archive:
        for member in filter(lambda name: name.endswith(".npy"), archive.namelist()):
            with archive.open(member) as file:
                shape, dtype = _npy_header(file)
            if dtype.kind in "biufc":
                found[member[:-4]] = Unread(shape, partial(load, member))
    return found


def _matlab_array(path: Path, name: str, kind: str, index: tuple[Any, ...]) -> np.ndarray:
    values = scipy.io.loadmat(path, variable_names=[name])[name]
    values = values.toarray() if scipy.sparse.issparse(values) else values
    # MATLAB stores whole numbers in fewer bytes, whatever their class.
    return (
        values.astype(kind)
        if kind in ("double", "single") and values.dtype.kind in "iu"
        else values
    )


def _is_fieldtrip(path: Path) -> bool:
    if path.suffix.lower() != ".mat" or start_of(path, 10) != b"MATLAB 5.0":
        return False
    with reading(path, "a MATLAB file"):
        structs = [name for name, _, kind in scipy.io.whosmat(path) if kind == "struct"]
        if len(structs) != 1:
            return False
        return {"trial", "label"} <= set(scipy.io.loadmat(path)[structs[0]].dtype.names or ())


def _hdf5_variables(path: Path) -> dict[str, Variable]:
    h5py = optional("h5py", "files", "reading HDF5 or MATLAB v7.3")
    matlab, found = path.suffix.lower() == ".mat", {}

    def load(name: str, index: tuple[Any, ...]) -> np.ndarray:
        with h5py.File(path, "r") as file:
            if matlab:  # which stores columns first
                values = np.asarray(file[name][(..., *index[::-1])]).T
            else:
                values = np.asarray(file[name][index])
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def visit(name: str, node: Any) -> None:
        # Links are not visited. They and external storage would read other files.
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode()
        numeric = node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")
        numeric &= kind.startswith(_MATLAB_NUMBERS) and not node.attrs.get("MATLAB_empty", 0)
        if numeric and node.shape is not None and not (matlab and "/" in name):
            shape = node.shape[::-1] if matlab else node.shape
            values = Unread(shape, partial(load, name), range(len(shape)))
            attributes = {key: node.attrs[key] for key in _MEANING if key in node.attrs}
            found[name] = Variable(path.suffix.lower(), name, values, attributes)

    with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
        file.visititems(visit)
    return found
