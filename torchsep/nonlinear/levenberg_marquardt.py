"""Levenberg-Marquardt."""

import torch
from torch import Tensor

from torchsep.core import checks, safe
from torchsep.core.schedule import Bounded, Knob, Layer, Positive
from torchsep.core.tensors import epsilon
from torchsep.nonlinear.base import LeastSquaresSolver
from torchsep.nonlinear.linearisation import linearise
from torchsep.nonlinear.losses import Loss
from torchsep.nonlinear.problem import Problem
from torchsep.nonlinear.state import Proposal, State
from torchsep.nonlinear.terms import valleys
from torchsep.nonlinear.terms.model import TermsModel

# Shares of the predicted fall in cost: to take a step, to take one that more than doubles a
# parameter, to keep the damping, and to lower it.
_ENOUGH, _ENOUGH_IF_LONG, _FAIR, _GOOD = 1e-4, 0.9, 0.25, 0.75
# A parameter's size stays above this share of its start, so that it can pass through zero.
_SIZE_FLOOR = 0.01
# How far `D` may lie from the column norm, for a parameter that is far from or near to zero.
_METRIC_RANGE = (1e-3, 1e4)
# Refusals have raised the damping suspiciously once it is this many times the first.
_SUSPECT = 8.0
# A parameter that is damped by this many times its column's norm barely moves.
_STANDSTILL = 3.0
# For terms in the fixed way, `D` over the column norms.
_FIXED_TERMS_METRIC = 0.01


class LevenbergMarquardt(LeastSquaresSolver):
    """Nonlinear least squares by damped Gauss-Newton steps, with a damping per item.

        d <- argmin |J d + r|^2 + damping * |D d|^2,    D = diag(|r| / |p|)
        p <- p + step * d

    `D` makes `damping` a dimensionless limit on relative change, which keeps a parameter of little
    influence from running away. The damping is multiplied by `down` after a step that went as
    predicted, and by `up` after a poor or refused one.

    For `Terms`, `D` is a small share of the Jacobian's column norms, so the first steps are nearly
    undamped. One of those may go uphill, and is undone unless the next step makes up for it.

    Shapes: `start (..., p)`, result `(..., p)`.

    Learnable per layer: the `step`, the `damping`, and its `up` and `down` factors.

    Source: Nocedal and Wright, "Numerical Optimization", chapter 10.

    Args:
        damping: The first damping.
        up: A factor above 1.
        down: A factor below 1.
        loss: "linear", or a robust loss as SciPy defines it: "huber", "soft_l1" or "cauchy". A
            complex residual, or a block of a block-diagonal weight, is an outlier as a whole.
        loss_scale: The weighted residual at which a robust loss departs from the square.
        implicit: Differentiate at the solution instead of through the steps.
        max_iter: The most steps, refused ones included.
        tol: Stop when an undamped step would change no parameter by more than this share of its
            size plus its standard error.
    """

    def __init__(
        self,
        *,
        damping: float = 0.25,
        up: float = 4.0,
        down: float = 0.2,
        loss: Loss = "linear",
        loss_scale: float = 1.0,
        implicit: bool = False,
        max_iter: int = 2000,
        tol: float | None = None,
    ) -> None:
        super().__init__(loss, loss_scale, implicit, max_iter, tol)
        self.damping = checks.number("damping", damping, above=0)
        self.up = checks.number("up", up, above=1)
        self.down = checks.number("down", down, above=0, below=1)

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {
            "step": Positive(1.0),
            "damping": Positive(self.damping),
            "up": Positive(self.up),
            "down": Bounded(self.down),
        }

    def _start(self, problem: Problem) -> State:
        state = super()._start(problem)
        return valleys.equipped(state) if problem.model.sparse and not self._fixed else state

    def _propose(self, problem: Problem, state: State, layer: Layer) -> Proposal:
        linear, model = state.linear, problem.model
        strength = (layer.like("damping", state.control) * state.control).sqrt().unsqueeze(1)
        if isinstance(model, TermsModel):
            floor = _FIXED_TERMS_METRIC if self._fixed else model.solver.shift**0.5
            damping, metric = floor * strength * _column_metric(state), None
            step = linear.step(damping)
        else:
            step, metric = _relative_step(problem, state, strength, self._fixed)
        trial = target = problem.feasible(
            state.params + (layer["step"] * step if self._fixed else step)
        )
        if state.trail is not None:
            trial = problem.feasible(valleys.carried_on(state.trail, target))

        # Without gradients, a refused point may be differentiated too, which saves a pass.
        there = None if torch.is_grad_enabled() else linearise(problem, trial)
        with torch.no_grad():
            move, rounding = linear.scaled(target - state.params), linear.cost_rounding()
            predicted = linear.predicted_fall(move).clamp_(min=0)
            cost = model.cost(trial, linear.unit) if there is None else there.cost_in(linear)
            fall = linear.cost - cost + rounding
            taken = good = fair = fall >= _ENOUGH_IF_LONG * predicted
            if not problem.assures(taken):
                enough = fall >= _ENOUGH * predicted
                if metric is not None:
                    enough &= ~((metric * move.abs()).amax(1) > linear.length)
                taken = taken | enough
                good, fair = fall >= _GOOD * predicted, taken & (fall >= _FAIR * predicted)
        down, up = (layer.like(name, state.control) for name in ("down", "up"))
        control = problem.choose(good, down * state.control, state.control)
        if not problem.assures(fair):
            control = problem.choose(fair, control, up * state.control)
        control = control.clamp(epsilon(control) ** 2, epsilon(control) ** -2)
        proposal = Proposal(trial, taken, control, predicted <= rounding, there)
        if state.trail is None:
            return proposal
        return valleys.watched(state, proposal, target, cost, predicted, damping)

    def _after_failure(self, control: Tensor) -> Tensor:
        return self.up * control


def _relative_step(
    problem: Problem, state: State, strength: Tensor, fixed: bool
) -> tuple[Tensor, Tensor]:
    """The step that damps each parameter's relative change, and `D` over the column norms."""
    linear, start = state.linear, problem.start.abs()
    sizes = torch.add(state.params.abs(), start, alpha=_SIZE_FLOOR)
    reach = linear.scaled(sizes)
    metric = safe.divide(linear.length.unsqueeze(1), reach, 1.0).clamp(*_METRIC_RANGE)
    # A start of zero says nothing of a parameter's size.
    metric = torch.where(start.logical_not(), metric.clamp(max=1), metric)
    if fixed or problem.rules_out(state.control > 1.0):
        return linear.step(strength * metric), metric
    return _step_after_refusals(state, strength * metric, sizes, reach * _METRIC_RANGE[1]), metric


def _column_metric(state: State) -> Tensor:
    """`D` over the column norms, for terms: a pose's size says nothing, as its origin is arbitrary.

    After a refusal, `D` is the largest norm so far, which restrains a parameter on a plateau.
    """
    shrunk = safe.divide(state.scales, state.linear.norms, 1.0).clamp(max=1 / epsilon(state.scales))
    return torch.where(state.control[:, None] > 1, shrunk.detach(), 1.0)


def _step_after_refusals(state: State, damping: Tensor, sizes: Tensor, reach: Tensor) -> Tensor:
    """The damped step. Refused steps show that a parameter's size misleads, in one of two ways."""
    linear, control = state.linear, state.control[:, None]
    # A parameter far from its origin, such as a peak's centre, is hardly damped at all. It would
    # drive the damping up until the others stand still, so its column's norm takes over.
    standstill = (damping.amax(1, keepdim=True) / _STANDSTILL - 1).clamp(0, 1)
    step = linear.step(torch.maximum(damping, standstill * (control > _SUSPECT)))
    # On a plateau no damping in range restrains a parameter, so its step is cut instead.
    flat = (reach < linear.length[:, None]) & (control > 1) & (sizes > 0)
    limit = sizes / control.sqrt()
    return torch.where(flat, step.clamp(-limit, limit), step)
