"""Turning a call with `Terms` into a flat problem."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from torchsep.core import checks
from torchsep.core.devices import has_values
from torchsep.core.tensors import TensorLike, as_floating, as_tensor
from torchsep.nonlinear.arguments import Call, Options, check_start, read_start
from torchsep.nonlinear.dense.arguments import (
    Request,
    arrays_among,
    read_model,
    warn_of_single_numbers,
    weighted,
)
from torchsep.nonlinear.problem import Kind
from torchsep.nonlinear.terms.host import HostSolver
from torchsep.nonlinear.terms.matrix import Pattern
from torchsep.nonlinear.terms.problem import TermsProblem
from torchsep.nonlinear.terms.terms import Terms


def are_terms(residual: Any) -> bool:
    return isinstance(residual, Terms | Sequence) and not isinstance(residual, str)


def read_terms(
    given: Any,
    start: TensorLike,
    loose: Sequence[Any],
    weight: Any,
    jacobian: Any,
    options: Options,
) -> Call:
    if loose or weight is not None or jacobian is not None:
        raise TypeError("Terms hold their own data and weight, and take no jacobian")
    listed = [given] if isinstance(given, Terms) else given
    if not all(isinstance(terms, Terms) for terms in listed):
        raise TypeError("a list in place of residual must hold Terms and nothing else")
    labels = [""] if isinstance(given, Terms) else [f"terms[{i}]: " for i in range(len(listed))]
    kinds = {label: terms for label, terms in zip(labels, listed, strict=True) if len(terms.index)}
    if not kinds:
        raise ValueError("there are no terms: every index has 0 rows")

    arrays = {(label, n): a for label in kinds for n, a in arrays_among(kinds[label].data).items()}
    converted, precision = as_floating(start=start, **{"".join(key): arrays[key] for key in arrays})
    first, data = converted[0], dict(zip(arrays, converted[1:], strict=True))
    check_start(first)
    counts = {key: len(kinds[key[0]].index) for key in data}
    batch = _batch_shape(first, data, counts)
    data = {key: _behind_batch("".join(key), t, batch, counts[key]) for key, t in data.items()}
    params, lower, upper = read_start(first, batch, options)

    indices = []
    for label, terms in kinds.items():
        indices.append(terms.index.to(params.device))
        # An index on the host can be read without waiting for any device.
        if options.checked or (terms.index.is_cpu and has_values(terms.index)):
            _check_range(label, terms.index, params.shape[1])
    pattern, models, tracked = Pattern(indices, params.shape[1]), [], False
    for (label, terms), read in zip(kinds.items(), pattern.gather(params), strict=True):
        floating = {name: tensor for (kind, name), tensor in data.items() if kind == label}
        own = options._replace(
            loss=terms.loss or options.loss, loss_scale=terms.loss_scale or options.loss_scale
        )
        count, read = len(terms.index), read.flatten(0, 1)
        request = Request(terms.residual, terms.data, floating, (*batch, count), own)
        with _naming(label):
            model, residuals_tracked = read_model(request, read, None)
            weight = _read_weight(terms, batch, model.size)
            model, weight_tracked = weighted(model, request, read, weight)
        if options.checked and batch == (count,) and count in model.shape:
            unsure = {label + name: tensor for name, tensor in floating.items()}
            warn_of_single_numbers(unsure, (count, count), "term in each problem")
        models.append(Kind(model, count, len(params)))
        tracked = tracked or residuals_tracked or weight_tracked
    shared = params, lower, upper, options.bounds is not None, options.checked
    problem = TermsProblem(*shared, tuple(models), pattern, HostSolver(pattern, params.dtype))
    return Call(problem, batch, precision, tracked)


def _batch_shape(
    start: Tensor, data: dict[tuple[str, str], Tensor], counts: dict[tuple[str, str], int]
) -> tuple[int, ...]:
    """Data that begin with the terms may be shared, so they never enlarge the batch."""
    dims = start.ndim - 1
    shapes = {
        "".join(key): tensor.shape[:dims]
        for key, tensor in data.items()
        if tensor.shape[dims : dims + 1] == (counts[key],)
        and (len(tensor) != counts[key] or len(tensor) == 1)
    }
    return checks.batch_shape(start=start.shape[:-1], **shapes)


def _behind_batch(name: str, tensor: Tensor, batch: tuple[int, ...], count: int) -> Tensor:
    """With the batch's dimensions before that of the terms, whether the user gave them or not."""
    dims = len(batch)
    fits = all(have in (1, want) for have, want in zip(tensor.shape, batch, strict=False))
    if fits and tensor.shape[dims : dims + 1] == (count,):
        return tensor
    if tensor.shape[:1] == (count,):
        return tensor[(None,) * dims]
    raise ValueError(
        f"{name} has shape {tuple(tensor.shape)}, but must begin with the {count} terms, alone or "
        f"after start's {dims} batch dimensions; let residual close over what all terms share"
    )


def _check_range(label: str, index: Tensor, order: int) -> None:
    outside = (index < 0) | (index >= order)
    if outside.any():
        term, place = outside.nonzero()[0].tolist()
        raise ValueError(
            f"{label}term {term} has the index {int(index[term, place])}, but start has {order} "
            f"parameters, numbered from 0 to {order - 1}"
        )


def _read_weight(terms: Terms, batch: tuple[int, ...], size: int) -> Tensor | None:
    """As `(*batch, terms, blocks, order, order)`, which `read_weights` can take in one way only."""
    if terms.weight is None:
        return None
    weight, count = as_tensor("weight", terms.weight), len(terms.index)
    fitting = [
        event
        for leading in ([batch, ()] if batch else [()])
        for event in ((), (size,), (size, size))
        if weight.shape[len(leading) :] == (count, *event)
        and all(have in (1, want) for have, want in zip(weight.shape, leading, strict=False))
    ]
    if not fitting:
        raise ValueError(
            f"weight has shape {tuple(weight.shape)}, but for {count} terms of {size} residuals it "
            f"must be ({count},), ({count}, {size}) or ({count}, {size}, {size}), alone or after "
            f"the batch's {batch}"
        )
    if len(fitting) > 1 and size > 1:
        raise ValueError(
            f"weight of shape {tuple(weight.shape)} could be each problem's own or shared by all; "
            "give whole matrices after the batch's dimensions, of size 1 to share them"
        )
    if len(fitting[0]) == 2:
        return weight.expand(*batch, count, size, size)[..., None, :, :]
    weight = weight if fitting[0] else weight[..., None]
    return weight.expand(*batch, count, size)[..., None, None]


@contextmanager
def _naming(label: str) -> Iterator[None]:
    """Say which of several kinds an error is about."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if not label:
            raise
        raise type(error)(f"{label}{error}") from error
