"""Chosen rows and columns of `inv(J^T J)`, for a dense or a sparse Jacobian."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.batch import tree_map
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, kernels
from torchsep.linalg.sparse.matrix import BlockMatrix, Pattern
from torchsep.linalg.sparse.solvers import product_of, solver_for


class Inverse(NamedTuple):
    """`entries` belong to a Jacobian whose columns have been divided by `norms (batch, chosen)`.

    Attributes:
        entries: Shape `(batch, chosen, chosen)`, or only the diagonal `(batch, chosen)`.
        unknown: Which of the parameters the data do not determine.
    """

    entries: Tensor
    norms: Tensor
    unknown: Tensor


class DenseErrors(NamedTuple):
    root: Tensor  # R, of the weighted Jacobian

    def inverse(self, chosen: Tensor, whole: bool) -> Inverse:
        root = self.root.reshape(-1, *self.root.shape[-2:])
        root = root.to(torch.promote_types(root.dtype, torch.float32))
        norms = safe.rms(root, 1)
        unit = root / norms
        with torch.no_grad():
            _, values, vh = torch.linalg.svd(unit.nan_to_num())
            null = vh * (values <= 100 * root.shape[2] * epsilon(root))[..., None]
        # Filling the null space leaves the determined parameters' covariance as it is.
        upper = kernels.qr(torch.cat([unit, null], 1))[1]
        rows = torch.linalg.solve_triangular(upper, factor.identity(upper), upper=True)[:, chosen]
        unknown = null[..., chosen].square().sum(1) > epsilon(root) ** 0.5
        entries = rows @ rows.mT if whole else rows.square().sum(2)
        return Inverse(entries, norms[:, 0, chosen], unknown)


class SparseErrors(NamedTuple):
    """It solves one system for each chosen parameter, and gives no gradient."""

    pattern: Pattern
    blocks: tuple[Tensor, ...]  # of the weighted Jacobian, behind the batch's own dimensions

    @torch.no_grad()
    def inverse(self, chosen: Tensor, whole: bool) -> Inverse:
        dtype = torch.promote_types(self.blocks[0].dtype, torch.float32)
        blocks = tree_map(lambda b: b.reshape(-1, *b.shape[-3:]).to(dtype), self.blocks)
        matrix = BlockMatrix(blocks, self.pattern)
        norms = matrix.column_norms()
        solver, absent = solver_for(self.pattern, norms, classical=True), norms == 0
        norms = norms.masked_fill(absent, 1)
        matrix = matrix.to(solver.dtype).scaled(1 / norms)
        diagonal = absent.to(solver.dtype) + solver.shift
        inverse, product = solver.inverse(matrix, diagonal), product_of(matrix, diagonal)
        columns, unknown = [], []
        for place in chosen.tolist():
            rhs = torch.zeros_like(diagonal)
            rhs[:, place] = 1
            column = solver.solved(product, inverse, rhs)
            # What the shift has taken from the variance; for a null space, that is all of it.
            lost = solver.shift * column.square().sum(1)
            unknown.append(absent[:, place] | (lost > 0.5 * column[:, place]))
            column[:, place] += lost
            columns.append(column[:, chosen] if whole else column[:, place].clone())
        entries = torch.stack(columns, 1).to(dtype)
        return Inverse(entries, norms[:, chosen], torch.stack(unknown, 1))
