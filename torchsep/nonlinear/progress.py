"""From a step to the next state: momentum, and the record of what the steps have gained."""

import torch
from torch import Tensor

from torchsep.core.batch import choose
from torchsep.nonlinear.problem import Momentum, Problem, State, Trial


def first_state(problem: Problem) -> State:
    linear = problem.linearise(problem.start)
    one, zero = torch.ones_like(linear.unit), torch.zeros_like(linear.unit)
    momentum = Momentum(problem.start, zero)
    return State(problem.start, linear, linear.norms, momentum, one, one / zero, zero)


def carried_on(problem: Problem, state: State, target: Tensor) -> tuple[State, Tensor]:
    """Nesterov's extrapolation of a classical step to `target`, under a robust loss.

    The square that stands for such a loss is far too curved, so plain steps stay too short. The
    momentum starts again where it raises the cost, or where it and the step undo each other.
    """
    if not (problem.classical and problem.robust):
        return state, target
    (last, age), linear = state.momentum, state.linear
    further = problem.feasible(target + (age / (age + 3))[:, None] * (target - last))
    with torch.no_grad():
        rise = problem.cost(further, linear.unit) - problem.cost(target, linear.unit)
        push, step = linear.scaled(state.params - last), linear.scaled(target - state.params)
        onwards = (((push + step) * step).sum(1) > 0) & (((push + step) * push).sum(1) >= 0)
        helps = onwards & (rise <= linear.cost_rounding())
    momentum = Momentum(target, (age + 1) * helps)
    return state._replace(momentum=momentum), choose(helps, further, target)


def advanced(
    problem: Problem, state: State, trial: Trial, taken: Tensor, control: Tensor, predicted: Tensor
) -> State:
    """The state in which the items that have `taken` the trial stand there."""
    params, linear = choose(taken, (trial.params, trial.linear), (state.params, state.linear))
    scales = torch.maximum(state.scales, linear.norms)
    after = state._replace(params=params, linear=linear, scales=scales, control=control)
    return (
        _with_record(problem, state, after, trial, taken, predicted) if problem.classical else after
    )


@torch.no_grad()
def _with_record(
    problem: Problem, before: State, after: State, trial: Trial, taken: Tensor, predicted: Tensor
) -> State:
    """Count the steps that were too small for the cost to judge, and that gained nothing."""
    new = after.linear
    slope, rounding = new.system.reducible() * new.unit, before.linear.cost_rounding()
    gained = (slope < 0.999 * before.least_slope) | taken & (trial.fall > 2 * rounding)
    # On the way off a plateau the cost shows nothing yet, but the Jacobian grows.
    gained |= (new.norms > 2 * before.scales).any(1)
    # While momentum gathers, the gain is yet to come.
    unseen = (predicted <= rounding) & after.momentum.age.logical_not()
    idle = (before.idle + unseen).masked_fill(gained, 0)
    if not problem.by_differences:
        idle = idle.masked_fill(trial.broken, torch.inf)
    return after._replace(least_slope=torch.minimum(slope, before.least_slope), idle=idle)
