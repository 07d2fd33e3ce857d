"""A matrix whose entries have weights, as the factorisations take it."""

from typing import Any

import torch
from torch import Tensor

from torchsep.core.binding import Batch, read_batch
from torchsep.core.tensors import TensorLike

# A value marks missing data if it fills half a row or column's worth of entries, and is so many
# times as large as every other.
_MARKER_GAP = 8


def read_entries(
    x: TensorLike, weight: TensorLike | None, checked: bool, **others: tuple[Any, ...]
) -> tuple[Batch, tuple[str, ...]]:
    """The batch, with 0 for each entry of weight 0; and, if `checked`, what else was left out."""
    given = {"x": (x, "channels", "samples"), "weight": (weight, "channels", "samples"), **others}
    batch = read_batch(**{k: v for k, v in given.items() if k == "x" or v[0] is not None})
    data = dict(batch.data)
    if names := [name for name, tensor in data.items() if tensor.is_complex()]:
        raise TypeError(f"{names[0]} must be real; of a spectrogram, take the magnitudes")
    values = data["x"].contiguous().expand(torch.Size(batch.shape).numel(), -1, -1)
    if weight is not None:
        own, shape = tuple(data["weight"].shape[1:]), tuple(values.shape[1:])
        if any(size not in (1, full) for size, full in zip(own, shape, strict=True)):
            raise ValueError(f"weight must have x's shape, {shape}, not {own}")
        if checked and (data["weight"] < 0).any():
            raise ValueError("weight must not be negative")
        data["weight"] = data["weight"].expand(-1, *shape)
        values = torch.where(data["weight"] == 0, 0.0, values)
    repairs: tuple[str, ...] = ()
    if checked and (marked := _markers(values.detach())) is not None:
        marker = f"{float(values.detach()[marked][0]):g}"
        repairs = (f"x's entries of {marker} were left out, as no-data marks or a dead channel.",)
        data["weight"] = data.get("weight", values.new_ones(())) * ~marked
        values = values.masked_fill(marked, 0)
    return batch._replace(data=data | {"x": values}), repairs


def _markers(x: Tensor) -> Tensor | None:
    sizes = x.abs()
    peak = sizes.amax((1, 2), keepdim=True)
    if not peak.isfinite().all():
        raise ValueError("x contains NaN or Inf; to leave those out, pass weight=x.isfinite()")
    marked = sizes == peak
    rest = sizes.masked_fill_(marked, 0).amax((1, 2), keepdim=True)
    if not (apart := (rest > 0) & (rest < peak / _MARKER_GAP)).any():
        return None
    marked &= apart & (total(marked) > max(2, min(x.shape[1:]) // 2))
    return marked if marked.any() else None


def check_rank(name: str, rank: int, x: Tensor) -> None:
    if rank > min(x.shape[1:]):
        raise ValueError(f"{name} is {rank}, above a side of x, whose shape is {(*x.shape[1:],)}")


def weighted(values: Tensor, weight: Tensor | None) -> Tensor:
    return values if weight is None else values * weight


def total(values: Tensor) -> Tensor:
    """Each item's sum, shape `(batch, 1, 1)`."""
    return values.sum((1, 2), keepdim=True)
