"""Weighted least squares for one factor, under a constraint or penalty, with the other held."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsep.blind.factors.entries import weighted
from torchsep.core.schedule import Scalar
from torchsep.linalg import factor

# The curvature of a component that is not used, in data whose mean square is 1.
LEAST_CURVATURE = 1e-10
_STEPS = 4


def least_squares(
    x: Tensor,
    weights: tuple[Tensor, ...],
    held: Tensor,
    start: tuple[Tensor, Tensor],
    nearest: Callable[[Tensor, Tensor], Tensor],
    stiffness: Scalar,
    relaxation: Scalar,
) -> tuple[Tensor, Tensor]:
    """A few steps of ADMM on `|x - held' s|^2 / 2 + h(s)`, from `s` and its scaled dual `u`.

    `nearest(s, step)` is the proximal map of `h`. `weights` is empty, or holds the entries' and
    then the rows' and the columns', whose product is no less. Those give a quadratic that lies
    above the cost and touches it at the start, and in which all columns share one Gram matrix.
    """
    (s, u), (entries, rows, columns) = start, weights or (None, None, None)
    gram = held @ weighted(held.mT, rows)
    if entries is None or columns is None:
        target = held @ x
    else:
        target = gram @ s + held @ (entries * (x - held.mT @ s)) / columns
    diagonal, identity = factor.diagonal(gram)[..., None], factor.identity(gram)
    rho = stiffness * (diagonal + LEAST_CURVATURE * (1 + diagonal.mean(1, keepdim=True)))
    lower = factor.try_cholesky(gram + rho * identity)[0]
    half = torch.linalg.solve_triangular(lower, identity, upper=False)
    inverse, step = half.mT @ half, 1 / weighted(rho, columns)
    for _ in range(_STEPS):
        unconstrained = inverse @ (s - u).mul_(rho).add_(target)
        z = torch.lerp(s, unconstrained, relaxation).add_(u)
        s = nearest(z, step)
        u = z - s
    return s, u
