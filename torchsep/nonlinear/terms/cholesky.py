"""The sparse factorisation of a normal matrix on a CPU, by QDLDL or by LAPACK's band solver."""

from typing import Any

import numpy as np
import qdldl
import torch
from scipy.sparse import csc_matrix
from torch import Tensor

from torchsep.nonlinear.terms.band import Band, narrowest_places
from torchsep.nonlinear.terms.matrix import BlockMatrix, Pattern

# A band may take this many operations per stored entry. QDLDL would often take far fewer, but it
# does them ten times more slowly, and on a mesh it needs a third as many.
_BAND_OPERATIONS = 8000


class SparseCholesky:
    """Factorises `J^T J + diag(diagonal)` in float64, again and again for one pattern.

    A batch is one block-diagonal matrix.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._pairs, keys, order = [], [], pattern.columns
        for index in pattern.indices:
            first, second = torch.triu_indices(index.shape[1], index.shape[1])
            one, other = index.index_select(1, first), index.index_select(1, second)
            keys.append((one.maximum(other) * order + one.minimum(other)).flatten())
            # A term that reads a parameter twice adds its cross product to the diagonal twice.
            twice = (one == other) & (first != second)
            self._pairs.append((first * index.shape[1] + second, 1 + twice if twice.any() else 1))
        keys.append(torch.arange(order) * (order + 1))
        stored, self._places = torch.cat(keys).unique(return_inverse=True)
        columns, rows = np.divmod(stored.numpy(), order)
        starts = np.searchsorted(columns, np.arange(order + 1))
        self._upper = csc_matrix((np.ones(len(rows), bool), rows, starts), (order, order))
        self._diagonal = torch.from_numpy(starts[1:] - 1)
        band = Band(rows, columns, narrowest_places(self._upper, columns))
        narrow = band.operations <= _BAND_OPERATIONS * len(rows)
        self._method = band if narrow else _General(self._upper)

    def factorise(self, matrix: BlockMatrix, diagonal: Tensor) -> None:
        parts = [
            gram.flatten(2).gather(2, at.expand(*gram.shape[:2], -1)).mul_(count).flatten(1)
            for gram, (at, count) in zip(matrix.grams(), self._pairs, strict=True)
        ]
        entries = torch.cat([*parts, diagonal], 1)
        values = entries.new_zeros(len(entries), self._upper.nnz)
        values.scatter_add_(1, self._places.expand_as(entries), entries)
        # One item's NaN must not stop the factorisation of the others.
        self._failed = ~values.sum(1, keepdim=True).isfinite()
        if self._failed.any():
            identity = torch.zeros_like(values[0]).index_fill_(0, self._diagonal, 1)
            values = torch.where(self._failed, identity, values)
        if not self._method.factorise(values):
            self._method = _General(self._upper)
            self._method.factorise(values)

    def solve(self, rhs: Tensor) -> Tensor:
        """For `(batch, columns)` in float64."""
        failed = self._failed | ~rhs.sum(1, keepdim=True).isfinite()
        return self._method.solve(rhs.masked_fill(failed, 0)).masked_fill(failed, torch.nan)


class _General:
    """LDL in a minimum-degree order, which is kept until half of the batch has left."""

    def __init__(self, upper: Any) -> None:
        self._upper, self._room = upper, 0

    def factorise(self, entries: Tensor) -> bool:
        values = entries.numpy()
        ordered = self._room // 2 < len(values) <= self._room
        if not ordered:
            self._room, (order, _), stored = len(values), self._upper.shape, self._upper.nnz
            items = np.arange(self._room)[:, None]
            rows = (self._upper.indices + items * order).ravel()
            starts = np.append(self._upper.indptr[:-1] + items * stored, values.size)
            self._matrix = csc_matrix((values.flatten(), rows, starts), (self._room * order,) * 2)
            self._solver = qdldl.Solver(self._matrix, upper=True)
            return True
        # The places of items that have left keep their last matrices.
        self._matrix.data[: values.size] = values.ravel()
        self._solver.update(self._matrix, upper=True)
        return True

    def solve(self, rhs: Tensor) -> Tensor:
        padded = np.pad(rhs.numpy().ravel(), (0, self._matrix.shape[0] - rhs.numel()))
        return torch.from_numpy(self._solver.solve(padded)[: rhs.numel()]).view(rhs.shape)
