"""Least squares on each item's passive set: the columns whose sources may be positive."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.devices import may_have_gradient
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, kernels
from torchsep.linalg.nonnegative.problem import Reduced


class PassiveSet:
    """A triangular factor of the Gram matrix of the columns `index (batch, places)`.

    A trace of ridge lets the columns depend on each other. A step then goes far along the
    direction that changes no fit, until it meets a bound, which is what a penalty asks for.
    """

    def __init__(self, problem: Reduced, index: Tensor) -> None:
        self.problem, self.index = problem, index
        A, places = problem.A, index.shape[1]
        empty, ridge = (index == A.columns - 1).to(A.matrix.dtype), places * epsilon(A.matrix)
        self.shares = None if problem.shares is None else self.of(problem.shares)
        if problem.gram is None:
            atoms = A.matrix.mT.expand(len(index), -1, -1)
            self.atoms = atoms.take_along_dim(index[..., None], 1)
            stacked = torch.cat([self.atoms, torch.diag_embed(empty + ridge)], 2).mT
            self.root = kernels.qr(stacked, with_basis=may_have_gradient(stacked))[1].mT
            return
        pairs = (index[:, :, None] * A.columns + index[:, None]).flatten(1)
        gram = problem.gram.matrix.flatten(1).expand(len(index), -1).gather(1, pairs)
        self.gram = gram.view(-1, places, places)
        self.gram.diagonal(0, 1, 2).add_(empty + 4 * ridge)
        self.root = factor.try_cholesky(self.gram)[0]

    def of(self, values: Tensor) -> Tensor:
        """The set's entries of `(1 or batch, columns)` values."""
        return values.expand(len(self.index), -1).gather(1, self.index)

    def spread(self, values: Tensor) -> Tensor:
        """Undo `of`, with zeros elsewhere."""
        return values.new_zeros(len(values), self.problem.A.columns).scatter(1, self.index, values)

    def least_pivot(self) -> Tensor:
        """The least squared distance of a column from those before it, shape `(batch,)`."""
        return factor.diagonal(self.root).square().amin(1)

    def step_to_minimum(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        """The change that minimises the cost on the set; in the careful way also its residual."""
        problem, gap = self.problem, None
        if self.shares is not None:
            gap = problem.total - safe.inner(self.shares, values)
        if problem.gram is not None:
            slope = self.of(problem.target) - (self.gram * values[:, None]).sum(2)
            return self._solve(slope, gap), None
        residual = problem.x - (values[:, None] @ self.atoms)[:, 0]
        step, penalty = torch.zeros_like(values), self.of(problem.penalty)
        # Updated rather than recomputed, the residual becomes orthogonal to the set to full
        # precision, and so shows the slopes of even nearly dependent columns.
        for _ in range(3):
            change = self._solve((self.atoms @ residual[..., None])[..., 0] - penalty, gap)
            step, residual = step + change, residual - (change[:, None] @ self.atoms)[:, 0]
            gap = None
        return step, residual

    def _solve(self, slope: Tensor, gap: Tensor | None) -> Tensor:
        """The Newton step for a slope, which changes the constrained sum by `gap`."""
        sides = slope[..., None] if self.shares is None else torch.stack([slope, self.shares], 2)
        half = torch.linalg.solve_triangular(self.root, sides, upper=False)
        if self.shares is not None:
            free, sideways = half.unbind(2)
            excess = safe.inner(sideways, free) - (0 if gap is None else gap)
            half = (free - sideways * safe.divide(excess, safe.energy(sideways)))[..., None]
        return torch.linalg.solve_triangular(self.root.mT, half, upper=True)[..., 0]
