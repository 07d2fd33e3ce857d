"""Whether a least-squares fit stands at a minimum, and the gradient of that minimum."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.tensors import epsilon
from torchsep.linalg.sparse.solvers import Sparse
from torchsep.linalg.stationary import with_minimum_gradient
from torchsep.nonlinear.dense.differences import steepest_slopes
from torchsep.nonlinear.linearisation import Linearisation
from torchsep.nonlinear.problem import Problem


def relative_step(problem: Problem, linear: Linearisation, params: Tensor) -> Tensor:
    """The largest move of an undamped step, over its parameter's size plus its standard error.

    That step is the judge, so that neither damping nor a refusal can pass for success.
    """
    noise = linear.length.unsqueeze(1) * problem.model.size**-0.5
    sizes = linear.scaled(params.abs()).add_(noise)
    return safe.divide(linear.system.solve().abs(), sizes).amax(1)


def is_stationary(
    problem: Problem, linear: Linearisation, params: Tensor, scales: Tensor
) -> Tensor:
    """As far as rounding can show. `scales` are the largest norms that the columns have had."""
    slopes = linear.system.gradient().abs() * (linear.norms / scales).nan_to_num(0)
    slope = safe.divide(slopes.amax(1), linear.length)
    return torch.minimum(relative_step(problem, linear, params), slope) <= 4 * epsilon(slope) ** (
        1 / 3
    )


def is_blind(problem: Problem, linear: Linearisation, params: Tensor, unseen: Tensor) -> Tensor:
    """A zero column of the Jacobian satisfies every test, so differences must bear it out."""
    model, held = problem.model, problem.held()
    movable = torch.ones_like(unseen) if held is None else ~held
    unseen = unseen & movable & (linear.length > 0)[:, None]
    if not unseen.any():
        return unseen[:, 0]
    moves = model.largest(steepest_slopes, params) * torch.where(params == 0, 1.0, params.abs())
    matters = moves > epsilon(moves) ** 0.25 * linear.unit[:, None]
    return unseen.any(1) & (unseen == movable).all(1) | (unseen & matters).any(1)


def with_gradient(problem: Problem, linear: Linearisation, minimum: Tensor) -> Tensor:
    """`minimum`, with its gradient by the implicit function theorem."""
    model, minimum = problem.model, minimum.detach()
    # The linearisation's unit is meaningless where the fit is exact.
    unit = safe.power_of_two(linear.unit * linear.length + (linear.norms * minimum.abs()).sum(1))
    scale = linear._replace(gains=linear.norms / unit[:, None]).unscaled(linear.free)

    def pinned(params: Tensor) -> Tensor:
        if problem.lower is None or problem.upper is None:
            return params
        bound = torch.where(minimum <= problem.lower, problem.lower, problem.upper)
        return torch.where(linear.free > 0, params, bound)

    def gradient_at(params: Tensor) -> Tensor:
        if not model.by_differences:
            return torch.func.grad(lambda p: model.cost(pinned(p), unit).sum())(params)
        its_unit, slope = model.gradient(pinned(params))
        return slope * (its_unit / unit / unit)[:, None]

    solve = linear.system.solve_nearby if isinstance(linear.system, Sparse) else None
    return pinned(with_minimum_gradient(minimum, gradient_at, scale, solve))
