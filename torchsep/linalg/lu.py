"""Inverses, solutions and determinants of general square matrices, which neither raise nor wait.

Every LU factorisation goes through here. After `torch.set_num_threads`, torch's own factorisation
of a batch of large matrices on a CPU raises, hangs or gives wrong values (pytorch issue 141358).
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsep.core.batch import tree_map
from torchsep.core.devices import is_host

# The fault has been seen from about 150 on. At this order, a call each costs no time to speak of.
_LARGEST_BATCHED_ORDER = 96


def inverse(matrices: Tensor) -> Tensor:
    """Of `(..., n, n)`. A singular matrix gives Inf or NaN."""
    return _guarded(lambda matrix: torch.linalg.inv_ex(matrix).inverse, matrices)


def solve(matrices: Tensor, columns: Tensor) -> Tensor:
    """`inv(matrices) @ columns`, for `(..., n, n)` and `(..., n, k)` with one batch shape."""
    return _guarded(lambda *system: torch.linalg.solve_ex(*system).result, matrices, columns)


def slogdet(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The determinants' signs, and the logarithms of their sizes."""
    return _guarded(lambda matrix: tuple(torch.linalg.slogdet(matrix)), matrices)


def _guarded(kernel: Callable[..., Any], matrices: Tensor, *others: Tensor) -> Any:
    shape = matrices.shape[:-2]
    if matrices.shape[-1] <= _LARGEST_BATCHED_ORDER or shape.numel() < 2 or not is_host(matrices):
        return kernel(matrices, *others)
    results = map(kernel, *(part.flatten(0, -3).unbind() for part in (matrices, *others)))
    return tree_map(lambda *parts: torch.stack(parts).unflatten(0, shape), *results)
