"""Linear maps between flat batches, as the sparse solvers see a matrix or an operator."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.batch import take
from torchsep.core.devices import may_have_gradient
from torchsep.core.tensors import real_dtype

Derived = TypeVar("Derived")

_POWER_STEPS = 30
# Power iteration, like a grid of frequencies, approaches the norm from below.
_POWER_MARGIN = 1.05


class LinearMap:
    """A matrix or an operator as a solver sees it: it maps `(batch, columns)` to `(batch, rows)`.

    Args:
        forward: The map.
        adjoint: Its adjoint.
        rows: The length of an observation.
        like: A `(1, columns)` tensor with the sources' dtype and device.
        column_norms: The columns' norms, shape `(1, columns)`, where they are known.
        norm_bound: Gives `squared_norm` of the map with its columns divided by the argument, where
            there is a quicker way than power iteration.
        closed_form: Gives `A^H inv(A A^H + ridge I) x` from `x` and a `(1 or batch, 1)` ridge,
            where there is a quicker way than conjugate gradients.
        select: Gives the map of some of the items, if each has its own.
        unitary: The adjoint is the inverse.
        support: Booleans `(1 or batch, columns)`, if the other sources are known to be zero.
    """

    closed_form: Callable[[Tensor, Tensor], Tensor] | None = None
    unitary = False
    support: Tensor | None = None
    # Of a `weighted` map: the items whose weights are all 1, and the closed form that they keep.
    unweighted: tuple[Tensor, Callable[[Tensor, Tensor], Tensor]] | None = None
    _select: "Callable[[Tensor | slice], LinearMap] | None" = None

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        rows: int,
        like: Tensor,
        column_norms: Tensor | None = None,
        norm_bound: Callable[[Tensor], Tensor] | None = None,
        *,
        closed_form: Callable[[Tensor, Tensor], Tensor] | None = None,
        select: "Callable[[Tensor | slice], LinearMap] | None" = None,
        unitary: bool = False,
        support: Tensor | None = None,
    ) -> None:
        self._forward, self._adjoint, self._column_norms = forward, adjoint, column_norms
        self._norm_bound = norm_bound
        self.rows, self.columns, self.like = rows, like.shape[-1], like
        self.closed_form, self._select, self.unitary = closed_form, select, unitary
        self.support = support

    def take_items(self, index: Tensor | slice) -> "LinearMap":
        """The map of the items at `index`."""
        return self if self._select is None else self._select(index)

    def apply(self, sources: Tensor) -> Tensor:
        """`A s` for each item."""
        return self._forward(sources)

    def adjoint(self, data: Tensor) -> Tensor:
        """`A^H x` for each item."""
        return self._adjoint(data)

    def derived(self, name: Any, compute: Callable[[], Derived]) -> Derived:
        """Something that depends on the map alone, which a dense map keeps."""
        return compute()

    def column_norms(self) -> Tensor:
        """Shape `(1 or batch, columns)`, or `(1, 1)` with an estimate of their typical size."""
        if self._column_norms is not None:
            return self._column_norms
        start = probe(self.like)
        return safe.rms(self.apply(start)) / safe.rms(start) * (self.rows / self.columns) ** 0.5

    def divided(self, norms: Tensor) -> "LinearMap":
        """This map with its columns divided by `norms`."""
        bound, select = self._norm_bound, self._select
        return LinearMap(
            lambda sources: self.apply(sources / norms),
            lambda data: self.adjoint(data) / norms,
            self.rows,
            self.like,
            norms.new_ones(1, 1) if self._column_norms is None else self._column_norms / norms,
            None if bound is None else lambda further: bound(norms * further),
            select=None if select is None else lambda at: select(at).divided(take(norms, at)),
        )

    def normalised(self) -> tuple["LinearMap", Tensor]:
        """This map with a mean square column norm of 1, and the factor taken out."""

        def compute() -> tuple[LinearMap, Tensor]:
            gain = safe.rms(self.column_norms())
            return self.divided(gain), gain

        return self.derived("normalised", compute)

    def unit_columns(self) -> tuple["LinearMap", Tensor]:
        """This map with unit columns, and the norms taken out; a zero column stays zero."""

        def compute() -> tuple[LinearMap, Tensor]:
            norms = self.column_norms()
            norms = torch.where(norms == 0, 1.0, norms)
            return self.divided(norms), norms

        return self.derived("unit columns", compute)

    def squared_norm(self) -> Tensor:
        """Slightly more than the largest squared singular value, shape `(1 or batch, 1)`."""
        if self._norm_bound is not None:
            return _POWER_MARGIN * self._norm_bound(torch.ones_like(self.like.real))
        vector = probe(self.like)
        size = safe.rms(vector)
        for _ in range(_POWER_STEPS):
            vector = self.adjoint(self.apply(vector / size))
            size = safe.rms(vector)
        return _POWER_MARGIN * size


def composed(outer: LinearMap, inner: LinearMap) -> LinearMap:
    """`outer` after `inner`. Beside a unitary map, the other keeps its closed form."""
    first, second, closed_form = outer.closed_form, inner.closed_form, None
    if inner.unitary and first is not None:
        closed_form = lambda data, ridge: inner.adjoint(first(data, ridge))  # noqa: E731
    elif outer.unitary and second is not None:
        closed_form = lambda data, ridge: second(outer.adjoint(data), ridge)  # noqa: E731
    return LinearMap(
        lambda sources: outer.apply(inner.apply(sources)),
        lambda data: inner.adjoint(outer.adjoint(data)),
        outer.rows,
        inner.like,
        closed_form=closed_form,
        select=lambda index: composed(outer.take_items(index), inner.take_items(index)),
        unitary=outer.unitary and inner.unitary,
    )


def weighted(A: LinearMap, weight: Tensor) -> LinearMap:
    """`A` with each row multiplied by its real `weight (1 or batch, rows)`."""
    result = LinearMap(
        lambda sources: weight * A.apply(sources),
        lambda data: A.adjoint(weight * data),
        A.rows,
        A.like,
        select=lambda index: weighted(A.take_items(index), take(weight, index)),
        support=A.support,
    )
    if A.closed_form is not None and not may_have_gradient(weight):
        result.unweighted = (weight == 1).all(1, keepdim=True), A.closed_form
    return result


def probe(like: Tensor, seed: int = 1) -> Tensor:
    """A fixed noise-like row with the length of `like`; it leaves torch's generators alone."""
    if like.is_complex():
        return torch.complex(probe(like.real, seed), probe(like.real, seed + 100))
    mixed = (torch.arange(like.shape[-1], device=like.device) + 7919 * seed) * 48271 % 2147483647
    for _ in range(2):
        mixed = (mixed * mixed + 12345) % 2147483629
    return (mixed.to(real_dtype(like)) / 2147483629 - 0.5)[None]
