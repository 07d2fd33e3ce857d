"""Turning a residual function, its data and its weights into a problem."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.core.batch import choose, flatten_batch, take
from torchsep.core.devices import may_have_gradient
from torchsep.core.tensors import TensorLike, as_floating, as_tensor
from torchsep.linalg.weights import read_weights
from torchsep.nonlinear.arguments import Call, Options, check_start, read_start
from torchsep.nonlinear.dense import jacobians
from torchsep.nonlinear.dense.model import Constant, Function, Model
from torchsep.nonlinear.dense.problem import DenseProblem
from torchsep.nonlinear.problem import Kind


class Request(NamedTuple):
    """A residual function and its data.

    Attributes:
        floating: Those of the data that are arrays, by name, in the call's dtype and on its device.
        batch: The dimensions that they begin with, or broadcast to.
    """

    residual: Function
    data: Sequence[Any]
    floating: dict[str, Tensor]
    batch: tuple[int, ...]
    options: Options


def read_dense(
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
    request = Request(residual, data, floating, batch, options)
    model, tracked = read_model(request, params, jacobian)
    model, weight_tracked = weighted(model, request, params, weight)
    if options.checked and len(batch) == 1 and batch[0] in model.shape:
        warn_of_single_numbers(floating, batch, "item")
    kinds = (Kind(model, 1, len(params)),)
    bounded, normal = options.bounds is not None, options.checked and params.shape[1] <= model.size
    problem = DenseProblem(params, lower, upper, bounded, options.checked, kinds, normal)
    return Call(problem, batch, precision, tracked or weight_tracked)


def arrays_among(data: Sequence[Any]) -> dict[str, Any]:
    """The tensors and arrays, by the names that errors give them."""
    return {f"data[{i}]": part for i, part in enumerate(data) if is_array(part)}


def is_array(part: Any) -> bool:
    if isinstance(part, list):
        return bool(part) and isinstance(part[0], int | float | complex | list)
    return isinstance(part, Tensor) or (hasattr(part, "__array__") and not np.isscalar(part))


def warn_of_single_numbers(data: dict[str, Tensor], batch: tuple[int, ...], owner: str) -> None:
    """Where the batch is as long as the residuals, shared data can pass for a number each."""
    for name, tensor in data.items():
        if tensor.shape == batch and batch[0] > 1:
            warnings.warn(
                f"{name} of shape {batch} is read as one number for each {owner} of the batch, but "
                f"would also fit its {batch[0]} residuals; pass {name}[None] to share it among the "
                f"batch, or {name}[..., None] to confirm this reading",
                stacklevel=2,
            )


def read_model(request: Request, params: Tensor, jacobian: Function | None) -> tuple[Model, bool]:
    """The model without weights, and whether a gradient may reach its residuals."""
    batch, floating, options = request.batch, list(request.floating.values()), request.options

    def model_of(tensors: list[Tensor]) -> Model:
        flat = (flatten_batch(part, batch, part.ndim - len(batch)) for part in tensors)
        parts = [next(flat) if is_array(part) else Constant(part) for part in request.data]
        return Model(
            request.residual, tuple(parts), params.shape[1], options.loss, options.loss_scale
        )

    # Integers serve as measurements unless the function needs them as they are, to index with.
    model = model_of(floating)
    given = [as_tensor(name, part) for name, part in arrays_among(request.data).items()]
    indexing = [tensor.dtype in (torch.int64, torch.int32, torch.bool) for tensor in given]
    if any(indexing) and (torch.compiler.is_compiling() or not _works(model, params)):
        triples = zip(indexing, given, floating, strict=True)
        model = model_of(
            [exact.to(t.device).reshape(t.shape) if i else t for i, exact, t in triples]
        )

    values = _sample(model, params)
    model = model._replace(shape=tuple(values.shape[1:]), is_complex=values.is_complex())
    way = jacobians.choose(model, params, jacobian, options.checked, options.forward_only)
    # The classical way pays for differences only once it has met a NaN; the fixed way cannot look.
    model = model._replace(linearised=way, repairs=not options.checked)
    return model, not options.checked or may_have_gradient(values)


def weighted(
    model: Model, request: Request, params: Tensor, weight: TensorLike | None
) -> tuple[Model, bool]:
    """The model with its weights, and whether they may have a gradient. It also checks the data."""
    checked = request.options.checked
    if weight is not None:
        matrix = as_tensor("weight", weight).to(params.device)
        if matrix.is_complex() and not model.is_complex:
            raise TypeError("weight is complex, but the residuals are real")
        matrix = matrix.to(params.dtype.to_complex() if matrix.is_complex() else params.dtype)
        model = model._replace(weights=read_weights(matrix, request.batch, model.shape, checked))
    arrays = request.floating.values()
    if not checked or not all(tensor.detach().sum().isfinite() for tensor in arrays):
        model = model if weight is None else _without_masked_gaps(model, params)
        if checked:
            _blame_data(model, params, request.floating)
    return model, weight is not None and may_have_gradient(matrix)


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
        return first.mapped(checked_residual, params[:1])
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
