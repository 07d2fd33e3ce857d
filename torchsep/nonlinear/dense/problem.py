"""A fit of one residual function, and its linearisation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor
from torchsep.linalg.conjugate_gradient import Product, conjugate_gradient
from torchsep.nonlinear.dense.damping import damped
from torchsep.nonlinear.dense.differences import derivatives
from torchsep.nonlinear.dense.errors import DenseErrors
from torchsep.nonlinear.dense.jacobians import directional
from torchsep.nonlinear.dense.model import Model
from torchsep.nonlinear.dense.systems import Normal, Triangle, invertible
from torchsep.nonlinear.linearisation import Linearisation, System, gains_of
from torchsep.nonlinear.losses import robust
from torchsep.nonlinear.problem import Damped, Problem, State


@dataclass(frozen=True)
class DenseProblem(Problem):
    """With `normal`, it uses the normal equations, and an item that they do not serve diverges."""

    normal: bool

    @property
    def model(self) -> Model:
        return self.kinds[0].model

    def safer(self) -> Self | None:
        return replace(self, normal=False) if self.normal else super().safer()

    def largest(self, measure: Callable[[Model, Tensor], Tensor], params: Tensor) -> Tensor:
        return measure(self.model, params)

    def cost(self, params: Tensor, unit: Tensor) -> Tensor:
        return self._robust(self.model.residuals(params) / unit[:, None], unit)[0]

    def gradient(self, params: Tensor) -> tuple[Tensor, Tensor]:
        unit, _, jacobian, residuals = self._reweighted(params)
        return unit, (jacobian * residuals).sum(2).T

    def hessian(self, params: Tensor, unit: Tensor, scales: Tensor) -> Tensor:
        gradient_at = torch.func.grad(lambda point: self.cost(point, unit).sum())
        columns = directional(gradient_at, params, factor.identity(params)[:, None] * scales)[0]
        hessian = (columns * scales).permute(1, 2, 0)
        return 0.5 * (hessian + hessian.mT)

    def linearise(self, params: Tensor, final: bool = False) -> Linearisation:
        unit, cost, jacobian, residuals = self._reweighted(params)
        if (held := self.held()) is not None:
            jacobian = torch.where(held.T[..., None], 0.0, jacobian)
        reduce = self._by_normal_equations if self.normal and not final else self._by_qr
        system, norms, free = reduce(params, jacobian.transpose(0, 1), residuals, final)
        length, gains = torch.linalg.vector_norm(residuals, dim=1), gains_of(norms, unit)
        rounding = epsilon(length) * ((gains * params.abs()).sum(1) + length).detach()
        return Linearisation(unit, cost, length, rounding, norms, gains, free, system)

    def damped(self, state: State, damping: Tensor) -> Damped:
        return damped(self, state, damping)

    def solve_hessian(self, linear: Linearisation, hessian: Product, rhs: Tensor) -> Tensor:
        (root,) = linear.system.for_errors(torch.ones_like(linear.norms))
        # Where the minimum is not unique, a trace of curvature bounds the answer.
        trace, root = 8 * epsilon(root) * (factor.diagonal(root) == 0), invertible(root)
        return conjugate_gradient(
            lambda direction: hessian(direction) + trace * direction,
            rhs,
            4 * rhs.shape[1] + 20,
            precondition=lambda left: torch.cholesky_solve(left[..., None], root, True)[..., 0],
            stop_early=True,
        )

    def errors(self, parts: tuple[Tensor, ...]) -> DenseErrors:
        return DenseErrors(*parts)

    def _reweighted(self, params: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A `unit`, the cost in it, and a Jacobian and residuals that give the cost's gradient.

        The residuals `(batch, n)` are divided by the unit, and the Jacobian `(p, batch, n)` is not.
        """
        jacobian, values = derivatives(self.model, params)
        unit = safe.power_of_two(values.detach().abs().amax(1))
        values = values / unit.unsqueeze(1)
        cost, shares = self._robust(values, unit)
        if shares is None:
            return unit, cost, jacobian, values
        return unit, cost, jacobian * shares, values * shares

    def _robust(self, values: Tensor, unit: Tensor) -> tuple[Tensor, Tensor | None]:
        # A complex residual, or a block of correlated ones, is an outlier as a whole.
        model = self.model
        blocks = 1 if model.weights is None else model.weights.root.shape[1]
        groups = model.size if blocks == 1 else blocks
        return robust(values, unit, model.loss, model.loss_scale, groups)

    def _by_qr(
        self, params: Tensor, columns: Tensor, residuals: Tensor, final: bool
    ) -> tuple[System, Tensor, Tensor]:
        """The system of `columns (batch, p, n)`, their norms, and which are free."""
        # The squares of a small column would vanish, and its parameter would never move.
        peaks = safe.power_of_two(columns.detach().abs().amax(2, keepdim=True))
        columns = columns / peaks
        norms = torch.linalg.vector_norm(columns, dim=2, keepdim=True)
        free = self.free(params, (columns.detach() @ residuals.detach()[..., None])[..., 0], final)
        columns = columns * (free[..., None] / torch.where(norms > 0, norms, 1.0))
        return Triangle.of(columns.mT, residuals), (norms * peaks)[..., 0], free

    def _by_normal_equations(
        self, params: Tensor, columns: Tensor, residuals: Tensor, final: bool
    ) -> tuple[System, Tensor, Tensor]:
        """The norms are Inf unless the columns are independent, and their squares well in range."""
        gram, slope = columns.bmm(columns.mT), columns.bmm(residuals.unsqueeze(2)).squeeze(2)
        norms, free = safe.sqrt(gram.diagonal(0, 1, 2)), self.free(params, slope, final)
        factors = free / torch.threshold(norms, torch.finfo(norms.dtype).tiny ** 0.25, torch.inf)
        gram = gram * factors.unsqueeze(1) * factors.unsqueeze(2)
        if self.lower is not None:
            gram = gram + torch.diag_embed(1 - free)
        system, sound = Normal.of(gram, slope * factors)
        return system, torch.where(sound.unsqueeze(1), norms, torch.inf), free
