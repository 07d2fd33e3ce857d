"""The arguments that every least-squares call has: its start, bounds and fixed parameters."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.core.batch import flatten_batch
from torchsep.core.tensors import TensorLike, as_tensor
from torchsep.nonlinear.problem import Problem

Bounds = tuple[TensorLike | None, TensorLike | None]


class Options(NamedTuple):
    """What a call says of its parameters and its cost.

    Attributes:
        checked: Allows checks that read values.
        forward_only: A step cannot run a backward pass, as when it is checkpointed or compiled.
    """

    bounds: Bounds | None
    fixed: TensorLike | None
    loss: str
    loss_scale: float
    checked: bool
    forward_only: bool


class Call(NamedTuple):
    """Unless `tracked`, nothing in the problem can have a gradient."""

    problem: Problem
    batch_shape: tuple[int, ...]
    precision: torch.dtype
    tracked: bool


def check_start(start: Tensor) -> None:
    checks.dimensions("start", start, "p")
    if start.is_complex():
        raise TypeError("start must be real; make the two parts of a complex parameter two entries")


def read_start(
    start: Tensor, batch: tuple[int, ...], options: Options
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The flat first parameters and their bounds, which are equal for a fixed parameter."""
    params = start.expand(*batch, -1).reshape(-1, start.shape[-1])
    if options.checked:
        checks.finite("start", params.reshape(*batch, -1))
    if options.bounds is None and options.fixed is None:
        return params, None, None
    lower, upper = _read_bounds(options.bounds, params, batch, options.checked)
    if options.fixed is not None:
        mask = as_tensor("fixed", options.fixed).to(params.device)
        if mask.dtype != torch.bool:
            raise TypeError(f"fixed must be a mask of booleans, not of {mask.dtype}")
        if mask.shape[-1:] != params.shape[1:]:
            raise ValueError(
                f"fixed has shape {tuple(mask.shape)}, but needs an entry for each of the "
                f"{params.shape[1]} parameters"
            )
        mask = _per_parameter("fixed", mask, batch, params.shape[1])
        lower, upper = (torch.where(mask, params, limit) for limit in (lower, upper))
    return params.clamp(lower, upper), lower, upper


def _read_bounds(
    bounds: Bounds | None, params: Tensor, batch: tuple[int, ...], checked: bool
) -> tuple[Tensor, Tensor]:
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (lower, upper)")
    limits = []
    for limit, default in zip(bounds, (-torch.inf, torch.inf), strict=True):
        if limit is None or isinstance(limit, int | float):
            limit = params.new_full((), default if limit is None else limit)
        tensor = as_tensor("bounds", limit).to(params)
        limits.append(_per_parameter("bounds", tensor, batch, params.shape[1]))
    if checked and not (limits[0] <= limits[1]).all():
        raise ValueError("bounds must be (lower, upper) with lower <= upper, and no NaN")
    return limits[0], limits[1]


def _per_parameter(name: str, tensor: Tensor, batch: tuple[int, ...], order: int) -> Tensor:
    full = (*batch, order)
    if checks.batch_shape(**{name: tensor.shape}, start=full) != full:
        raise ValueError(f"{name} of shape {tuple(tensor.shape)} do not fit start's {full}")
    return flatten_batch(tensor.expand(*tensor.shape[:-1], order), batch, 1)
