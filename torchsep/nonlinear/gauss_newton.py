"""Gauss-Newton."""

import torch
from torch import Tensor

from torchsep.core.tensors import epsilon
from torchsep.nonlinear.line_search import LineSearchSolver
from torchsep.nonlinear.problem import Problem, State


class GaussNewton(LineSearchSolver):
    """Nonlinear least squares by Gauss-Newton steps, with a backtracking line search per item.

        p <- p - step * pinv(J) r

    It is quick from a good start; `LevenbergMarquardt` is safer from a poor one.

    Shapes: `start (..., p)`, result `(..., p)`. Learnable per layer: the `step`.

    Source: Nocedal and Wright, "Numerical Optimization", chapter 10. The options are those of
    `LevenbergMarquardt`.
    """

    def _direction(self, problem: Problem, state: State) -> Tensor:
        return gauss_newton_step(state)


def gauss_newton_step(state: State) -> Tensor:
    # A trace of damping picks the shortest step where the Jacobian is singular, and more of it
    # turns a step that keeps failing towards the gradient.
    trace = epsilon(state.control) ** 0.6 / state.control.clamp(min=1e-8) ** 2
    return state.linear.step(trace.clamp(max=1)[:, None] * torch.ones_like(state.linear.free))
