"""Cholesky on a band, by LAPACK."""

from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from threadpoolctl import ThreadpoolController
from torch import Tensor

_thread_pools = cache(ThreadpoolController)


def narrowest_places(upper: Any, columns: np.ndarray) -> np.ndarray:
    """Each column's place in the user's order or in Cuthill and McKee's, whichever is narrower."""
    reordered = np.argsort(reverse_cuthill_mckee(upper))
    orders = np.arange(len(reordered)), reordered
    return min(orders, key=lambda places: np.abs(places[upper.indices] - places[columns]).max())


class Band:
    """A symmetric matrix whose entries lie at `one` and `other`; repeated ones add up.

    `places` gives each column's place in the band.
    """

    def __init__(self, one: np.ndarray, other: np.ndarray, places: np.ndarray) -> None:
        one, other = places[one], places[other]
        apart = np.abs(one - other)
        self._places, self._order, self._depth = places, np.argsort(places), int(apart.max()) + 1
        self._entries = torch.from_numpy(np.minimum(one, other) * self._depth + apart)
        self._band, self.operations = torch.empty(0, 0), len(places) * self._depth**2

    def factorise(self, values: Tensor) -> bool:
        """False if rounding has made the matrix indefinite."""
        if len(self._band) != len(values):
            # NumPy asks for huge pages, which spares most of the page faults.
            self._band = torch.from_numpy(np.empty((len(values), len(self._places) * self._depth)))
        self._band.zero_().scatter_add_(1, self._entries.expand_as(values), values)
        columns = self._band.view(-1, self._depth).numpy().T
        # SciPy's threads would fight with torch's, which go on spinning for a while.
        with _thread_pools().limit(limits=1, user_api="blas"):
            self._factor, info = lapack.dpbtrf(columns, lower=True, overwrite_ab=True)
        return info == 0

    def solve(self, rhs: Tensor) -> Tensor:
        ordered = rhs.numpy()[:, self._order].ravel()
        solution = lapack.dpbtrs(self._factor, ordered, lower=True)[0]
        return torch.from_numpy(solution.reshape(rhs.shape)[:, self._places])
