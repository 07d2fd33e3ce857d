"""QR for many small least-squares problems, laid out so that each operation spans the batch.

A matrix is given by its columns, `(columns, batch, rows)`, and its last column is the right-hand
side. A triangle `[R c]` has shape `(p + 1, p, batch)`: column, row, item.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import safe
from torchsep.core.tensors import epsilon

# Up to this order, Gram-Schmidt across the batch is faster than one LAPACK call per matrix.
_GRAM_SCHMIDT_ORDER = 12
# Of a unit column, this many epsilons are rounding error.
_DEPENDENT = 32


def triangulate(columns: Tensor, rows_dim: int = 2) -> Tensor:
    """The triangle of a matrix whose columns are at most about 1 long.

    A column that depends on the earlier ones gets a zero or negligible row. With `rows_dim=1` the
    matrix is laid out as a triangle is.
    """
    order, least = len(columns) - 1, _DEPENDENT * epsilon(columns)
    if order > _GRAM_SCHMIDT_ORDER:
        matrix = columns.permute(1, 2, 0) if rows_dim == 2 else columns.permute(2, 1, 0)
        # Rows at rounding level give full rank, without which QR has no gradient.
        guard = least * torch.eye(order, dtype=matrix.dtype, device=matrix.device)
        q, r = torch.linalg.qr(torch.cat([matrix[..., :-1], guard.expand(len(matrix), -1, -1)], 1))
        return torch.cat([r, q[:, :-order].mT @ matrix[..., -1:]], 2).permute(2, 1, 0)
    rows = []
    for done in range(order):
        products = (columns * columns[0]).sum(rows_dim, keepdim=True)
        independent = ~(products[0] <= least**2)
        inverse = independent / torch.where(independent, products[0], 1.0)
        row = (products * safe.sqrt(inverse)).squeeze(rows_dim)
        rows.append(functional.pad(row, (0, 0, done, 0)))
        if done + 1 < order:
            columns = torch.addcmul(columns[1:], products[1:] * inverse, columns[0], value=-1)
    return torch.stack(rows, 1)


def damped(triangle: Tensor, diagonal: Tensor) -> Tensor:
    """The triangle with the equations `diagonal * x = 0` added, for a `(p, batch)` diagonal."""
    order = len(diagonal)
    eye = torch.eye(order + 1, order, dtype=diagonal.dtype, device=diagonal.device)
    return triangulate(torch.cat([triangle, eye[..., None] * diagonal], 1), rows_dim=1)


def back_substitute(triangle: Tensor) -> Tensor:
    """The `x (p, batch)` with `R x = c`; it is 0 for a zero row."""
    order = triangle.shape[1]
    if order > _GRAM_SCHMIDT_ORDER:
        matrix = triangle.permute(2, 1, 0)
        return torch.linalg.solve_triangular(matrix[..., :-1], matrix[..., -1:], upper=True)[
            ..., 0
        ].T
    rest, solution = triangle[-1], []
    for index in reversed(range(order)):
        solution.append(safe.divide(rest[index], triangle[index, index]))
        rest = torch.addcmul(rest[:index], triangle[index, :index], solution[-1], value=-1)
    return torch.stack(solution[::-1])
