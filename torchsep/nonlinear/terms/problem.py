"""A cost that is a sum of small terms, each of which is one item of a `Model`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.batch import take
from torchsep.core.tensors import epsilon
from torchsep.linalg.conjugate_gradient import Product
from torchsep.nonlinear.dense.differences import derivatives
from torchsep.nonlinear.dense.model import Model
from torchsep.nonlinear.linearisation import Linearisation, gains_of
from torchsep.nonlinear.losses import robust
from torchsep.nonlinear.problem import Damped, Problem, State, Trial
from torchsep.nonlinear.terms.damping import damped, with_second_step
from torchsep.nonlinear.terms.errors import SparseErrors
from torchsep.nonlinear.terms.host import HostSolver, on_host
from torchsep.nonlinear.terms.matrix import BlockMatrix, Pattern
from torchsep.nonlinear.terms.systems import Sparse

# The share of the residuals that a step could remove, above which terms have never converged.
_SETTLED = 1e-5


class Kind:
    """The terms of one residual function. Its model's items are all problems' terms in a row."""

    def __init__(self, model: Model, terms: int, batch: int) -> None:
        self.model, self.terms, self.batch = model, terms, batch

    def take_items(self, index: Tensor | slice) -> "Kind":
        if isinstance(index, slice):
            first, last, _ = index.indices(self.batch)
            rows = slice(first * self.terms, last * self.terms)
            return Kind(take(self.model, rows), self.terms, last - first)
        places = index[:, None] * self.terms + torch.arange(self.terms, device=index.device)
        return Kind(take(self.model, places.flatten()), self.terms, len(index))

    def robust(self, values: Tensor, unit: Tensor) -> tuple[Tensor, Tensor | None]:
        return robust(values, unit, self.model.loss, self.model.loss_scale, self.terms)


@dataclass(frozen=True)
class TermsProblem(Problem):
    kinds: tuple[Kind, ...]
    pattern: Pattern
    host: HostSolver

    def models(self) -> list[Model]:
        return [kind.model for kind in self.kinds]

    def changed(self, change: Callable[[Model], Model]) -> Self:
        kinds = (Kind(change(kind.model), kind.terms, kind.batch) for kind in self.kinds)
        return replace(self, kinds=tuple(kinds))

    def largest(self, measure: Callable[[Model, Tensor], Tensor], params: Tensor) -> Tensor:
        parts = [measure(kind.model, own) for kind, own in self._read(params)]
        return self.pattern.peaks([part.reshape(len(params), -1) for part in parts])

    def size(self) -> int:
        return sum(kind.terms * kind.model.size for kind in self.kinds)

    def observations(self) -> Tensor | int:
        def count(kind: Kind) -> Tensor | int:
            each = kind.model.observations()
            if isinstance(each, Tensor):
                return each.expand(kind.batch * kind.terms).reshape(kind.batch, -1).sum(1)
            return each * kind.terms

        return sum(count(kind) for kind in self.kinds)

    def entries(self) -> int:
        pairs = zip(self.kinds, self.pattern.indices, strict=True)
        return self.pattern.columns + sum(k.terms * k.model.entries(i.shape[1]) for k, i in pairs)

    def cost(self, params: Tensor, unit: Tensor) -> Tensor:
        costs = [
            kind.robust(kind.model.residuals(own).reshape(len(unit), -1) / unit[:, None], unit)[0]
            for kind, own in self._read(params)
        ]
        return torch.stack(costs).sum(0)

    def gradient(self, params: Tensor) -> tuple[Tensor, Tensor]:
        unit, _, jacobian, residuals = self._reweighted(params)
        return unit, jacobian.adjoint(residuals)

    def hessian(self, params: Tensor, unit: Tensor, scales: Tensor) -> Tensor:
        raise TypeError("Newton's Hessian is dense; give Terms to LevenbergMarquardt instead")

    def linearise(self, params: Tensor, final: bool = False) -> Linearisation:
        unit, cost, jacobian, residuals = self._reweighted(params)
        if (held := self.held()) is not None:
            pairs = zip(jacobian.blocks, self.pattern.gather(held), strict=True)
            blocks = tuple(block.masked_fill(mask[..., None], 0) for block, mask in pairs)
            jacobian = BlockMatrix(blocks, self.pattern)
        if self.classical:  # near a minimum, the sums cancel to less than float32 could hold
            slope = self.host.placed(jacobian).adjoint(map(on_host, residuals)).to(params)
        else:
            slope = jacobian.adjoint(residuals)
        norms, free = jacobian.column_norms(), self.free(params, slope, final)
        factors, gains = free * (norms > 0) / norms.where(norms > 0, 1.0), gains_of(norms, unit)
        slope, absent = slope * factors, (factors == 0).to(params.dtype)
        system = Sparse(jacobian.scaled(factors), absent, slope, -slope, self.host, self.classical)
        if self.classical and not final:
            system = system._replace(newton=system.factorised(0.0))
        length = safe.sqrt(safe.energy(torch.cat([part.flatten(1) for part in residuals], 1)))[:, 0]
        # Each residual reads a few parameters, so their roundings add up as independent errors do.
        # The start's share lets a fit end whose exact answer is zero.
        sizes = gains * torch.add(params.abs(), self.start.abs(), alpha=epsilon(unit))
        rounding = epsilon(unit) * (2 * sizes.norm(dim=1) + length).detach()
        return Linearisation(unit, cost, length, rounding, norms, gains, free, system)

    def damped(self, state: State, damping: Tensor) -> Damped:
        return damped(self, state, damping, self.host.shift)

    def tried_boldly(self, state: State, params: Tensor) -> Trial:
        return (with_second_step if self.classical else Problem.tried)(self, state, params)

    def is_settled(self, linear: Linearisation) -> Tensor:
        # Among many parameters, some would go on moving long after the cost shows no change.
        reducible = linear.system.reducible()
        unseen = reducible.square() <= 2 * linear.cost_rounding()
        return linear.is_rounding() | unseen & (reducible <= _SETTLED * linear.length)

    def solve_hessian(self, linear: Linearisation, hessian: Product, rhs: Tensor) -> Tensor:
        system: Any = linear.system
        matrix, absent = self.host.placed(system.matrix), on_host(system.absent)

        def product(direction: Tensor) -> Tensor:
            return on_host(hessian(direction.to(rhs))) + absent * direction

        return self.host.derivative(matrix, absent, on_host(rhs), product).to(rhs)

    def errors(self, parts: tuple[Tensor, ...]) -> SparseErrors:
        return SparseErrors(self.pattern, parts)

    def _read(self, params: Tensor) -> list[tuple[Kind, Tensor]]:
        """Each kind, with the parameters of its model's items."""
        parts = self.pattern.gather(params)
        return [(kind, part.flatten(0, 1)) for kind, part in zip(self.kinds, parts, strict=True)]

    def _reweighted(self, params: Tensor) -> tuple[Tensor, Tensor, BlockMatrix, list[Tensor]]:
        """A `unit`, the cost in it, and a Jacobian and residuals that give the cost's gradient.

        The residuals, each `(batch, terms, r)`, are divided by the unit, and the Jacobian is not.
        """
        batch = len(params)
        parts = [derivatives(kind.model, own) for kind, own in self._read(params)]
        peaks = [values.detach().reshape(batch, -1).abs().amax(1) for _, values in parts]
        unit = safe.power_of_two(torch.stack(peaks).amax(0))
        costs, blocks, residuals = [], [], []
        for kind, (jacobian, values) in zip(self.kinds, parts, strict=True):
            values = values.reshape(batch, -1) / unit[:, None]
            cost, shares = kind.robust(values, unit)
            if shares is not None:
                jacobian, values = jacobian * shares.reshape(jacobian.shape[1:]), values * shares
            costs.append(cost)
            blocks.append(jacobian.transpose(0, 1).unflatten(0, (batch, -1)).contiguous())
            residuals.append(values.reshape(batch, kind.terms, -1))
        return unit, torch.stack(costs).sum(0), BlockMatrix(tuple(blocks), self.pattern), residuals
