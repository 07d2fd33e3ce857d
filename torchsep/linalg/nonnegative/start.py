"""Where the active-set method starts. That decides its number of steps, and not its answer."""

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import safe
from torchsep.linalg import factor, lu
from torchsep.linalg.nonnegative.problem import Reduced, is_benign

# Up to this many columns, trying every set makes a solve over twice as fast as splitting does.
_FEW_COLUMNS = 6
_LEAST_STEPS, _RELAXATION = 20, 0.8
# The splitting's weight is this share of the geometric mean of the Gram matrix's eigenvalues,
# after a floor has been added to them.
_WEIGHT, _FLOOR = 0.6, 5e-4


def first_sources(problem: Reduced, may_guess: bool) -> tuple[Tensor, bool]:
    """Feasible sources, and whether they minimise the cost on their own set.

    Items that share independent columns share their inverses too, which makes a guess cheap.
    """
    start = problem.start
    if start is None and may_guess and problem.gram and problem.A.shared and is_benign(problem):
        gram = problem.gram.matrix[0, :-1, :-1]
        if len(gram) <= _FEW_COLUMNS:
            return functional.pad(_best_of_all_sets(problem, gram), (0, 1)), True
        start = _by_splitting(problem, gram)
    sources = 0 * problem.target
    if start is not None:
        largest, index = start.topk(min(problem.A.rows, problem.A.columns - 1))
        sources = sources.scatter_add(1, index, largest)
    if problem.shares is not None:  # a fixed sum needs at least the best column
        heights = problem.total / problem.shares[:, :-1]
        best = (heights * (2 * problem.target[:, :-1] - heights)).argmax(1, keepdim=True)
        sources = sources.scatter_add(1, best, (~sources.any(1, keepdim=True)).to(sources.dtype))
        sources = sources * (problem.total / safe.inner(problem.shares, sources))
    return sources, start is None


def _by_splitting(problem: Reduced, gram: Tensor) -> Tensor:
    """Rough sources by Douglas-Rachford splitting, which usually leave one exact step to take."""
    identity = factor.identity(gram)
    pivots = factor.diagonal(factor.try_cholesky(gram + _FLOOR * identity)[0])
    weight = _WEIGHT * (2 * pivots.log().mean()).exp()
    inverse, offset = lu.inverse(gram + weight * identity), 0 * problem.total
    if problem.shares is not None:
        shares = problem.shares[:, :-1]
        across = shares @ inverse
        along = across / (across * shares).sum()
        inverse, offset = inverse - across.T @ along, problem.total * along
    point = problem.target[:, :-1] @ inverse + offset
    shift, reflection = 2 * point, 2 * weight * inverse - identity
    for _ in range(_LEAST_STEPS + len(gram)):
        point = point.lerp_(torch.addmm(shift, point.abs(), reflection), _RELAXATION)
    return point.clamp(min=0)


def _best_of_all_sets(problem: Reduced, gram: Tensor) -> Tensor:
    """The sources of the set that best meets the optimality conditions.

    A set's sources and the other columns' multipliers are linear in the data, so one product tries
    all the sets.
    """
    count, data = len(gram), problem.target[:, :-1]
    numbers = torch.arange(problem.shares is not None, 2**count, device=gram.device)
    inside = (numbers[:, None] >> torch.arange(count, device=gram.device) & 1).to(gram.dtype)
    # A column of the system is the Gram matrix's inside the set, and a multiplier's outside it.
    systems = gram * inside[:, None] - torch.diag_embed(1 - inside)
    if problem.shares is not None:
        shares = problem.shares[:, :-1].expand_as(inside)
        bottom = functional.pad(shares * inside, (0, 1))
        systems = torch.cat([torch.cat([systems, shares[..., None]], 2), bottom[:, None]], 1)
        data = torch.cat([data, problem.total], 1)
    maps = lu.inverse(systems)[:, :count]
    margins = (maps.transpose(0, 1).flatten(0, 1) @ data.T).view(count, len(maps), -1)
    best = margins.amin(0).T.contiguous().argmax(1)
    sources = margins.gather(1, best.expand(count, 1, -1))[:, 0].T
    return (sources * inside.index_select(0, best)).clamp(min=0)
