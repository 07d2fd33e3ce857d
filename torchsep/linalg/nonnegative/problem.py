"""A non-negative least-squares problem: as given, and as the active-set method works on it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import safe
from torchsep.core.tensors import widest
from torchsep.linalg import factor
from torchsep.linalg.dense import Dense
from torchsep.linalg.weights import Weights

# Beyond this, the Gram matrix of a wide `A` takes too much memory.
_MOST_GRAM_ENTRIES = 2**22
# Below this share of the columns, adding their rows up beats a matrix product.
_SPARSE_SHARE = 0.15
# With a smaller eigenvalue, the Gram matrix may give fewer than nine digits.
_SAFE_EIGENVALUE = 1e-6


class Given(NamedTuple):
    """`x (batch, n)` and `matrix (1 or batch, n, m)`, not yet copied or converted.

    Attributes:
        careful: Work with `A` itself, and not with its Gram matrix, which squares the condition.
    """

    x: Tensor
    matrix: Tensor
    weights: Weights | None
    start: Tensor | None
    careful: bool = False


class Reduced(NamedTuple):
    """Minimise `|x - A s|^2 / 2 + penalty . s` over `s >= 0`, perhaps with `shares . s = total`.

    `A` has unit columns, no more rows than it needs, and a last column of zeros, for which the
    empty places of a passive set stand. The user's sources are `unit * s / norms`.

    Attributes:
        gram: `A^T A`; None in the careful way.
        target: `A^T x - penalty`.
        rounding: The spacing of the numbers in which the user will get the answer.
    """

    x: Tensor
    A: Dense
    penalty: Tensor
    shares: Tensor | None
    total: Tensor
    gram: Dense | None
    target: Tensor
    norms: Tensor
    unit: Tensor
    start: Tensor | None
    rounding: float


def reduce(given: Given, penalty: float, sum_to_one: bool) -> Reduced:
    """The same problem in the device's widest precision."""
    dtype = widest(given.x.device)
    x, matrix = given.x.to(dtype), given.matrix.to(dtype)
    if given.weights is not None:
        weights = given.weights._replace(root=given.weights.root.to(dtype))
        x, matrix = weights.whiten(x), weights.whiten(matrix.permute(2, 0, 1)).permute(1, 2, 0)
    A = Dense(matrix)
    if A.rows > A.columns:
        basis, A = A.compressed()
        x = basis.adjoint(x)
    if sum_to_one:
        # A row that the constraint satisfies anyway. With it, affinely independent columns are
        # linearly independent.
        lengths = A.column_norms().detach()
        logs = torch.where(lengths > 0, lengths, 1.0).log().sum(1, keepdim=True)
        level = (logs / (lengths > 0).sum(1, keepdim=True).clamp(min=1)).exp()
        A = Dense(torch.cat([A.matrix, level[..., None].expand(-1, 1, A.columns)], 1))
        x = torch.cat([x, level.expand(len(x), 1)], 1)
    norms = A.column_norms().detach()
    norms = functional.pad(torch.where(norms > 0, norms, 1.0), (0, 1), value=torch.inf)
    A = Dense(functional.pad(A.matrix, (0, 1)) / norms[:, None])
    unit = x.detach().abs().amax(1, keepdim=True)
    unit = torch.where(unit > 0, unit, 1.0)
    # With a fixed sum, the penalty is a constant.
    costs = penalty / (norms * unit) if penalty and not sum_to_one else torch.zeros_like(norms)
    small = A.matrix.shape[0] * A.columns**2 <= max(_MOST_GRAM_ENTRIES, 4 * A.matrix.numel())
    x, norms = x / unit, norms[:, :-1]
    return Reduced(
        x,
        A,
        costs,
        functional.pad(norms.amin(1, keepdim=True) / norms, (0, 1)) if sum_to_one else None,
        norms.amin(1, keepdim=True) / unit,
        Dense(A.matrix.mT @ A.matrix) if small and not given.careful else None,
        A.adjoint(x) - costs,
        norms,
        unit,
        None if given.start is None else given.start.detach().to(dtype).clamp(min=0) * norms / unit,
        torch.finfo(given.x.dtype).eps,
    )


def is_benign(problem: Reduced) -> Tensor:
    """Whether the careful way could add nothing, for each matrix."""
    if problem.gram is None or problem.A.rows < problem.A.columns - 1:
        return torch.full((1,), problem.gram is None, device=problem.x.device)
    gram = problem.gram.matrix[:, :-1, :-1]
    return factor.try_cholesky(gram - _SAFE_EIGENVALUE * factor.identity(gram))[1]


def slopes(problem: Reduced, sources: Tensor, index: Tensor | None = None) -> Tensor:
    """The negative gradient of the cost. `index` may list the only sources that are not zero.

    With `index`, the result serves to choose a column, and not to be differentiated.
    """
    gram = problem.gram
    if gram is None:
        return problem.A.adjoint(problem.x - problem.A.apply(sources)) - problem.penalty
    if index is None or not gram.shared or _SPARSE_SHARE * gram.columns < index.shape[1]:
        return problem.target - gram.adjoint(sources)
    rows, weights = gram.matrix[0].detach(), sources.detach().gather(1, index)
    sums = functional.embedding_bag(index, rows, mode="sum", per_sample_weights=weights)
    return problem.target - sums


def along_constraint(problem: Reduced, slope: Tensor, sources: Tensor) -> Tensor:
    """The slope less the constraint's part, as the positive sources show it."""
    if problem.shares is None:
        return slope
    shares = problem.shares * (sources > 0)
    return slope - problem.shares * safe.divide(safe.inner(shares, slope), safe.energy(shares))
