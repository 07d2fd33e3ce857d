"""A linear least-squares problem `|J d + r|`, reduced to what its damped solutions need.

The columns of `J` have length 1, or are zero. Each way to hold it answers the same questions.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.linalg import factor, triangular


class Reduced(Protocol):
    """Steps and gradients have shape `(batch, p)`, and numbers `(batch,)`."""

    def gradient(self) -> Tensor:
        """`J^T r`."""

    def reducible(self) -> Tensor:
        """The length of the part of `r` that a step could remove."""

    def curvature(self, step: Tensor) -> Tensor:
        """`|J step|^2`."""

    def solve(self, damping: Tensor | None = None) -> Tensor:
        """The `d` that minimises `|J d + r|^2 + |damping * d|^2`."""


class Triangle(NamedTuple):
    """`[R c]` from the QR of `[J r]`, which serves any rank and condition.

    It is laid out as in `linalg.triangular`, but with the batch's dimension moved to the front.
    """

    entries: Tensor

    def gradient(self) -> Tensor:
        return (self.entries[:, :-1] * self.entries[:, -1:]).sum(2)

    def reducible(self) -> Tensor:
        return self.entries[:, -1].norm(dim=1)

    def curvature(self, step: Tensor) -> Tensor:
        return safe.energy((self.entries[:, :-1] * step[..., None]).sum(1))[:, 0]

    def solve(self, damping: Tensor | None = None) -> Tensor:
        triangle = self.entries.permute(1, 2, 0)
        if damping is not None:
            triangle = triangular.damped(triangle, damping.T)
        return -triangular.back_substitute(triangle).T

    def root(self) -> Tensor:
        """`R`, shape `(batch, p, p)`."""
        return self.entries[:, :-1].mT


class Normal(NamedTuple):
    """`J^T J` and `J^T r`: several times quicker, but only for well-conditioned problems.

    Attributes:
        gram: With 1 on the diagonal, also for a column of zeros.
        newton: The undamped solution.
        removable: What `reducible` gives; NaN where these equations have lost too many digits.
    """

    gram: Tensor
    slope: Tensor
    newton: Tensor
    removable: Tensor

    @staticmethod
    def of(gram: Tensor, slope: Tensor, length: Tensor) -> "Normal":
        """`length` is `|r|`."""
        limits = torch.finfo(gram.dtype)
        solution, sound = factor.solve_unguarded(gram, slope, least_pivot=limits.eps**0.5)
        removable = (slope * solution).sum(1).abs_().sqrt_()
        lost = (length > limits.tiny**0.25).logical_and_(sound).logical_not_()
        return Normal(gram, slope, solution.neg_(), removable.masked_fill_(lost, torch.nan))

    def gradient(self) -> Tensor:
        return self.slope

    def reducible(self) -> Tensor:
        return self.removable

    def curvature(self, step: Tensor) -> Tensor:
        return (self.gram * step.unsqueeze(1)).mul_(step.unsqueeze(2)).sum((1, 2))

    def solve(self, damping: Tensor | None = None) -> Tensor:
        if damping is None:
            return self.newton
        damped = self.gram.clone()
        damped.diagonal(0, 1, 2).addcmul_(damping, damping)
        return factor.solve_unguarded(damped, self.slope)[0].neg_()

    def root(self) -> Tensor:
        return factor.try_cholesky(self.gram)[0].mT
