"""The fixed way's solver: conjugate gradients, preconditioned by the diagonal blocks."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.linalg import factor
from torchsep.linalg.conjugate_gradient import Product, conjugate_gradient
from torchsep.nonlinear.terms.matrix import BlockMatrix

# Neighbours in the parameter vector are usually coupled, as the poses along a path are.
_ORDER = 48


def in_fixed_steps(matrix: BlockMatrix, diagonal: Tensor, rhs: Tensor) -> Tensor:
    """About the `x` with `(J^T J + diag(diagonal)) x = rhs`, without reading any value."""
    steps = 2 if rhs.shape[1] <= _ORDER else math.ceil(4 * rhs.shape[1] ** 0.5)
    inverse = _block_jacobi(matrix, diagonal)
    return conjugate_gradient(matrix.normal(diagonal), rhs, steps, precondition=inverse)


def _block_jacobi(matrix: BlockMatrix, diagonal: Tensor) -> Product:
    """About the inverse of `J^T J + diag(diagonal)`; for up to `_ORDER` columns, exactly that."""
    batch, columns = diagonal.shape
    order = min(_ORDER, columns)
    padding = (0, -columns % order)
    entries = diagonal.new_zeros(batch, (columns + padding[1]) * order)
    for index, gram in zip(matrix.pattern.indices, matrix.grams(), strict=True):
        row, column = index[:, :, None], index[:, None]
        places = (row * order + column % order).flatten().expand(batch, -1)
        inside = row // order == column // order
        entries = entries.scatter_add(1, places, (gram * inside).flatten(1))
    loading = functional.pad(diagonal, padding, value=1.0).reshape(-1, order)
    blocks = entries.view(-1, order, order) + torch.diag_embed(loading)
    root = factor.cholesky(blocks, torch.zeros_like(loading[:, :1]))
    half = torch.linalg.solve_triangular(root, factor.identity(root), upper=False)

    def precondition(residual: Tensor) -> Tensor:
        parts = functional.pad(residual, padding).reshape(-1, 1, order)
        return (parts @ half.mT @ half).reshape(batch, -1)[:, :columns]

    return precondition
