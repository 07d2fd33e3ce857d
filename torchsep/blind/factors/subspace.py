"""Leading singular vectors by subspace iteration, which neither waits for the device nor sorts."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.linalg import factor
from torchsep.linalg.maps import probe


def lengths(rows: Tensor) -> Tensor:
    return safe.sqrt(safe.energy(rows))


def orthonormal(rows: Tensor) -> Tensor:
    """Gram-Schmidt on `(batch, count, length)`; a row that depends on earlier ones fades."""
    rows, identity = rows * safe.divide(1.0, lengths(rows)), factor.identity(rows.mT)
    lower = factor.cholesky(rows @ rows.mT, rows.new_zeros(1, 1))
    rows = torch.linalg.solve_triangular(lower, identity, upper=False) @ rows
    # The same again to first order, for the digits that the Cholesky factor's shift has cost.
    excess = rows @ rows.mT - identity
    return rows - (excess.tril() - excess * identity / 2) @ rows


def leading_rows(x: Tensor, count: int, iterations: int) -> tuple[Tensor, Tensor]:
    """Orthonormal `left (batch, count, channels)` and `right`, with `left.mT @ right` near `x`."""
    right = probe(x.new_empty(count * x.shape[1])).view(1, count, -1) @ x
    for _ in range(iterations):
        left = orthonormal(orthonormal(right) @ x.mT)
        right = left @ x
    return left, right
