"""Least squares of many small terms, as a user states them."""

from typing import Any

import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.core.tensors import TensorLike, as_tensor
from torchsep.nonlinear.dense.model import Function
from torchsep.nonlinear.losses import LOSSES, Loss


class Terms:
    """Many residuals of one kind, each of which reads a few of the parameters.

    Term `t` is `residual(params[index[t]], *(d[t] for d in data))`. Give one `Terms`, or a list of
    them, to `LevenbergMarquardt` or `GaussNewton` in place of a residual function. Time and memory
    then grow with the number of terms, not with the square of the number of parameters.

    Args:
        residual: Gives the `r` real or complex residuals of one term, by torch operations that do
            not branch on values.
        index: The parameters that each term reads: integers of shape `(terms, k)`, from 0.
        data: Tensors or arrays of shape `(terms, ...)`. For a batch of problems, each may also
            begin with the batch dimensions of `start`; where both readings fit, that one is taken.
            Anything else is passed on as it is.
        weight: Each term's information matrix `(terms, r, r)`, its diagonal `(terms, r)`, or one
            number `(terms,)`; each alone or after the batch's dimensions. A zero weight masks a
            residual, even a NaN.
        loss: The robust loss of these terms; by default the solver's. A term is an outlier as a
            whole.
        loss_scale: The length of a weighted term at which that loss departs from the square; by
            default the solver's.
    """

    def __init__(
        self,
        residual: Function,
        index: TensorLike,
        *data: Any,
        weight: TensorLike | None = None,
        loss: Loss | None = None,
        loss_scale: float | None = None,
    ) -> None:
        if not callable(residual):
            raise TypeError("residual must be a function of one term's (params, *data)")
        places = as_tensor("index", index)
        if places.is_floating_point() or places.is_complex() or places.dtype == torch.bool:
            raise TypeError(f"index must hold integers, not {places.dtype}")
        if places.ndim != 2 or not places.shape[1]:
            raise ValueError(f"index must have shape (terms, k), not {tuple(places.shape)}")
        self.residual, self.data, self.weight = residual, data, weight
        self.index: Tensor = places.long()
        self.loss = checks.choice("loss", loss, (None, "linear", *LOSSES))
        self.loss_scale = checks.optional_number("loss_scale", loss_scale, above=0)

    def __repr__(self) -> str:
        name = getattr(self.residual, "__name__", "residual")
        return f"Terms({name}, {len(self.index)} terms of {self.index.shape[1]} parameters)"
