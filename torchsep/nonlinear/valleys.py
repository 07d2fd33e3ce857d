"""Two aids to classical Levenberg-Marquardt on terms, whose costs have long, bent valleys."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.tensors import epsilon
from torchsep.nonlinear.state import Momentum, Point, Proposal, State

# A step was far too short if it gained this many times what was predicted.
_TIMID = 1.5
_LEAST_CONTROL = 1e-12


def equipped(state: State) -> State:
    momentum = Momentum(state.params, torch.zeros_like(state.control))
    return state._replace(best=Point(state.params, state.linear), momentum=momentum)


def carried_on(state: State, target: Tensor) -> Tensor:
    """Nesterov's extrapolation. Under a robust loss, plain steps stay too short for ever."""
    assert state.momentum is not None
    age = state.momentum.age[:, None]
    return target + age / (age + 3) * (target - state.momentum.target)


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
    assert state.best is not None
    assert state.momentum is not None
    linear, control, carried = state.linear, state.control, state.momentum.age > 0
    uphill = ~(proposal.taken | proposal.unseen | state.provisional | carried)
    uphill &= cost.isfinite() & (control <= 1)
    recovered = cost < state.best.linear.cost_in(linear)
    taken = torch.where(state.provisional, recovered, proposal.taken | uphill)

    # After a refusal, the damping jumps to the least that would have shortened the step.
    move = linear.scaled(target - state.params)
    felt = safe.divide(linear.system.curvature(move), safe.energy(damping * move)[:, 0]) / 4
    raised = control * felt.nan_to_num(0).clamp(2, epsilon(control) ** -2)
    after = torch.where(taken, proposal.control, torch.maximum(proposal.control, raised))
    # Where momentum has overshot, it starts again, and the damping is not to blame.
    timid = taken & ~state.provisional & (linear.cost - cost > _TIMID * predicted)
    control = torch.where(uphill | carried & ~timid, control, after).clamp(min=_LEAST_CONTROL)
    momentum = Momentum(target, (state.momentum.age + 1) * timid)
    return proposal._replace(taken=taken, control=control, provisional=uphill, momentum=momentum)
