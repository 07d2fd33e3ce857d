"""Levenberg-Marquardt's damping of a dense fit, which limits each parameter's relative change."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.nonlinear.problem import Damped, Problem, State

# A parameter's size stays above this share of its start, so that it can pass through zero.
_SIZE_FLOOR = 0.01
# How far `D` may lie from the column norm, for a parameter that is far from or near to zero.
_METRIC_RANGE = (1e-3, 1e4)
# Refusals have raised the damping suspiciously once it is this many times the first.
_SUSPECT = 8.0
# A parameter that is damped by this many times its column's norm barely moves.
_STANDSTILL = 3.0


def damped(problem: Problem, state: State, damping: Tensor) -> Damped:
    """With `D = diag(|r| / |p|)`; `metric` is that over the column norms."""
    linear, start = state.linear, problem.start.abs()
    sizes = torch.add(state.params.abs(), start, alpha=_SIZE_FLOOR)
    length, reach = linear.length.unsqueeze(1), linear.scaled(sizes)
    metric = safe.divide(length, reach, 1.0).clamp(*_METRIC_RANGE)
    # A start of zero says nothing of a parameter's size.
    metric = torch.where(start.logical_not(), metric.clamp(max=1), metric)
    diagonal = damping.sqrt().unsqueeze(1) * metric
    if problem.classical:
        step = _warily(state, diagonal, sizes, flat=reach * _METRIC_RANGE[1] < length)
    else:
        step = linear.step(diagonal)
    return Damped(step, linear.scaled(metric), 0.0)


def _warily(state: State, diagonal: Tensor, sizes: Tensor, flat: Tensor) -> Tensor:
    """The damped step. Refused steps show that a parameter's size misleads, in one of two ways."""
    linear, control = state.linear, state.control.unsqueeze(1)
    # A parameter far from its origin, such as a peak's centre, is hardly damped at all. It would
    # drive the damping up until the others stand still, so its column's norm takes over.
    standstill = (diagonal.amax(1, keepdim=True) / _STANDSTILL - 1).clamp(0, 1)
    step = linear.step(torch.maximum(diagonal, standstill * (control > _SUSPECT)))
    # On a plateau no damping in range restrains a parameter, so its step is cut instead.
    limit = (sizes * control.rsqrt()).where(flat & (control > 1) & sizes.bool(), torch.inf)
    return step.clamp(-limit, limit)
