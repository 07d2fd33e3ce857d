"""The linear model of the residuals at a point."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.tensors import epsilon
from torchsep.linalg import triangular
from torchsep.linalg.reduced import Normal, Reduced, Triangle
from torchsep.linalg.sparse.matrix import BlockMatrix
from torchsep.linalg.sparse.solvers import Sparse
from torchsep.nonlinear.dense.model import Model
from torchsep.nonlinear.problem import Problem
from torchsep.nonlinear.terms.model import TermsModel


class Linearisation(NamedTuple):
    """`|J d + r| / unit` for a step `d`, whose entries `system` takes as `scaled(d)`.

    Attributes:
        unit: A power of 2. Lengths here are divided by it and costs by its square, so that data of
            any size can be squared. Shape `(batch,)`, as the next three.
        cost: The cost.
        length: `|r|`.
        rounding: About the rounding error of `length`.
        norms: Of the Jacobian's columns, or 0 for a zero column; `(batch, p)`, as the next two.
        gains: `norms / unit`.
        free: 0 for a parameter that the gradient presses against its bound, and 1 otherwise.
        system: With the columns of the parameters that are not free zeroed.
    """

    unit: Tensor
    cost: Tensor
    length: Tensor
    rounding: Tensor
    norms: Tensor
    gains: Tensor
    free: Tensor
    system: Reduced

    def cost_rounding(self) -> Tensor:
        return (self.rounding + self.rounding) * self.length.detach()

    def cost_in(self, other: "Linearisation") -> Tensor:
        """The cost in another point's unit."""
        return self.cost * (self.unit / other.unit).square()

    def predicted_fall(self, scaled_step: Tensor) -> Tensor:
        slope = (self.system.gradient() * scaled_step).sum(1)
        return torch.add(slope, self.system.curvature(scaled_step), alpha=0.5).neg()

    def step(self, damping: Tensor | None = None) -> Tensor:
        """The `d` that minimises `|J d + r|^2 + |damping * norms * d|^2`."""
        return self.unscaled(self.system.solve(damping))

    def scaled(self, step: Tensor) -> Tensor:
        """By how much each entry of a step would move the residuals by itself."""
        return self.gains * step

    def unscaled(self, step: Tensor) -> Tensor:
        return step * self.free / self.gains.masked_fill(self.gains.logical_not(), torch.inf)


def linearise(problem: Problem, params: Tensor, solved: bool = True) -> Linearisation:
    """Unless `solved`, the undamped step is not needed."""
    if isinstance(problem.model, TermsModel):
        return _of_terms(problem, problem.model, params, solved)
    return (_by_normal_equations if problem.quick else _by_qr)(problem, problem.model, params)


def _free(problem: Problem, params: Tensor, gradient: Tensor) -> Tensor:
    lower, upper = problem.lower, problem.upper
    if lower is None or upper is None:
        return torch.ones_like(params.detach())
    held = (lower == upper).expand_as(params)
    if problem.bounded:
        held = held | (params <= lower) & (gradient > 0) | (params >= upper) & (gradient < 0)
    return (~held).to(params.dtype)


def _without_fixed(problem: Problem, jacobian: Tensor) -> Tensor:
    held = problem.held()
    return jacobian if held is None else torch.where(held.T[..., None], 0.0, jacobian)


def _gains(norms: Tensor, unit: Tensor) -> Tensor:
    return (norms / unit.unsqueeze(1)).clamp(max=torch.finfo(norms.dtype).max)


def _rounding(params: Tensor, gains: Tensor, length: Tensor) -> Tensor:
    return (gains * params.abs()).sum(1).add_(length).detach().mul_(epsilon(length))


def _by_qr(problem: Problem, model: Model, params: Tensor) -> Linearisation:
    unit, cost, jacobian, residuals = model.linearise(params)
    columns = torch.cat([_without_fixed(problem, jacobian), residuals[None]])
    # The squares of a small column would vanish, and its parameter would never move.
    peaks = safe.power_of_two(columns.detach().abs().amax(2, keepdim=True))
    columns = columns / peaks
    norms = torch.linalg.vector_norm(columns, dim=2, keepdim=True)
    columns, norms = columns / torch.where(norms > 0, norms, 1.0), norms * peaks
    free = torch.ones_like(params.detach())
    if problem.lower is not None:
        free = _free(problem, params, (columns[:-1].detach() * columns[-1].detach()).sum(2).T)
        columns = columns * torch.nn.functional.pad(free, (0, 1), value=1).T[..., None]
    triangle = triangular.triangulate(columns)
    triangle = torch.cat([triangle[:-1], triangle[-1:] * norms[-1].T]).permute(2, 0, 1)
    length, norms = norms[-1, :, 0], norms[:-1, :, 0].T
    gains = _gains(norms, unit)
    rounding = _rounding(params, gains, length)
    return Linearisation(unit, cost, length, rounding, norms, gains, free, Triangle(triangle))


def _by_normal_equations(problem: Problem, model: Model, params: Tensor) -> Linearisation:
    """Its solution is NaN unless the columns are independent, and their squares well in range."""
    unit = cost = None
    if model.loss == "linear":
        jacobian, residuals = model.derivatives(params)
    else:
        unit, cost, jacobian, residuals = model.linearise(params)
    rows = _without_fixed(problem, jacobian).transpose(0, 1)
    gram, slope = torch.bmm(rows, rows.mT), torch.bmm(rows, residuals.unsqueeze(2)).squeeze(2)
    norms, length = gram.diagonal(0, 1, 2).sqrt(), torch.linalg.vector_norm(residuals, dim=1)
    divisors = torch.threshold(norms, torch.finfo(norms.dtype).tiny ** 0.25, 0)
    free = _free(problem, params, slope)
    if problem.lower is not None:
        divisors = divisors.masked_fill(free == 0, torch.inf)
    gram = gram.div_(divisors.unsqueeze(1)).div_(divisors.unsqueeze(2))
    if problem.lower is not None:
        gram += torch.diag_embed(1 - free)
    gains = norms if unit is None else _gains(norms, unit)
    if unit is None or cost is None:
        unit, cost = torch.ones_like(length), (length * length).mul_(0.5)
    system = Normal.of(gram, slope / divisors, length)
    return Linearisation(
        unit, cost, length, _rounding(params, gains, length), norms, gains, free, system
    )


def _column_norms(problem: Problem, jacobian: BlockMatrix) -> Tensor:
    """Without the guard against overflow and underflow, where a look shows that none is needed."""
    if problem.alone:
        energies, held = jacobian.column_energies(), problem.held()
        in_range = (energies > torch.finfo(energies.dtype).tiny ** 0.5) & energies.isfinite()
        if (in_range if held is None else in_range | held).all():
            return energies.sqrt()
    return jacobian.column_norms()


def _of_terms(problem: Problem, model: TermsModel, params: Tensor, solved: bool) -> Linearisation:
    unit, cost, jacobian, residuals = model.linearise(params, problem.held())
    norms, solver = _column_norms(problem, jacobian), model.solver
    slope = jacobian.to(solver.dtype).adjoint(r.to(solver.dtype) for r in residuals).to(params)
    free, gains = _free(problem, params, slope), _gains(norms, unit)
    factors = free * (norms > 0) / torch.where(norms > 0, norms, 1.0)
    slope, absent = slope * factors, (factors == 0).to(solver.dtype)
    system = Sparse(jacobian.scaled(factors).to(solver.dtype), absent, slope, -slope, solver)
    if solver.exact and solved:
        system = system._replace(newton=system.solution(0.0))
    length = safe.sqrt(safe.energy(torch.cat([part.flatten(1) for part in residuals], 1)))[:, 0]
    # Each residual reads a few parameters, so their roundings add up as independent errors do.
    # The start's share lets a fit end whose exact answer is zero.
    sizes = gains * torch.add(params.abs(), problem.start.abs(), alpha=epsilon(unit))
    rounding = epsilon(unit) * (2 * sizes.norm(dim=1) + length).detach()
    return Linearisation(unit, cost, length, rounding, norms, gains, free, system)
