"""Levenberg-Marquardt."""

import torch
from torch import Tensor

from torchsep.core import checks, safe
from torchsep.core.schedule import Bounded, Knob, Layer, Positive
from torchsep.core.tensors import epsilon
from torchsep.nonlinear.arguments import Problem
from torchsep.nonlinear.base import LeastSquaresSolver, Loss, Proposal, State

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


class LevenbergMarquardt(LeastSquaresSolver):
    """Nonlinear least squares by damped Gauss-Newton steps, with a damping per item.

        d <- argmin |J d + r|^2 + damping * |D d|^2,    D = diag(|r| / |p|)
        p <- p + step * d

    `D` makes `damping` a dimensionless limit on relative change, which keeps a parameter of little
    influence from running away. The damping is multiplied by `down` after a step that went as
    predicted, and by `up` after a poor or refused one. Steps are solved by QR.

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

    def _propose(self, problem: Problem, state: State, layer: Layer) -> Proposal:
        linear, length = state.linear, state.linear.length[:, None]
        sizes = state.params.abs() + _SIZE_FLOOR * problem.start.abs()
        reach = linear.scaled(sizes)
        metric = safe.divide(length, reach, 1.0).clamp(*_METRIC_RANGE)
        # A start of zero says nothing of a parameter's size.
        metric = torch.where(problem.start == 0, metric.clamp(max=1), metric)
        strength = (layer.like("damping", state.control) * state.control).sqrt()[:, None]
        if self._fixed:
            step = layer["step"] * linear.step(strength * metric)
        else:
            step = _step_after_refusals(state, strength * metric, sizes, reach * _METRIC_RANGE[1])
        trial = problem.feasible(state.params + step)

        with torch.no_grad():
            move = trial - state.params
            predicted = linear.predicted_fall(move).clamp(min=0)
            fall = linear.cost - problem.model.cost(trial, linear.unit) + state.cost_rounding()
            long = (metric * linear.scaled(move.abs()) > length).any(1)
            taken = fall >= torch.where(long, _ENOUGH_IF_LONG, _ENOUGH) * predicted
        down, up = (layer.like(name, state.control) for name in ("down", "up"))
        control = torch.where(fall >= _GOOD * predicted, down * state.control, state.control)
        fair = taken & (fall >= _FAIR * predicted)
        control = torch.where(fair, control, up * state.control)
        return Proposal(trial, taken, control.clamp(epsilon(control) ** 2, epsilon(control) ** -2))

    def _after_failure(self, control: Tensor) -> Tensor:
        return self.up * control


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
