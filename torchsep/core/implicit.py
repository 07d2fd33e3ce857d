"""Gradients at a solution by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsep.core.precision import full_precision


def with_implicit_gradient(
    root: Tensor, condition: Tensor, solve_adjoint: Callable[[Tensor], Tensor]
) -> Tensor:
    """Return `root` with the gradient of the solution `z` of `F(z, inputs) = 0`.

    Since `dz = -inv(dF/dz) dF`, the backward pass is one linear solve followed by ordinary
    backpropagation through `F`, whatever `F` closes over. No iterate is stored.

    Args:
        root: The solution, detached.
        condition: `F(root, inputs)`, computed with gradients enabled; shaped like `root`.
        solve_adjoint: Maps `g` to the `v` that solves `(dF/dz)^H v = g`.
    """
    return _Implicit.apply(root, condition, solve_adjoint)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, root: Tensor, condition: Tensor, solve_adjoint: Any) -> Tensor:
        ctx.solve_adjoint = solve_adjoint
        return root.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        with full_precision(gradient.device):
            return None, -ctx.solve_adjoint(gradient), None
