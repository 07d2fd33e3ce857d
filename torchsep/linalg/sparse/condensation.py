"""Static condensation: variables that share no term are eliminated at once, and a band is left.

A variable is a set of columns with the same neighbours, such as a pose. On a mesh half of them go,
and the band stays as wide as it was.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor

from torchsep.linalg.sparse.band import Band

# Gathering and adding up one entry takes as long as this many of LAPACK's operations.
_ENTRY_OPERATIONS = 200
# Variables are padded to one number of neighbours, so the most connected ones stay.
_DEGREE_QUANTILE = 0.9


class Variables(NamedTuple):
    """Those to eliminate: `count` of them, each of `size` columns and `k` neighbouring columns.

    Attributes:
        own: Their columns, `(count, size)`.
        neighbours: `(count, k)`, padded by repeating the first.
        entries: Where their rows `(count, size, size + k)` are stored, from 1; 0 for padding.
    """

    own: np.ndarray
    neighbours: np.ndarray
    entries: np.ndarray


def independent_variables(upper: Any) -> Variables | None:
    """Variables of the commonest size, no two of which are neighbours."""
    numbered = csr_matrix((np.arange(1, upper.nnz + 1), upper.indices, upper.indptr), upper.shape)
    whole = numbered.maximum(numbered.T)
    whole.sort_indices()
    starts, rows = whole.indptr, whole.indices
    # Sums of random 64-bit numbers are equal for equal neighbours, and for no others.
    marks = np.random.default_rng(0).integers(2**64, size=upper.shape[0], dtype=np.uint64)
    _, leaders, variable, sizes = np.unique(
        np.add.reduceat(marks[rows], starts[:-1]),
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    size, lengths = np.bincount(sizes, sizes).argmax(), np.diff(starts)
    leaders = np.sort(leaders[(sizes == size) & (lengths[leaders] > size)])
    if not len(leaders):
        return None
    longest = int(np.quantile(lengths[leaders], _DEGREE_QUANTILE))
    blocked, chosen = lengths > longest, []
    for leader in leaders.tolist():
        if not blocked[leader]:
            blocked[rows[starts[leader] : starts[leader + 1]]] = True
            chosen.append(leader)

    # A variable's rows all list the same columns. Its own go first, and the padding last.
    first, length = starts[chosen, None], lengths[chosen, None]
    listed = rows[first + np.minimum(np.arange(longest), length - 1)]
    real = np.arange(longest) < length
    offsets = np.argsort(~real | (variable[listed] != variable[chosen, None]), 1, kind="stable")
    listed = np.take_along_axis(listed, offsets, 1).astype(np.int64)
    own, neighbours = listed[:, :size], np.where(real, listed, listed[:, size, None])[:, size:]
    entries = whole.data[starts[own][..., None] + (offsets * real)[:, None]] * real[:, None]
    return Variables(own, neighbours, entries)


class CondensedBand:
    """As a `Band`, which here holds the Schur complement of the `variables`."""

    def __init__(
        self, one: np.ndarray, other: np.ndarray, places: np.ndarray, variables: Variables
    ) -> None:
        stays = np.ones(len(places), bool)
        stays[variables.own] = False
        kept, number = np.flatnonzero(stays), np.cumsum(stays) - 1
        untouched, neighbours = np.flatnonzero(stays[one] & stays[other]), variables.neighbours
        first, second = np.triu_indices(neighbours.shape[1])
        neighbours = number[neighbours]
        self._band = Band(
            np.concatenate([number[one[untouched]], neighbours[:, first].ravel()]),
            np.concatenate([number[other[untouched]], neighbours[:, second].ravel()]),
            np.argsort(np.argsort(places[kept])),
        )
        pairs = first * neighbours.shape[1] + second
        self._kept, self._untouched, self._pairs, self._neighbours, self._own, self._entries = map(
            torch.from_numpy, (kept, untouched, pairs, neighbours, variables.own, variables.entries)
        )

    @property
    def operations(self) -> int:
        return self._band.operations + _ENTRY_OPERATIONS * len(self._own) * len(self._pairs)

    def factorise(self, values: Tensor) -> bool:
        rows = _read(torch.nn.functional.pad(values, (1, 0)), self._entries)
        size = rows.shape[2]
        self._root, failures = torch.linalg.cholesky_ex(rows[..., :size])
        if failures.any():
            return False
        self._coupling = torch.linalg.solve_triangular(self._root, rows[..., size:], upper=False)
        taken = (self._coupling.mT @ self._coupling).flatten(2)
        taken = taken.gather(2, self._pairs.expand(*taken.shape[:2], -1)).neg_().flatten(1)
        return self._band.factorise(torch.cat([_read(values, self._untouched), taken], 1))

    def solve(self, rhs: Tensor) -> Tensor:
        root, coupling = self._root, self._coupling
        half = torch.linalg.solve_triangular(root, _read(rhs, self._own)[..., None], upper=False)
        passed_on = (half * coupling).sum(2).neg_().flatten(1)
        places = self._neighbours.flatten().expand_as(passed_on)
        kept = self._band.solve(_read(rhs, self._kept).scatter_add_(1, places, passed_on))
        half -= coupling @ _read(kept, self._neighbours)[..., None]
        solution = torch.empty_like(rhs)
        solution[:, self._kept] = kept
        solution[:, self._own] = torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0]
        return solution


def _read(values: Tensor, index: Tensor) -> Tensor:
    """`values[:, index]`, in a form that is several times quicker."""
    return values.gather(1, index.flatten().expand(len(values), -1)).unflatten(1, index.shape)
