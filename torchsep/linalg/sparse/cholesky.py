"""The sparse factorisation of a normal matrix on a CPU, by QDLDL or by LAPACK's band solver."""

from functools import cache
from typing import Any

import numpy as np
import qdldl
import torch
from scipy.linalg import lapack
from scipy.sparse import csc_matrix
from scipy.sparse.csgraph import reverse_cuthill_mckee
from threadpoolctl import ThreadpoolController
from torch import Tensor

from torchsep.linalg.sparse.matrix import BlockMatrix, Pattern

# A band may take this many operations per stored entry. QDLDL would often take far fewer, but it
# does them ten times more slowly, and on a mesh it needs a third as many.
_BAND_OPERATIONS = 8000
_thread_pools = cache(ThreadpoolController)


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
        self._diagonal, band = torch.from_numpy(starts[1:] - 1), _Band(self._upper, columns)
        narrow = order * band.width**2 <= _BAND_OPERATIONS * len(rows)
        self._method: _Band | _General = band if narrow else _General(self._upper)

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
        if not self._method.factorise(values.numpy()):
            self._method = _General(self._upper)
            self._method.factorise(values.numpy())

    def solve(self, rhs: Tensor) -> Tensor:
        """For `(batch, columns)` in float64."""
        failed = self._failed | ~rhs.sum(1, keepdim=True).isfinite()
        solution = self._method.solve(rhs.masked_fill(failed, 0).numpy())
        return torch.from_numpy(solution).masked_fill(failed, torch.nan)


class _Band:
    """Cholesky on a band, in the user's order or in Cuthill and McKee's, whichever is narrower."""

    def __init__(self, upper: Any, columns: np.ndarray) -> None:
        def width(places: np.ndarray) -> int:
            return int(np.abs(places[upper.indices] - places[columns]).max())

        reordered = np.argsort(reverse_cuthill_mckee(upper))
        self._places = min(np.arange(len(reordered)), reordered, key=width)
        self._order, self.width = np.argsort(self._places), width(self._places)
        one, other = self._places[upper.indices], self._places[columns]
        self._entries = np.minimum(one, other) * (self.width + 1) + np.abs(one - other)
        self._band = np.empty((0, 0))

    def factorise(self, values: np.ndarray) -> bool:
        """False if rounding has made the matrix indefinite."""
        shape = len(values), len(self._order) * (self.width + 1)
        self._band = self._band if self._band.shape == shape else np.empty(shape)
        self._band.fill(0)
        self._band[:, self._entries] = values
        columns = self._band.reshape(-1, self.width + 1).T
        # SciPy's threads would fight with torch's, which go on spinning for a while.
        with _thread_pools().limit(limits=1, user_api="blas"):
            self._factor, info = lapack.dpbtrf(columns, lower=True, overwrite_ab=True)
        return info == 0

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        solution = lapack.dpbtrs(self._factor, rhs[:, self._order].ravel(), lower=True)[0]
        return solution.reshape(rhs.shape)[:, self._places]


class _General:
    """LDL in a minimum-degree order, which is kept until half of the batch has left."""

    def __init__(self, upper: Any) -> None:
        self._upper, self._room = upper, 0

    def factorise(self, values: np.ndarray) -> bool:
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

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        padded = np.pad(rhs.ravel(), (0, self._matrix.shape[0] - rhs.size))
        return self._solver.solve(padded)[: rhs.size].reshape(rhs.shape)
