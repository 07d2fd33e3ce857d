"""Batched factorisations that neither raise nor wait for the device."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.tensors import epsilon

# Up to this order, elimination across the batch is faster than one LAPACK call per matrix.
_ELIMINATION_ORDER = 5
_SQUARINGS = 5


def identity(like: Tensor) -> Tensor:
    """The identity whose order is the last dimension of `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    """The real part of the diagonal."""
    entries = matrix.diagonal(dim1=-2, dim2=-1)
    return entries.real if entries.is_complex() else entries


def solve_positive(matrix: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """Solve `matrix @ solution = rhs` for Hermitian `(batch, n, n)` and `(batch, n)`.

    Returns:
        The solution, and whether each matrix was positive definite. Where one was not, the
        solution means nothing.
    """
    split = rhs.is_complex() and not matrix.is_complex()
    columns = torch.view_as_real(rhs.resolve_conj()) if split else rhs[..., None].to(matrix.dtype)
    if matrix.shape[-1] <= _ELIMINATION_ORDER:
        across = (part.permute(1, 2, 0).contiguous() for part in (matrix, columns))
        solution, definite = eliminate(*across)
        solution = solution.permute(2, 0, 1)
    else:
        factor, info = torch.linalg.cholesky_ex(matrix)
        half = torch.linalg.solve_triangular(factor, columns, upper=False)
        solution, definite = torch.linalg.solve_triangular(factor.mH, half, upper=True), info == 0
    return torch.complex(*solution.unbind(-1)) if split else solution[..., 0], definite


def eliminate(matrix: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """As `solve_positive`, with the batch last: for small `(n, n, ...)` and `(n, k, ...)`."""
    rows, positive = [], []
    while True:
        pivot = matrix[0, 0].real if matrix.is_complex() else matrix[0, 0]
        positive.append(pivot > 0)
        pivot = torch.where(pivot <= 0, 1.0, pivot)
        rows.append((matrix[0, 1:] / pivot, columns[0] / pivot))
        if len(matrix) == 1:
            break
        below = matrix[1:, :1]
        matrix, columns = matrix[1:, 1:] - below * rows[-1][0], columns[1:] - below * rows[-1][1]
    solution = rows.pop()[1][None]
    for row, right in reversed(rows):
        solution = torch.cat([(right - (row[:, None] * solution).sum(0))[None], solution])
    return solution, torch.stack(positive).all(0)


def cholesky(gram: Tensor, shift: Tensor) -> Tensor:
    """The factor of `gram + shift * I`, for a semi-definite `gram` and a `(batch, 1)` shift."""
    # Rounding can lower an eigenvalue by some epsilons of the largest, which the trace bounds.
    shift = shift + 8 * epsilon(gram) * diagonal(gram).sum(-1, keepdim=True)
    return torch.linalg.cholesky_ex(gram + shift[..., None] * identity(gram)).L


def eigenvalue_bound(gram: Tensor) -> Tensor:
    """A smooth upper bound on the top eigenvalue of semi-definite matrices, shape `(batch, 1)`.

    It is the Schatten 64-norm, found by repeated squaring: a few percent above the eigenvalue,
    and without the NaN gradients that `eigh` has at repeated values.
    """
    bound: Tensor | float = 1.0
    for squaring in range(_SQUARINGS + 1):
        size = safe.rms(gram.flatten(-2)) * gram.shape[-1]
        bound = bound * size ** (0.5**squaring)
        if squaring < _SQUARINGS:
            gram = gram / size[..., None]
            gram = gram @ gram
    return torch.as_tensor(bound)
