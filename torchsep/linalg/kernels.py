"""Dense factorisations whose kernel is chosen by device or size."""

import torch
from torch import Tensor

from torchsep.core import devices, safe
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor

# CUDA's eigensolver is reported to fail on batches of more than about 32,000 matrices.
_EIGH_BATCH = 2**14
_SHIFTED_PASSES = 3


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` of any number of `(batch, n, n)` matrices."""
    if len(matrices) <= _EIGH_BATCH:
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(_EIGH_BATCH)), strict=True)
    return torch.cat(values), torch.cat(vectors)


def qr(matrices: Tensor, with_basis: bool = True) -> tuple[Tensor, Tensor]:
    """The reduced QR of tall `(batch, n, p)` matrices; `R` has a gradient only `with_basis`.

    CUDA is reported to factorise a batch one matrix at a time. So where there are more matrices
    than columns, it takes a few operations that each span the batch instead.
    """
    if devices.is_host(matrices) or len(matrices) <= matrices.shape[2]:
        return torch.linalg.qr(matrices, "reduced" if with_basis else "r")
    return cholesky_qr(matrices)


def cholesky_qr(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """As `qr`, by repeated Cholesky factors of the Gram matrix, shifted so that they exist.

    Each pass divides the condition number by about `eps^-1/2`. A column that depends exactly on
    the earlier ones may get a short column of `Q`.
    """
    rows, columns = matrices.shape[1:]
    sizes = safe.rms(matrices.detach(), 1) * rows**0.5
    basis, eye = matrices / sizes, factor.identity(matrices)
    upper, shift = eye * sizes, epsilon(matrices) * (4 * columns + rows**0.5) * eye
    for _ in range(_SHIFTED_PASSES):
        # Any triangular factor leads to the same QR, so these need no gradient.
        seen = basis.detach()
        root = torch.linalg.cholesky_ex(torch.baddbmm(shift, seen.mH, seen)).L.mH
        basis = torch.linalg.solve_triangular(root, basis, upper=True, left=False)
        upper = root @ upper
    root = factor.try_cholesky(basis.mH @ basis + epsilon(matrices) * eye)[0].mH
    return torch.linalg.solve_triangular(root, basis, upper=True, left=False), root @ upper
