"""Turning the arguments of a least-squares call into a flat problem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.core.batch import choose, flatten_batch, take
from torchsep.core.tensors import TensorLike, as_floating, as_tensor
from torchsep.linalg.weights import read_weights
from torchsep.nonlinear import jacobians
from torchsep.nonlinear.differences import repaired
from torchsep.nonlinear.model import Constant, Function, Linearised, Model

Bounds = tuple[TensorLike | None, TensorLike | None]

# From this batch size on, a faster Jacobian repays the test of whether it applies.
_LARGE_BATCH = 256


class Problem(NamedTuple):
    """`start` has shape `(batch, p)`, and the bounds, if any, `(1 or batch, p)`."""

    model: Model
    start: Tensor
    lower: Tensor | None
    upper: Tensor | None

    def feasible(self, params: Tensor) -> Tensor:
        return params if self.lower is None else params.clamp(self.lower, self.upper)


class Call(NamedTuple):
    problem: Problem
    batch_shape: tuple[int, ...]
    precision: torch.dtype


def read_call(
    residual: Function,
    start: TensorLike,
    data: Sequence[Any],
    weight: TensorLike | None,
    bounds: Bounds | None,
    jacobian: Function | None,
    loss: tuple[str, float],
    checked: bool,
) -> Call:
    """`checked` allows checks that read values."""
    if not callable(residual) or not (jacobian is None or callable(jacobian)):
        raise TypeError("residual, and jacobian if given, must be functions of (params, *data)")
    arrays = {f"data[{i}]": part for i, part in enumerate(data) if _is_array(part)}
    converted, precision = as_floating(start=start, **arrays)
    params, floating = converted[0], dict(zip(arrays, converted[1:], strict=True))
    checks.dimensions("start", params, "p")
    if params.is_complex():
        raise TypeError("start must be real; make the two parts of a complex parameter two entries")
    batch = _batch_shape(params, floating)
    params = params.expand(*batch, -1).reshape(-1, params.shape[-1])
    if checked:
        checks.finite("start", params.reshape(*batch, -1))
    lower, upper = _read_bounds(bounds, params, batch, checked)
    params = params if lower is None else params.clamp(lower, upper)

    def model_of(tensors: dict[str, Tensor]) -> Model:
        parts = [tensors.get(f"data[{i}]", Constant(part)) for i, part in enumerate(data)]
        flat = (
            flatten_batch(part, batch, part.ndim - len(batch)) if isinstance(part, Tensor) else part
            for part in parts
        )
        return Model(residual, tuple(flat), *loss)

    # Integers serve as measurements unless the function needs them as they are, to index with.
    given = {name: as_tensor(name, part) for name, part in arrays.items()}
    indexing = (torch.int64, torch.int32, torch.bool)
    exact = {name: t.to(params.device) for name, t in given.items() if t.dtype in indexing}
    model = model_of(floating | exact)
    if exact and not torch.compiler.is_compiling() and _works(model_of(floating), params):
        model = model_of(floating)

    values = _sample(model, params)
    model = model._replace(shape=tuple(values.shape[1:]), is_complex=values.is_complex())
    linearised = _choose_jacobian(model, params, jacobian, checked)
    # The classical way pays for differences only once it has met a NaN; the fixed way cannot look.
    model = model._replace(linearised=linearised if checked else repaired(linearised))
    if weight is not None:
        matrix = as_tensor("weight", weight).to(params.device)
        if matrix.is_complex() and not model.is_complex:
            raise TypeError("weight is complex, but the residuals are real")
        matrix = matrix.to(params.dtype.to_complex() if matrix.is_complex() else params.dtype)
        weights = read_weights(matrix, batch, values.shape[1:], checked)
        model = _without_masked_gaps(model._replace(weights=weights), params)
    if checked and not all(tensor.detach().sum().isfinite() for tensor in floating.values()):
        _blame_data(model, params, floating)
    return Call(Problem(model, params, lower, upper), batch, precision)


def _choose_jacobian(
    model: Model, params: Tensor, given: Function | None, checked: bool
) -> Linearised:
    if given is not None:
        return jacobians.supplied(given)
    if model.is_complex or torch.compiler.is_exporting():
        return jacobians.forward_mode
    if (
        checked
        and len(params) >= _LARGE_BATCH
        and jacobians.is_pointwise(take(model, slice(1)), params[:1])
    ):
        return jacobians.pointwise
    return jacobians.forward_mode if params.shape[1] <= model.size else jacobians.reverse_mode


def _is_array(part: Any) -> bool:
    if isinstance(part, list):
        return bool(part) and isinstance(part[0], int | float | complex | list)
    return isinstance(part, Tensor) or (hasattr(part, "__array__") and not np.isscalar(part))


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
) -> tuple[Tensor, Tensor] | tuple[None, None]:
    if bounds is None:
        return None, None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (lower, upper)")
    limits = []
    for limit, default in zip(bounds, (-torch.inf, torch.inf), strict=True):
        if limit is None or isinstance(limit, int | float):
            limit = params.new_full((), default if limit is None else limit)
        tensor, full = as_tensor("bounds", limit).to(params), (*batch, params.shape[1])
        if checks.batch_shape(bounds=tensor.shape, start=full) != full:
            raise ValueError(f"bounds of shape {tuple(tensor.shape)} do not fit start's {full}")
        limits.append(flatten_batch(tensor.expand(*tensor.shape[:-1], full[-1]), batch, 1))
    if checked and not (limits[0] <= limits[1]).all():
        raise ValueError("bounds must be (lower, upper) with lower <= upper, and no NaN")
    return limits[0], limits[1]


def _works(model: Model, params: Tensor) -> bool:
    try:
        with torch.no_grad():
            model.batched(model.residual, params)
    except (IndexError, RuntimeError, TypeError):
        return False
    return True


def _sample(model: Model, params: Tensor) -> Tensor:
    """The first item's residuals, which show their shape and dtype."""

    def checked_residual(*arguments: Any) -> Tensor:
        values = model.residual(*arguments)
        if not isinstance(values, Tensor) or values.numel() == 0:
            raise TypeError(f"residual must return a tensor with entries, not {values!r}")
        return values

    first = take(model, slice(1))
    try:
        with torch.no_grad():
            return first.batched(checked_residual, params[:1])
    except (RuntimeError, IndexError) as error:
        shapes = [
            tuple(part.shape[1:]) for part in (params, *first.data) if isinstance(part, Tensor)
        ]
        raise ValueError(
            f"residual failed on one problem, whose params and data have shapes {shapes}. It must "
            f"use torch operations only, and not branch on values. The error was: {error}"
        ) from error


def _without_masked_gaps(model: Model, params: Tensor) -> Model:
    """Fill the NaNs that only masked residuals see, since even those would spoil gradients."""

    def filled(part: Tensor | Constant) -> Tensor | Constant:
        if isinstance(part, Tensor) and (part.is_floating_point() or part.is_complex()):
            return torch.where(part.isfinite(), part, 1.0)
        return part

    clean = tuple(filled(part) for part in model.data)
    with torch.no_grad():
        unseen = (model._replace(data=clean).residuals(params) == model.residuals(params)).all(1)
    data = (
        choose(unseen if len(old) > 1 else unseen.any()[None], new, old)
        if isinstance(old, Tensor)
        else old
        for new, old in zip(clean, model.data, strict=True)
    )
    return model._replace(data=tuple(data))


def _blame_data(model: Model, params: Tensor, data: dict[str, Tensor]) -> None:
    """Refuse the NaN or Inf in the data of the items whose residuals it reaches."""
    failing = ~model.residuals(params).isfinite().all(1)
    arrays = (part for part in model.data if isinstance(part, Tensor))
    for flat, (name, tensor) in zip(arrays, data.items(), strict=True):
        if (failing & ~flat.reshape(len(flat), -1).isfinite().all(1)).any():
            checks.finite(f"{name}, where its weight is not zero,", tensor)
