"""Levenberg-Marquardt's damping of terms, whose costs have long, bent valleys."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.batch import choose
from torchsep.core.tensors import epsilon
from torchsep.nonlinear.problem import Damped, Problem, State, Trial

# In the fixed way, `D` over the column norms.
_FIXED_METRIC = 0.01


def damped(problem: Problem, state: State, damping: Tensor, shift: float) -> Damped:
    """`D` follows the column norms: a pose's size says nothing, as its origin is arbitrary.

    The classical way starts with no more damping than the `shift` of its factorisation.
    """
    linear, floor = state.linear, shift**0.5 if problem.classical else _FIXED_METRIC
    # After a refusal it is the largest norm so far, which restrains a parameter on a plateau.
    shrunk = safe.divide(state.scales, linear.norms, 1.0).clamp(max=1 / epsilon(damping))
    metric = torch.where(state.control[:, None] > 1, shrunk.detach(), 1.0)
    step = linear.step(floor * damping.sqrt().unsqueeze(1) * metric)
    if not problem.classical:
        return Damped(step, 0.0, 0.0)
    with torch.no_grad():
        move = linear.scaled(step)
        felt = safe.divide(linear.system.curvature(move), safe.energy(metric * move)[:, 0])
    return Damped(step, 0.0, felt.nan_to_num(0) / (4 * shift))


def with_second_step(problem: Problem, state: State, params: Tensor) -> Trial:
    """Follow an undamped step that goes uphill by another: the watchdog technique.

    A step that turns a long path leaves its valley, and damped steps would creep along it.
    """
    undamped = state.control <= 1
    first = problem.tried(state, params, undamped)
    uphill = undamped & (first.fall < 0) & first.fall.isfinite() & first.linear.is_finite()
    if not uphill.any():
        return first
    further = problem.feasible(first.params + first.linear.step())
    return problem.tried(state, choose(uphill, further, params))
