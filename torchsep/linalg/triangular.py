"""QR for many small least-squares problems, laid out so that each operation spans the batch.

A matrix is given by its columns, `(columns, batch, rows)`, and its last column is the right-hand
side. A triangle `[R c]` has shape `(p + 1, p, batch)`: column, row, item.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import safe
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, kernels

# Up to this order, Gram-Schmidt across the batch is faster than one LAPACK call per matrix.
_GRAM_SCHMIDT_ORDER = 12
# Of a unit column, this many epsilons are rounding error.
_DEPENDENT = 32


def triangulate(columns: Tensor, rows_dim: int = 2) -> Tensor:
    """The triangle of a matrix whose columns are at most about 1 long.

    A column that depends on the earlier ones gets a zero row. With `rows_dim=1` the
    matrix is laid out as a triangle is.
    """
    order, least = len(columns) - 1, _DEPENDENT * epsilon(columns)
    if order > _GRAM_SCHMIDT_ORDER:
        return _by_lapack(columns.permute(1, 2, 0) if rows_dim == 2 else columns.permute(2, 1, 0))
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


def _by_lapack(matrix: Tensor) -> Tensor:
    # Small extra rows give full rank, without which QR has no gradient. They lie far enough above
    # rounding for a dependent column's row to hold nothing else, so that it can be dropped.
    order, small = matrix.shape[2] - 1, epsilon(matrix) ** 0.75
    guard = small * factor.identity(matrix[..., :-1]).expand(len(matrix), -1, -1)
    q, r = kernels.qr(torch.cat([matrix[..., :-1], guard], 1))
    rows = torch.cat([r, q[:, :-order].mT @ matrix[..., -1:]], 2)
    return (rows * ~(factor.diagonal(r).abs() <= 8 * small)[..., None]).permute(2, 1, 0)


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
        upper = matrix[..., :-1] + torch.diag_embed(factor.diagonal(matrix) == 0)
        return torch.linalg.solve_triangular(upper, matrix[..., -1:], upper=True)[..., 0].T
    rest, solution = triangle[-1], []
    for index in reversed(range(order)):
        solution.append(safe.divide(rest[index], triangle[index, index]))
        rest = torch.addcmul(rest[:index], triangle[index, :index], solution[-1], value=-1)
    return torch.stack(solution[::-1])
