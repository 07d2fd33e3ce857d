"""Linear operators that the solvers take in place of a matrix."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import checks, safe
from torchsep.core.binding import Batch
from torchsep.core.precision import full_precision, guard_backward
from torchsep.core.tensors import TensorLike, as_floating, as_tensor, real_dtype
from torchsep.linalg.maps import LinearMap, composed, probe
from torchsep.linalg.ridge import exact_ridge_solution

_ADJOINT_TOLERANCE = 1e-2


class Bound(NamedTuple):
    """An operator fitted to a call: the flat map and data, and how to shape the answer."""

    map: LinearMap
    x: Tensor
    batch_shape: tuple[int, ...]
    source_shape: tuple[int, ...]
    precision: torch.dtype
    data_shape: tuple[int, ...]

    def batch(self, name: str, failed: Tensor | None = None) -> Batch:
        """For `Solver._solve_batch`; errors call the data `name`."""
        place = self.batch_shape, self.x.device, self.precision
        return Batch({name: self.x}, *place, self.source_shape, failed)


class Operator(nn.Module):
    """A linear map given by two functions, so that no matrix is ever formed.

    `op(s)` applies it and `op.adjoint(x)` its adjoint, with any batch dimensions. Gradients reach
    whatever the functions close over. `first @ second` applies `second`, then `first`.
    `ts.operators` has ready-made ones.

    Args:
        forward: Maps `(batch, *source_shape)` to `(batch, *data_shape)`, the same map for every
            item, at any batch size.
        adjoint: The adjoint (conjugate transpose) of `forward`. A classical solver tests it.
        source_shape: The shape of one item's sources.
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        source_shape: int | Sequence[int],
    ) -> None:
        super().__init__()
        for name, function in (("forward", forward), ("adjoint", adjoint)):
            if not callable(function):
                raise TypeError(f"{name} must be a function, not {type(function).__name__}")
        sizes = source_shape if isinstance(source_shape, Sequence) else [source_shape]
        self._source_shape = tuple(checks.integer("source_shape", size, least=1) for size in sizes)
        self._forward, self._adjoint = forward, adjoint

    def forward(self, s: TensorLike) -> Tensor:
        """Apply the operator to sources."""
        (s,), _ = as_floating(s=s)
        batch_shape = leading_shape("s", s, self._source_shape)
        x = self._forward(s.reshape(-1, *self._source_shape))
        return x.reshape(*batch_shape, *x.shape[1:])

    def adjoint(self, x: TensorLike) -> Tensor:
        """Apply the adjoint to data."""
        bound = self._bind(x, checked=False)
        return bound.map.adjoint(bound.x).reshape(*bound.batch_shape, *bound.source_shape)

    def least_squares(self, x: TensorLike, ridge: float) -> Tensor:
        """The `s` that minimises `|x - A s|^2 + ridge |s|^2`: `A^H inv(A A^H + ridge I) x`.

        An operator without a closed form runs conjugate gradients until they reach rounding level.
        """
        ridge = checks.number("ridge", ridge, above=0)
        bound = self._bind(x, checked=True)
        checks.finite("x", bound.x)
        shift = bound.x.new_full((1, 1), ridge, dtype=real_dtype(bound.x))
        with full_precision(shift.device):
            sources = exact_ridge_solution(bound.map, bound.x, shift)
            guard_backward([sources])
        return sources.reshape(*bound.batch_shape, *bound.source_shape)

    def __matmul__(self, inner: "Operator") -> "Operator":
        if not isinstance(inner, Operator):
            raise TypeError(
                f"@ joins two operators, not an operator and a {type(inner).__name__}; write "
                "op(s) to apply it, or wrap a matrix in ts.as_operator"
            )
        return Composition(self, inner)

    def _bind(self, x: TensorLike, checked: bool, name: str = "x") -> Bound:
        """Fit the operator to data that errors call `name`; `checked` allows reading values."""
        (x,), precision = as_floating(**{name: x})
        checks.dimensions(name, x)
        source_shape = self._source_shape
        image = self._image_of_zero(x)
        if image.shape[0] != 1:
            raise ValueError(
                f"A's forward made {image.shape[0]} items of one; it must keep the batch "
                "dimension, and apply the same map to every item"
            )
        data_shape = tuple(image.shape[1:])
        batch_shape = leading_shape(name, x, data_shape)
        if image.is_complex():
            x = x.to(torch.promote_types(x.dtype, torch.complex64))
        like = self._adjoint(x.new_zeros(1, *data_shape)).detach()
        if like.shape != (1, *source_shape):
            raise ValueError(
                f"A's adjoint gives shape {tuple(like.shape)} for one item, "
                f"but its forward takes {(1, *source_shape)}"
            )
        flat = LinearMap(
            flattened(self._forward, source_shape),
            flattened(self._adjoint, data_shape),
            math.prod(data_shape),
            like.reshape(1, -1),
        )
        if checked:
            check_adjoint(flat)
        return Bound(
            flat, x.reshape(-1, flat.rows), batch_shape, source_shape, precision, data_shape
        )

    def _image_of_zero(self, x: Tensor) -> Tensor:
        """Complex data may have real sources or complex ones, and `forward` may take only one."""
        zeros = x.new_zeros(1, *self._source_shape)
        if not x.is_complex():
            return self._forward(zeros)
        try:
            return self._forward(zeros.real.contiguous())
        except (RuntimeError, TypeError):
            return self._forward(zeros)

    def _hold(self, name: str, entries: TensorLike) -> Tensor:
        """Keep a tensor, uncopied, so that `.to()` moves it and an optimiser finds a parameter."""
        tensor = as_tensor(name, entries)
        if isinstance(entries, list | tuple):
            tensor = tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)
        return tensor


class Composition(Operator):
    """What `outer @ inner` returns."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super(Operator, self).__init__()
        self.outer, self.inner = outer, inner

    def forward(self, s: TensorLike) -> Tensor:
        return self.outer(self.inner(s))

    def _bind(self, x: TensorLike, checked: bool, name: str = "x") -> Bound:
        outer = bind_operator(self.outer, x, checked, name)
        between = (*outer.batch_shape, *outer.source_shape)
        # Real entries of a matrix say nothing of its sources, which are complex if the data are.
        like = outer.map.adjoint(torch.zeros_like(outer.x)).detach().reshape(between)
        misfit = f"the operators do not fit: the one left of @ takes shape {outer.source_shape}"
        try:
            inner = bind_operator(self.inner, like, checked, "the data")
        except ValueError as error:
            raise ValueError(f"{misfit}, and for the one right of it, {error}") from None
        if inner.batch_shape != outer.batch_shape:
            raise ValueError(f"{misfit}, which is not one item's data for the one right of it")
        if real_dtype(inner.x) != real_dtype(like) or inner.x.is_complex() != like.is_complex():
            wider = outer.x.to(torch.promote_types(outer.x.dtype, inner.x.dtype))
            if wider.dtype == outer.x.dtype:
                raise TypeError(f"{misfit} and real values, but the one right of it gives complex")
            return self._bind(as_tensor(name, x).to(wider), checked, name)
        return outer._replace(map=composed(outer.map, inner.map), source_shape=inner.source_shape)


def bind_operator(operator: Operator, x: TensorLike, checked: bool, name: str) -> Bound:
    """Fit any kind of operator to the data `x`."""
    return operator._bind(x, checked, name)


def flattened(
    function: Callable[[Tensor], Tensor], shape: Sequence[int]
) -> Callable[[Tensor], Tensor]:
    """`function`, which takes items of `shape`, on flat batches."""
    return lambda flat: _rows(function(flat.reshape(-1, *shape)))


def _rows(items: Tensor) -> Tensor:
    return items.reshape(items.shape[0], -1)


def leading_shape(name: str, tensor: Tensor, event: tuple[int, ...]) -> tuple[int, ...]:
    split = tensor.ndim - len(event)
    if split < 0 or tensor.shape[split:] != event:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(map(str, event))}) to fit the operator, "
            f"not {tuple(tensor.shape)}"
        )
    return tuple(tensor.shape[:split])


@torch.no_grad()
def check_adjoint(flat: LinearMap) -> None:
    sources = probe(flat.like)
    image = flat.apply(sources)
    checks.finite("the output of A's forward", image)
    size = safe.rms(image)
    image = image / size
    # The image itself reveals a wrong scale, and unrelated data a wrong structure.
    for data, spread in ((image, flat.rows), (probe(image, seed=2), flat.rows**0.5)):
        left, right = safe.inner(image, data), safe.inner(sources, flat.adjoint(data) / size)
        wrong = ~((left - right).abs() <= _ADJOINT_TOLERANCE * spread * safe.rms(data))
        if wrong.any():
            left, right = ((side * size)[wrong][0] for side in (left, right))
            raise ValueError(
                "A's adjoint does not match its forward map: <forward(s), x> = "
                f"{float(left):.4g}, but <s, adjoint(x)> = {float(right):.4g}"
            )


def read_start(start: TensorLike, bound: Bound, like: Tensor, checked: bool) -> Tensor:
    """The user's guess, as flat sources with the dtype and device of `like`."""
    guess, shape = as_tensor("start", start), (*bound.batch_shape, *bound.source_shape)
    sizes = zip(guess.shape[::-1], shape[::-1], strict=False)
    if guess.ndim > len(shape) or any(have not in (1, want) for have, want in sizes):
        raise ValueError(f"start has shape {tuple(guess.shape)}, but the sources have {shape}")
    if guess.is_complex() and not like.is_complex():
        raise TypeError("start is complex, but the sources are real")
    if isinstance(start, Tensor) and guess.device != like.device:
        raise ValueError(f"start is on {guess.device}, but x is on {like.device}")
    if checked:
        checks.finite("start", guess)
    return guess.to(like).expand(shape).reshape(like.shape)
