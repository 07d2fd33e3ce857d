"""A linear physics of DeepInverse as an operator. DeepInverse itself is never imported."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.core.tensors import TensorLike, as_floating
from torchsep.linalg.maps import LinearMap
from torchsep.operators.base import Bound, Operator, check_adjoint, flattened


def is_physics(candidate: Any) -> bool:
    return not isinstance(candidate, Operator | Tensor) and callable(getattr(candidate, "A", None))


class Physics(Operator):
    """Calls `physics.A` and `physics.A_adjoint`, so the physics' noise model is left out.

    As in DeepInverse, images and data have exactly one batch dimension.
    """

    def __init__(self, physics: Any) -> None:
        super(Operator, self).__init__()
        if not callable(getattr(physics, "A_adjoint", None)):
            raise TypeError(
                f"{type(physics).__name__} has no A_adjoint; A must be a linear physics"
            )
        self.physics = physics

    def forward(self, s: TensorLike) -> Tensor:
        return self.physics.A(as_floating(s=s)[0][0])

    def _bind(self, x: TensorLike, checked: bool, name: str = "x") -> Bound:
        (x,), precision = as_floating(**{name: x})
        checks.dimensions(name, x, "batch", "channels")
        back = self.physics.A_adjoint(torch.zeros_like(x)).detach()
        if len(back) != len(x):
            raise ValueError(f"the physics is for {len(back)} items, but {name} has {len(x)}")
        source_shape = tuple(back.shape[1:])
        forward = flattened(self.physics.A, source_shape)
        adjoint = flattened(self.physics.A_adjoint, x.shape[1:])
        flat = LinearMap(forward, adjoint, math.prod(x.shape[1:]), back[:1].flatten(1))
        if len(x) > 1 and not self._takes_one_item(x):
            flat = _of_items(flat, torch.arange(len(x), device=x.device), len(x))
        if checked:
            check_adjoint(flat)
        return Bound(flat, x.flatten(1), (len(x),), source_shape, precision, tuple(x.shape[1:]))

    def _takes_one_item(self, x: Tensor) -> bool:
        try:
            return len(self.physics.A_adjoint(torch.zeros_like(x[:1]))) == 1
        except (RuntimeError, ValueError, AssertionError):
            return False


def _of_items(whole: LinearMap, items: Tensor, count: int) -> LinearMap:
    """A physics with a mask or a kernel for each item takes the whole batch, so it is filled up."""

    def filled_up(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        def on_items(rows: Tensor) -> Tensor:
            batch = rows.new_zeros(count, rows.shape[1])
            return function(batch.index_copy(0, items, rows.expand(len(items), -1)))[items]

        return on_items

    return LinearMap(
        filled_up(whole.apply),
        filled_up(whole.adjoint),
        whole.rows,
        whole.like,
        select=lambda index: _of_items(whole, items[index], count),
    )
