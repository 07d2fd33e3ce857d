"""Gradient descent."""

from torch import Tensor

from torchsep.core import safe
from torchsep.nonlinear.line_search import LineSearchSolver
from torchsep.nonlinear.problem import Problem, State

# Stopping short of the minimum along the line breaks the zigzag of steepest descent.
_RELAXATION = 0.9


class GradientDescent(LineSearchSolver):
    """Nonlinear least squares by steepest descent, with a backtracking line search per item.

        g <- inv(D) J^T r
        p <- p - step * 0.9 |g|^2 / |J inv(D) g|^2 * inv(D) g

    `D` holds the norms of the Jacobian's columns, so the parameters' units do not matter. It needs
    many steps when parameters are correlated, and serves as a baseline and for unrolling.

    Shapes: `start (..., p)`, result `(..., p)`. Learnable per layer: the `step`.

    Source: Nocedal and Wright, "Numerical Optimization", chapter 3. The options are those of
    `LevenbergMarquardt`.
    """

    def _direction(self, problem: Problem, state: State) -> Tensor:
        linear = state.linear
        gradient = linear.system.gradient()
        size = safe.rms(gradient.detach())
        direction = linear.unscaled(gradient / size)
        curvature = linear.system.curvature(gradient / size)
        length = safe.divide(safe.energy(gradient / size), curvature[:, None])
        return -_RELAXATION * length * size * direction
