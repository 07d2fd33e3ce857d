"""Newton's method."""

from typing import Self

import torch
from torch import Tensor

from torchsep.core.tensors import epsilon
from torchsep.linalg import factor
from torchsep.nonlinear.gauss_newton import gauss_newton_step
from torchsep.nonlinear.line_search import LineSearchSolver
from torchsep.nonlinear.problem import Problem, State


class Newton(LineSearchSolver):
    """Nonlinear least squares with the exact Hessian, and a backtracking line search per item.

        H <- J^T J + sum_i r_i * hessian(r_i)
        p <- p - step * inv(H) J^T r

    Where `H` is not positive definite, the step is Gauss-Newton's. Unlike that method, it
    converges quadratically even if the residuals stay large. `residual` is always differentiated
    twice by `torch.func`, also when a `jacobian` is given.

    Shapes: `start (..., p)`, result `(..., p)`. Learnable per layer: the `step`.

    Source: Nocedal and Wright, "Numerical Optimization", chapter 3. The options are those of
    `LevenbergMarquardt`.
    """

    def unroll(
        self,
        layers: int,
        *,
        checkpoint: bool = False,
        share_prior: bool = True,
        adaptive: bool = False,
    ) -> Self:
        if checkpoint:
            raise ValueError(
                "checkpoint=True cannot recompute Newton's Hessian: torch.func forbids it"
            )
        return super().unroll(layers, adaptive=adaptive)

    def _direction(self, problem: Problem, state: State) -> Tensor:
        if problem.by_differences:
            return gauss_newton_step(state)
        linear, eye = state.linear, factor.identity(state.params)
        scales = linear.unscaled(torch.ones_like(linear.free))
        hessian = problem.hessian(state.params, linear.unit, scales) + eye * (scales == 0)[:, None]
        definite = factor.try_cholesky(hessian.detach() - 8 * len(eye) * epsilon(eye) * eye)[1]
        definite = definite & hessian.detach().sum((1, 2)).isfinite()
        step = factor.solve_positive(
            torch.where(definite[:, None, None], hessian, eye), -linear.system.gradient()
        )[0]
        return torch.where(definite[:, None], linear.unscaled(step), gauss_newton_step(state))

    def _item_bytes(self, problem: Problem) -> int:
        return 3 * super()._item_bytes(problem)
