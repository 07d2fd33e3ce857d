"""A cost that is a sum of small terms, each of which is one item of a `Model`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.tensors import epsilon
from torchsep.linalg.conjugate_gradient import Product
from torchsep.nonlinear.dense.differences import derivatives
from torchsep.nonlinear.dense.model import Model
from torchsep.nonlinear.linearisation import Linearisation, gains_of
from torchsep.nonlinear.losses import robust
from torchsep.nonlinear.problem import Damped, Kind, Problem, State, Trial
from torchsep.nonlinear.terms.damping import damped, with_second_step
from torchsep.nonlinear.terms.errors import SparseErrors
from torchsep.nonlinear.terms.host import HostSolver, on_host
from torchsep.nonlinear.terms.matrix import BlockMatrix, Pattern
from torchsep.nonlinear.terms.systems import Sparse

# Terms have never converged while a step could remove this share of the residuals, or would change
# any one parameter by this share of its size plus its standard error.
_SETTLED = 1e-5


@dataclass(frozen=True)
class TermsProblem(Problem):
    pattern: Pattern
    host: HostSolver

    def largest(self, measure: Callable[[Model, Tensor], Tensor], params: Tensor) -> Tensor:
        parts = [measure(kind.model, own) for kind, own in self._read(params)]
        return self.pattern.peaks([part.reshape(len(params), -1) for part in parts])

    def cost(self, params: Tensor, unit: Tensor) -> Tensor:
        costs = [
            _robust(kind, kind.model.residuals(own).reshape(len(unit), -1) / unit[:, None], unit)[0]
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

    def is_settled(self, linear: Linearisation, error: Tensor) -> Tensor:
        # Among many parameters, some would go on moving long after the cost shows no change.
        reducible = linear.system.reducible()
        unseen = reducible.square() <= 2 * linear.cost_rounding()
        slight = (reducible <= _SETTLED * linear.length) & (error <= _SETTLED)
        return linear.is_rounding() | unseen & slight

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
            cost, shares = _robust(kind, values, unit)
            if shares is not None:
                jacobian, values = jacobian * shares.reshape(jacobian.shape[1:]), values * shares
            costs.append(cost)
            blocks.append(jacobian.transpose(0, 1).unflatten(0, (batch, -1)).contiguous())
            residuals.append(values.reshape(batch, kind.terms, -1))
        return unit, torch.stack(costs).sum(0), BlockMatrix(tuple(blocks), self.pattern), residuals


def _robust(kind: Kind, values: Tensor, unit: Tensor) -> tuple[Tensor, Tensor | None]:
    """A term is an outlier as a whole."""
    return robust(values, unit, kind.model.loss, kind.model.loss_scale, kind.terms)
