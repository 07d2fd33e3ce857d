"""Dense factorisations whose kernel is chosen by device or size."""

import torch
from torch import Tensor

from torchsep.core import devices, safe

# CUDA's eigensolver is reported to fail on batches of more than about 32,000 matrices.
_EIGH_BATCH = 2**14


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` of any number of `(batch, n, n)` matrices."""
    if len(matrices) <= _EIGH_BATCH:
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(_EIGH_BATCH)), strict=True)
    return torch.cat(values), torch.cat(vectors)


def qr(matrices: Tensor, with_basis: bool = True) -> tuple[Tensor, Tensor]:
    """The reduced QR of tall `(batch, n, p)` matrices; `R` has a gradient only `with_basis`.

    CUDA is reported to factorise a batch one matrix at a time. So where there are more matrices
    than columns, it goes one column at a time instead, across the whole batch.
    """
    if devices.is_host(matrices) or len(matrices) <= matrices.shape[2]:
        return torch.linalg.qr(matrices, "reduced" if with_basis else "r")
    return householder(matrices)


def householder(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """As `qr`, by reflections that each span the batch."""
    rows, columns = matrices.shape[1:]
    sizes = safe.rms(matrices.detach(), 1)
    rest, mirrors, upper = matrices / sizes, [], []
    for done in range(columns):
        column = rest[..., 0]
        head = column[:, :1]
        phase = torch.where(head == 0, 1.0, head.sgn())
        mirror = torch.cat([head + phase * safe.sqrt(safe.energy(column)), column[:, 1:]], 1)
        mirrors.append(mirror * safe.sqrt(safe.divide(2.0, safe.energy(mirror))))
        rest = _reflected(rest, mirrors[-1])
        upper.append(torch.nn.functional.pad(rest[:, 0], (done, 0)))
        rest = rest[:, 1:, 1:]
    basis = torch.eye(rows, columns, dtype=matrices.dtype, device=matrices.device)
    basis = basis.expand_as(matrices)
    for done, mirror in reversed(list(enumerate(mirrors))):
        basis = torch.cat([basis[:, :done], _reflected(basis[:, done:], mirror)], 1)
    return basis, torch.stack(upper, 1) * sizes


def _reflected(matrices: Tensor, mirror: Tensor) -> Tensor:
    # Not a matrix product, which TF32 would round.
    along = (mirror.conj()[..., None] * matrices).sum(1, keepdim=True)
    return matrices - mirror[..., None] * along
