"""A user's residual function for one problem, as a weighted, robust cost on a flat batch."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.func import vmap

from torchsep.core import safe
from torchsep.linalg.weights import Weights
from torchsep.nonlinear.losses import robust

Function = Callable[..., Tensor]
Linearised = Callable[["Model", Tensor], tuple[Tensor, Tensor]]


class Constant:
    """Carries an argument that is not a tensor through the batch's bookkeeping untouched."""

    def __init__(self, value: Any) -> None:
        self.value = value


class Model(NamedTuple):
    """Residuals here are real: a complex one is its two parts, side by side.

    Attributes:
        data: Each tensor has a batch dimension, of size 1 if the items share it.
        shape: Of the user's residuals.
        by_differences: Derivatives that are NaN come from differences, and nothing differentiates
            `residual` by its parameters any further.
    """

    residual: Function
    data: tuple[Tensor | Constant, ...]
    loss: str
    loss_scale: float
    linearised: Linearised | None = None
    weights: Weights | None = None
    shape: Sequence[int] = ()
    is_complex: bool = False
    by_differences: bool = False

    @property
    def sparse(self) -> bool:
        return False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def residuals(self, params: Tensor) -> Tensor:
        """Weighted, shape `(batch, n)`."""
        values = self.batched(self.residual, params)
        return self.weighted(values.reshape(len(params), -1), params)

    def cost(self, params: Tensor, unit: Tensor) -> Tensor:
        """Of the residuals over their `unit`, which keeps squares in range; both `(batch,)`."""
        return self._robust(self.residuals(params) / unit[:, None], unit)[0]

    def linearise(self, params: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A `unit`, the cost in it, and a Jacobian and residuals that give the cost's gradient.

        The residuals `(batch, n)` are divided by the unit, and the Jacobian `(p, batch, n)` is not.
        """
        jacobian, values = self.derivatives(params)
        unit = safe.power_of_two(values.detach().abs().amax(1))
        values = values / unit[:, None]
        cost, damping = self._robust(values, unit)
        if damping is None:
            return unit, cost, jacobian, values
        return unit, cost, jacobian * damping, values * damping

    def derivatives(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted Jacobian `(p, batch, n)`, and the weighted residuals."""
        assert self.linearised is not None
        jacobian, values = self.linearised(self, params)
        if values.ndim != 2 or jacobian.ndim != 3:
            values = values.reshape(len(params), -1)
            jacobian = jacobian.reshape(-1, *values.shape)
        return self.weighted(jacobian, params), self.weighted(values, params)

    def gradient(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """A unit, and the cost's gradient over it, from the Jacobian."""
        unit, _, jacobian, residuals = self.linearise(params)
        return unit, (jacobian * residuals).sum(2).T

    def changed(self, change: Callable[["Model"], "Model"]) -> "Model":
        return change(self)

    def largest(self, measure: Callable[["Model", Tensor], Tensor], params: Tensor) -> Tensor:
        """A `measure` of each parameter, `(batch, p)`; among several terms it is the largest."""
        return measure(self, params)

    def first_data(self) -> list[Any]:
        """The data of the first item, as the user's function takes them."""
        return [part[0] if isinstance(part, Tensor) else part.value for part in self.data]

    def batched(self, function: Callable[..., Any], params: Any) -> Any:
        """`function(params, *data)` of every item."""
        own = {
            i: part
            for i, part in enumerate(self.data)
            if isinstance(part, Tensor) and len(part) > 1
        }

        def single(params: Any, *tensors: Tensor) -> Any:
            arguments = self.first_data()
            for position, tensor in zip(own, tensors, strict=True):
                arguments[position] = tensor
            return function(params, *arguments)

        return vmap(single)(params, *own.values())

    def weighted(self, rows: Tensor, like: Tensor) -> Tensor:
        """Residuals or their derivatives `(..., batch, n)`, real and in the dtype of `like`."""
        dtype = torch.promote_types(like.dtype, torch.complex64) if self.is_complex else like.dtype
        rows = rows if rows.dtype == dtype else rows.to(dtype)
        rows = rows if self.weights is None else self.weights.whiten(rows)
        return torch.stack([rows.real, rows.imag], -1).flatten(-2) if self.is_complex else rows

    def observations(self) -> Tensor | int:
        """How many real residuals count, in all items or in each."""
        used = self.size if self.weights is None else self.weights.used.sum(1)
        return used * (1 + self.is_complex)

    def entries(self, order: int) -> int:
        """About how many numbers one item's linearisation holds."""
        return (order + 1) * (self.size * (1 + self.is_complex) + order + 1)

    def _robust(self, values: Tensor, unit: Tensor) -> tuple[Tensor, Tensor | None]:
        # A complex residual, or a block of correlated ones, is an outlier as a whole.
        blocks = 1 if self.weights is None else self.weights.root.shape[1]
        return robust(
            values, unit, self.loss, self.loss_scale, self.size if blocks == 1 else blocks
        )
