"""Batched factorisations that neither raise nor wait for the device."""

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchsep.core import safe
from torchsep.core.tensors import epsilon

# Up to this order, elimination across the batch is faster than one LAPACK call per matrix.
_ELIMINATION_ORDER, _FEW_MATRICES = 5, 64
_SQUARINGS = 5


def identity(like: Tensor) -> Tensor:
    """The identity whose order is the last dimension of `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    """The real part of the diagonal."""
    entries = matrix.diagonal(dim1=-2, dim2=-1)
    return entries.real if entries.is_complex() else entries


def try_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factors of Hermitian `(..., n, n)` matrices, and which were positive definite.

    Any other matrix gets the identity and a zero gradient. A failed factor holds garbage, or NaN on
    CUDA, and its backward pass gives NaN.
    """
    factor, info = torch.linalg.cholesky_ex(matrix.detach())
    definite = (info == 0) & (diagonal(factor).sum(-1) < torch.inf)
    sound = definite[..., None, None]
    if matrix.requires_grad or unpack_dual(matrix).tangent is not None:
        return torch.linalg.cholesky_ex(torch.where(sound, matrix, identity(matrix))).L, definite
    return torch.where(sound, factor, identity(matrix)), definite


def solve_positive(matrix: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """Solve `matrix @ solution = rhs` for Hermitian `(batch, n, n)` and `(batch, n)`.

    Returns:
        The solution, and whether each matrix was positive definite. Where one was not, the
        solution means nothing, but it and its gradient are finite.
    """
    split = rhs.is_complex() and not matrix.is_complex()
    columns = torch.view_as_real(rhs.resolve_conj()) if split else rhs[..., None].to(matrix.dtype)
    if matrix.shape[-1] <= _ELIMINATION_ORDER:
        across = (part.permute(1, 2, 0).contiguous() for part in (matrix, columns))
        solution, pivot = eliminate(*across)
        solution, definite = solution.permute(2, 0, 1), pivot > 0
    else:
        factor, definite = try_cholesky(matrix)
        solution = solve_cholesky(factor, columns)
    return torch.complex(*solution.unbind(-1)) if split else solution[..., 0], definite


def solve_unguarded(matrix: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """As `solve_positive` for real `(batch, n, k)`, but quicker; a failure spoils gradients."""
    if matrix.shape[0] > _FEW_MATRICES and matrix.shape[-1] <= _ELIMINATION_ORDER:
        solution, pivot = eliminate(*(m.permute(1, 2, 0).contiguous() for m in (matrix, columns)))
        return solution.permute(2, 0, 1), pivot > 0
    factor, info = torch.linalg.cholesky_ex(matrix)
    return solve_cholesky(factor, columns), info.logical_not()


def solve_cholesky(factor: Tensor, columns: Tensor) -> Tensor:
    """As `torch.cholesky_solve`, which is slower on small matrices."""
    half = torch.linalg.solve_triangular(factor, columns, upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)


def eliminate(matrix: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The solution and the least pivot, with the batch last: `(n, n, ...)` and `(n, k, ...)`."""
    rows, pivots = [], []
    while True:
        pivot = matrix[0, 0].real if matrix.is_complex() else matrix[0, 0]
        pivots.append(pivot.detach())
        pivot = torch.where(pivot <= 0, 1.0, pivot)
        rows.append((matrix[0, 1:] / pivot, columns[0] / pivot))
        if len(matrix) == 1:
            break
        below = matrix[1:, :1]
        matrix, columns = matrix[1:, 1:] - below * rows[-1][0], columns[1:] - below * rows[-1][1]
    solution = rows.pop()[1][None]
    for row, right in reversed(rows):
        solution = torch.cat([(right - (row[:, None] * solution).sum(0))[None], solution])
    return solution, torch.stack(pivots).amin(0)


def cholesky(gram: Tensor, shift: Tensor) -> Tensor:
    """The factor of `gram + shift * I`, for a semi-definite `gram` and a `(batch, 1)` shift."""
    # Rounding can lower an eigenvalue by some epsilons of the largest, which the trace bounds.
    shift = shift + 8 * epsilon(gram) * diagonal(gram).sum(-1, keepdim=True)
    return try_cholesky(gram + shift[..., None] * identity(gram))[0]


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
