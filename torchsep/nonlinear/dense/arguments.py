"""Turning a residual function, its data and its weights into a `Model`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.core.batch import choose, flatten_batch, take
from torchsep.core.devices import may_have_gradient
from torchsep.core.tensors import TensorLike, as_tensor
from torchsep.linalg.weights import read_weights
from torchsep.nonlinear.dense import jacobians
from torchsep.nonlinear.dense.differences import repaired
from torchsep.nonlinear.dense.model import Constant, Function, Model


class Request(NamedTuple):
    """A residual function and its data.

    Attributes:
        floating: Those of the data that are arrays, by name, in the call's dtype and on its device.
        batch: The dimensions that they begin with, or broadcast to.
        checked: Allows checks that read values.
        forward_only: The reverse mode of `torch.func` cannot be used, as in a checkpointed step.
    """

    residual: Function
    data: Sequence[Any]
    floating: dict[str, Tensor]
    batch: tuple[int, ...]
    loss: tuple[str, float]
    checked: bool
    forward_only: bool


def arrays_among(data: Sequence[Any]) -> dict[str, Any]:
    """The tensors and arrays, by the names that errors give them."""
    return {f"data[{i}]": part for i, part in enumerate(data) if is_array(part)}


def is_array(part: Any) -> bool:
    if isinstance(part, list):
        return bool(part) and isinstance(part[0], int | float | complex | list)
    return isinstance(part, Tensor) or (hasattr(part, "__array__") and not np.isscalar(part))


def read_model(request: Request, params: Tensor, jacobian: Function | None) -> tuple[Model, bool]:
    """The model without weights, and whether a gradient may reach its residuals."""
    batch, floating = request.batch, list(request.floating.values())

    def model_of(tensors: list[Tensor]) -> Model:
        flat = (flatten_batch(part, batch, part.ndim - len(batch)) for part in tensors)
        parts = [next(flat) if is_array(part) else Constant(part) for part in request.data]
        return Model(request.residual, tuple(parts), *request.loss)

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
    tracked = not request.checked or may_have_gradient(values)
    linearised = jacobians.choose(model, params, jacobian, request.checked, request.forward_only)
    # The classical way pays for differences only once it has met a NaN; the fixed way cannot look.
    return model._replace(
        linearised=linearised if request.checked else repaired(linearised)
    ), tracked


def weighted(
    model: Model, request: Request, params: Tensor, weight: TensorLike | None
) -> tuple[Model, bool]:
    """The model with its weights, and whether they may have a gradient. It also checks the data."""
    if weight is not None:
        matrix = as_tensor("weight", weight).to(params.device)
        if matrix.is_complex() and not model.is_complex:
            raise TypeError("weight is complex, but the residuals are real")
        matrix = matrix.to(params.dtype.to_complex() if matrix.is_complex() else params.dtype)
        model = model._replace(
            weights=read_weights(matrix, request.batch, model.shape, request.checked)
        )
    arrays = request.floating.values()
    if not request.checked or not all(tensor.detach().sum().isfinite() for tensor in arrays):
        model = model if weight is None else _without_masked_gaps(model, params)
        if request.checked:
            _blame_data(model, params, request.floating)
    return model, weight is not None and may_have_gradient(matrix)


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
