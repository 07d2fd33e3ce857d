"""Checks of options and inputs. Every error names the argument at fault."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

Choice = TypeVar("Choice")


def integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most}, not {value}")
    return int(value)


def integers(name: str, values: Any, least: int) -> list[int]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, Sequence):
        raise TypeError(f"{name} must be a sequence of integers, not {values!r}")
    return [integer(name, value, least) for value in values]


def number(
    name: str,
    value: Any,
    *,
    least: float = -math.inf,
    above: float = -math.inf,
    most: float = math.inf,
    below: float = math.inf,
) -> float:
    if isinstance(value, Tensor) and value.ndim == 0 and not value.requires_grad:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    real = float(value)
    if not (least <= real <= most and above < real < below):
        limits = {"at least": least, "above": above, "at most": most, "below": below}
        wanted = [f"{word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit)]
        raise ValueError(f"{name} must be {' and '.join(['finite', *wanted])}, not {value}")
    return real


def optional_number(name: str, value: Any, **limits: float) -> float | None:
    return None if value is None else number(name, value, **limits)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Choice, allowed: Sequence[Any]) -> Choice:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def finite(name: str, tensor: Tensor) -> None:
    """Refuse NaN and Inf. This reads values, so it is for the classical way only."""
    # A finite sum proves it in one pass; only a sum that overflows needs the full test.
    if tensor.detach().sum().isfinite() or tensor.isfinite().all():
        return
    where = tuple((~tensor.isfinite()).nonzero()[0].tolist())
    raise ValueError(f"{name} contains NaN or Inf, first at index {where}")


def dimensions(name: str, tensor: Tensor, *event: str) -> None:
    """Require the trailing dimensions named in `event`, and no empty dimension."""
    if tensor.ndim < len(event):
        raise ValueError(
            f"{name} must have shape (..., {', '.join(event)}), not {tuple(tensor.shape)}"
        )
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(tensor.shape)}")


def batch_shape(**shapes: Sequence[int]) -> tuple[int, ...]:
    """The shape to which the named arguments' batch dimensions broadcast."""
    # torch.broadcast_shapes would spend half a second on importing SymPy.
    sizes = [1] * max(len(shape) for shape in shapes.values())
    for shape in shapes.values():
        for axis in range(-len(shape), 0):
            if sizes[axis] == 1:
                sizes[axis] = shape[axis]
            elif shape[axis] not in (1, sizes[axis]):
                listed = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items())
                raise ValueError(f"the batch dimensions do not broadcast: {listed}")
    return tuple(sizes)
