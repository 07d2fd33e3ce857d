"""A start for the active-set method from which it usually needs one step."""

import torch
from torch import Tensor

from torchsep.linalg import factor, lu
from torchsep.linalg.nonnegative.problem import Reduced

_LEAST_STEPS, _RELAXATION = 20, 0.8
# The splitting's weight is this share of the geometric mean of the Gram matrix's eigenvalues,
# after a floor has been added to them.
_WEIGHT, _FLOOR = 0.6, 5e-4


@torch.no_grad()
def by_splitting(problem: Reduced) -> Tensor:
    """Rough sources by Douglas-Rachford splitting, for a shared matrix.

    All items share one inverse here, so many such steps cost less than one exact step.
    """
    assert problem.gram is not None
    gram = problem.gram.matrix[:, :-1, :-1]
    identity = factor.identity(gram)
    pivots = factor.diagonal(factor.try_cholesky(gram + _FLOOR * identity)[0])
    weight = _WEIGHT * (2 * pivots.log().mean()).exp()
    inverse, offset = lu.inverse(gram[0] + weight * identity), 0 * problem.total
    if problem.shares is not None:
        shares = problem.shares[:, :-1]
        across = shares @ inverse
        along = across / (across * shares).sum()
        inverse, offset = inverse - across.T @ along, problem.total * along
    point = problem.target[:, :-1] @ inverse + offset
    shift, reflection = 2 * point, 2 * weight * inverse - identity
    for _ in range(_LEAST_STEPS + len(identity)):
        point = point.lerp_(torch.addmm(shift, point.abs(), reflection), _RELAXATION)
    return point.clamp(min=0)
