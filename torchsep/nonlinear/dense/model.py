"""A user's residual function for one problem, weighted, on a flat batch."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.func import vmap

from torchsep.linalg.weights import Weights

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
        order: The number of parameters that it reads.
        shape: Of the user's residuals.
        linearised: Gives the Jacobian and the residuals, without weights.
        repairs: Derivatives that are NaN come from differences.
        by_differences: Some have been NaN, so nothing differentiates `residual` any further.
    """

    residual: Function
    data: tuple[Tensor | Constant, ...]
    order: int
    loss: str
    loss_scale: float
    linearised: Linearised | None = None
    weights: Weights | None = None
    shape: Sequence[int] = ()
    is_complex: bool = False
    repairs: bool = False
    by_differences: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def entries(self) -> int:
        """About how many numbers one item's linearisation holds."""
        return (self.order + 1) * (self.size * (1 + self.is_complex) + self.order + 1)

    def residuals(self, params: Tensor) -> Tensor:
        """Weighted, shape `(batch, n)`."""
        values = self.batched(self.residual, params)
        return self.weighted(values.reshape(len(params), -1), params)

    def first_data(self) -> list[Any]:
        """The data of the first item, as the user's function takes them."""
        return [part[0] if isinstance(part, Tensor) else part.value for part in self.data]

    def batched(self, function: Callable[..., Any], params: Tensor) -> Any:
        """`function(params, *data)` of every item."""
        if len(params) > 1:
            return self.mapped(function, params)
        # For one item, vmap would take longer than the function itself.
        return function(params.squeeze(0), *self.first_data()).unsqueeze(0)

    def mapped(self, function: Callable[..., Any], params: Tensor) -> Any:
        """As `batched`, by `vmap`, which refuses a function that branches on values."""
        own = {
            i: part
            for i, part in enumerate(self.data)
            if isinstance(part, Tensor) and len(part) > 1
        }

        def single(params: Tensor, *tensors: Tensor) -> Any:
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
