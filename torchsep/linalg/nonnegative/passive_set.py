"""Least squares on each item's passive set: the columns whose sources may be positive."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, kernels, lu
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
            self.root = kernels.qr(stacked, with_basis=stacked.requires_grad)[1].mT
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
        return values.new_zeros(len(values), self.problem.A.columns).scatter_(1, self.index, values)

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
            return self.solve(slope, gap), None
        residual, penalty = (
            problem.x - (values[:, None] @ self.atoms)[:, 0],
            self.of(problem.penalty),
        )
        step = torch.zeros_like(values)
        # Updated rather than recomputed, the residual becomes orthogonal to the set to full
        # precision, and so shows the slopes of even nearly dependent columns.
        for _ in range(3):
            change = self.solve((self.atoms @ residual[..., None])[..., 0] - penalty, gap)
            step, residual = step + change, residual - (change[:, None] @ self.atoms)[:, 0]
            gap = None
        return step, residual

    def solve(self, slope: Tensor, gap: Tensor | None = None) -> Tensor:
        """The Newton step for a slope, which changes the constrained sum by `gap`."""
        sides = slope[..., None] if self.shares is None else torch.stack([slope, self.shares], 2)
        half = torch.linalg.solve_triangular(self.root, sides, upper=False)
        if self.shares is not None:
            free, sideways = half.unbind(2)
            excess = safe.inner(sideways, free) - (0 if gap is None else gap)
            half = (free - sideways * safe.divide(excess, safe.energy(sideways)))[..., None]
        return torch.linalg.solve_triangular(self.root.mT, half, upper=True)[..., 0]


def best_of_all_sets(problem: Reduced) -> Tensor:
    """The sources of the set that best meets the optimality conditions, for a few shared columns.

    For each set, its sources and the other columns' multipliers are linear in the data, so all
    sets are tried by one product.
    """
    assert problem.gram is not None
    gram, count = problem.gram.matrix[0, :-1, :-1], problem.A.columns - 1
    numbers = torch.arange(problem.shares is not None, 2**count, device=gram.device)
    inside = (numbers[:, None] >> torch.arange(count, device=gram.device) & 1).to(gram.dtype)
    # A column of the system is the Gram matrix's inside the set, and a multiplier's outside it.
    ridge = 4 * count * epsilon(gram) * factor.identity(gram)
    systems, data = (gram + ridge) * inside[:, None] - torch.diag_embed(1 - inside), problem.target
    if problem.shares is None:
        data = data[:, :-1]
    else:
        shares = problem.shares[:, :-1].expand_as(inside)
        bottom = torch.nn.functional.pad(shares * inside, (0, 1))
        systems = torch.cat([torch.cat([systems, shares[..., None]], 2), bottom[:, None]], 1)
        data = torch.cat([data[:, :-1], problem.total], 1)
    maps = lu.inverse(systems)[:, :count].nan_to_num()
    margins = (maps.transpose(0, 1).flatten(0, 1) @ data.T).view(count, len(maps), -1)
    best = margins.amin(0).T.contiguous().argmax(1)
    sources = margins.gather(1, best.expand(count, 1, -1))[:, 0].T
    return (sources * inside.index_select(0, best)).clamp(min=0)
