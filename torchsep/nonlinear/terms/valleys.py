"""Two aids to classical Levenberg-Marquardt on terms, whose costs have long, bent valleys."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.tensors import epsilon
from torchsep.nonlinear.state import Point, Proposal, State, Trail

# A step was far too short if it gained this many times what was predicted.
_TIMID = 1.5
_LEAST_CONTROL = 1e-12


def equipped(state: State) -> State:
    zero = torch.zeros_like(state.control)
    trail = Trail(Point(state.params, state.linear), zero.bool(), state.params, zero)
    return state._replace(trail=trail)


def carried_on(trail: Trail, target: Tensor) -> Tensor:
    """Nesterov's extrapolation. Under a robust loss, plain steps stay too short for ever."""
    age = trail.age[:, None]
    return target + age / (age + 3) * (target - trail.target)


@torch.no_grad()
def watched(
    state: State,
    proposal: Proposal,
    target: Tensor,
    cost: Tensor,
    predicted: Tensor,
    damping: Tensor,
) -> Proposal:
    """Let an undamped step go uphill if the next one makes up for it: the watchdog technique.

    A step that turns a long path leaves its valley, and damped steps would creep along it. `cost`
    is that of the proposal, and `predicted` the fall on the way to the `target`.
    """
    assert state.trail is not None
    best, provisional, _, age = state.trail
    linear, control, carried = state.linear, state.control, age > 0
    uphill = ~(proposal.taken | proposal.unseen | provisional | carried)
    uphill &= cost.isfinite() & (control <= 1)
    recovered = cost < best.linear.cost_in(linear)
    taken = torch.where(provisional, recovered, proposal.taken | uphill)

    # After a refusal, the damping jumps to the least that would have shortened the step.
    move = linear.scaled(target - state.params)
    curvature = -2 * (predicted + safe.inner(linear.system.gradient(), move)[:, 0])
    felt = safe.divide(curvature, safe.energy(damping * move)[:, 0]) / 4
    raised = control * felt.nan_to_num(0).clamp(2, epsilon(control) ** -2)
    after = torch.where(taken, proposal.control, torch.maximum(proposal.control, raised))
    # Where momentum has overshot, it starts again, and the damping is not to blame.
    timid = taken & ~provisional & (linear.cost - cost > _TIMID * predicted)
    control = torch.where(uphill | carried & ~timid, control, after).clamp(min=_LEAST_CONTROL)
    trail = Trail(best, uphill, target, (age + 1) * timid)
    return proposal._replace(taken=taken, control=control, trail=trail)
