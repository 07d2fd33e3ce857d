"""Turning the arguments of a least-squares call into a flat problem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.core.batch import flatten_batch
from torchsep.core.tensors import TensorLike, as_floating, as_tensor
from torchsep.nonlinear.dense.arguments import Request, arrays_among, read_model, weighted
from torchsep.nonlinear.dense.model import Function
from torchsep.nonlinear.problem import Problem

Bounds = tuple[TensorLike | None, TensorLike | None]


class Options(NamedTuple):
    """What a call says of its parameters and its cost; the last two are as in `Request`."""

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


def read_call(
    residual: Any,
    start: TensorLike,
    data: Sequence[Any],
    weight: TensorLike | None,
    jacobian: Function | None,
    options: Options,
) -> Call:
    if not callable(residual) or not (jacobian is None or callable(jacobian)):
        raise TypeError(
            "residual, and jacobian if given, must be functions of (params, *data); "
            "residual may also be a Terms, or a list of them"
        )
    arrays = arrays_among(data)
    converted, precision = as_floating(start=start, **arrays)
    floating = dict(zip(arrays, converted[1:], strict=True))
    check_start(converted[0])
    batch = _batch_shape(converted[0], floating)
    params, lower, upper = read_start(converted[0], batch, options)
    loss = (options.loss, options.loss_scale)
    request = Request(residual, data, floating, batch, loss, options.checked, options.forward_only)
    model, tracked = read_model(request, params, jacobian)
    model, weight_tracked = weighted(model, request, params, weight)
    problem = Problem(model, params, lower, upper, options.bounds is not None)
    return Call(problem, batch, precision, tracked or weight_tracked)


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


def _batch_shape(start: Tensor, data: dict[str, Tensor]) -> tuple[int, ...]:
    shapes = {"start": start.shape[:-1]} | {n: t.shape[: start.ndim - 1] for n, t in data.items()}
    if all(len(shape) == start.ndim - 1 for shape in shapes.values()):
        try:
            return checks.batch_shape(**shapes)
        except ValueError:
            pass  # the message below says more
    listed = ", ".join(f"{name} has shape {tuple(t.shape)}" for name, t in data.items())
    raise ValueError(
        f"data must begin with start's batch dimensions {tuple(start.shape[:-1])}, but {listed}; "
        "give what all items share leading dimensions of size 1, as in t[None]"
    )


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
