"""Whether a least-squares fit stands at a minimum, and the gradient of that minimum."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.implicit import with_implicit_gradient
from torchsep.core.tensors import epsilon
from torchsep.nonlinear.dense.differences import steepest_slopes
from torchsep.nonlinear.dense.jacobians import without_shortcut
from torchsep.nonlinear.linearisation import Linearisation
from torchsep.nonlinear.problem import Problem, State


def relative_step(problem: Problem, linear: Linearisation, params: Tensor) -> Tensor:
    """The largest move of an undamped step, over its parameter's size plus its standard error.

    That step is the judge, so that neither damping nor a refusal can pass for success.
    """
    residuals = sum(kind.terms * kind.model.size for kind in problem.kinds)
    noise = linear.length.unsqueeze(1) * residuals**-0.5
    sizes = linear.scaled(params.abs()).add_(noise)
    return safe.divide(linear.system.solve().abs(), sizes).amax(1)


def is_stationary(problem: Problem, state: State) -> Tensor:
    """As far as rounding can show."""
    linear = state.linear
    slopes = linear.system.gradient().abs() * (linear.norms / state.scales).nan_to_num(0)
    slope = safe.divide(slopes.amax(1), linear.length)
    error = torch.minimum(relative_step(problem, linear, state.params), slope)
    return error <= 4 * epsilon(slope) ** (1 / 3)


def is_blind(problem: Problem, state: State, converged: Tensor) -> Tensor:
    """A zero column of the Jacobian satisfies every test, so differences must bear it out."""
    params, linear, held = state.params, state.linear, problem.held()
    movable = torch.ones_like(params, dtype=torch.bool) if held is None else ~held
    unseen = (state.scales == 0) & movable & (converged & (linear.length > 0))[:, None]
    if not unseen.any():
        return unseen[:, 0]
    moves = problem.largest(steepest_slopes, params) * torch.where(params == 0, 1.0, params.abs())
    matters = moves > epsilon(moves) ** 0.25 * linear.unit[:, None]
    return unseen.any(1) & (unseen == movable).all(1) | (unseen & matters).any(1)


def with_gradient(problem: Problem, linear: Linearisation, minimum: Tensor) -> Tensor:
    """`minimum`, with its gradient by the implicit function theorem."""
    problem, minimum = problem.changed(without_shortcut), minimum.detach()
    # The linearisation's unit is meaningless where the fit is exact.
    unit = safe.power_of_two(linear.unit * linear.length + (linear.norms * minimum.abs()).sum(1))
    scale = linear._replace(gains=linear.norms / unit[:, None]).unscaled(linear.free)

    def pinned(params: Tensor) -> Tensor:
        if problem.lower is None or problem.upper is None:
            return params
        bound = torch.where(minimum <= problem.lower, problem.lower, problem.upper)
        return torch.where(linear.free > 0, params, bound)

    def gradient_at(params: Tensor) -> Tensor:
        if not problem.by_differences:
            return torch.func.grad(lambda p: problem.cost(pinned(p), unit).sum())(params)
        its_unit, slope = problem.gradient(pinned(params))
        return slope * (its_unit / unit / unit)[:, None]

    def solve(rhs: Tensor) -> Tensor:
        curvature = torch.func.vjp(gradient_at, minimum)[1]
        return scale * problem.solve_hessian(
            linear, lambda direction: scale * curvature(scale * direction)[0], scale * rhs
        )

    return pinned(with_implicit_gradient(minimum, gradient_at(minimum), solve))
