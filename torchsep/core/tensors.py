"""The rule that gives a call its dtype and device."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

TensorLike = Tensor | ArrayLike

_MOST_COLOURS = 4


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor of the value's own dtype; a NumPy array's memory is shared where torch can."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided:
            raise TypeError(f"{name} must be a dense tensor, not one with layout {value.layout}")
        return value
    if torch.compiler.is_compiling():
        return torch.as_tensor(value, dtype=torch.float64 if isinstance(value, float) else None)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor or an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a tensor or an array of numbers, not {_describe(value)}")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or drop them first")
    native = np.require(array, array.dtype.newbyteorder("="), ["WRITEABLE", "ALIGNED"])
    return torch.from_numpy(native.copy() if min(native.strides, default=0) < 0 else native)


def _describe(value: Any) -> str:
    return f"an array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__


def as_floating(**values: Any) -> tuple[list[Tensor], torch.dtype]:
    """Bring the named arguments to one device and one working precision, float32 or wider.

    The precision is the widest among the floating tensors and arrays. Integers and Python numbers
    follow those, and are float64 on their own. Real stays real, and complex stays complex.
    Arrays move to the device of the tensors.

    Returns:
        The tensors, and the precision of the inputs, for `restore`.
    """
    tensors = {name: as_tensor(name, value) for name, value in values.items()}
    devices = {name: value.device for name, value in values.items() if isinstance(value, Tensor)}
    device = next(iter(devices.values()), torch.device("cpu"))
    if any(other != device for other in devices.values()):
        listed = ", ".join(f"{name} is on {where}" for name, where in devices.items())
        raise ValueError(f"the inputs must be on one device: {listed}")
    typed = [
        real_dtype(tensor)
        for name, tensor in tensors.items()
        if (tensor.is_floating_point() or tensor.is_complex())
        and not isinstance(values[name], list | tuple | float | complex)
    ]
    precision = reduce(torch.promote_types, typed) if typed else widest(device)
    real = torch.promote_types(precision, torch.float32)
    complex_ = torch.promote_types(real, torch.complex64)
    converted = [t.to(device, complex_ if t.is_complex() else real) for t in tensors.values()]
    return converted, precision


def widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def restore(result: Tensor, precision: torch.dtype) -> Tensor:
    """Give a real result the half precision that its inputs had."""
    return result if result.dtype == precision or result.is_complex() else result.to(precision)


def real_dtype(tensor: Tensor) -> torch.dtype:
    return tensor.real.dtype if tensor.is_complex() else tensor.dtype


def epsilon(tensor: Tensor) -> float:
    """The spacing of the tensor's numbers at 1."""
    return torch.finfo(tensor.dtype).eps


def has_colours_last(shape: Sequence[int]) -> bool:
    """Whether one image's shape looks like `(height, width, colours)`."""
    return len(shape) == 3 and shape[2] <= _MOST_COLOURS < shape[0]
