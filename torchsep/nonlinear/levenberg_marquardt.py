"""Levenberg-Marquardt."""

import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.core.schedule import Bounded, Knob, Layer, Positive
from torchsep.core.tensors import epsilon
from torchsep.nonlinear.base import LeastSquaresSolver
from torchsep.nonlinear.losses import Loss
from torchsep.nonlinear.problem import Problem, State
from torchsep.nonlinear.progress import advanced, carried_on

# Shares of the predicted fall in cost: to take a step, to take one that more than doubles a
# parameter, to keep the damping, and to lower it.
_ENOUGH, _ENOUGH_IF_LONG, _FAIR, _GOOD = 1e-4, 0.9, 0.25, 0.75


class LevenbergMarquardt(LeastSquaresSolver):
    """Nonlinear least squares by damped Gauss-Newton steps, with a damping per item.

        d <- argmin |J d + r|^2 + damping * |D d|^2,    D = diag(|r| / |p|)
        gain <- (cost(p) - cost(p + step * d)) / the fall that J predicts
        p <- p + step * d,    if gain > 0
        damping <- damping * (down if gain > 3/4, up if gain < 1/4)

    `D` makes `damping` a dimensionless limit on relative change, which keeps a parameter of little
    influence from running away. A step that more than doubles a parameter needs a gain of 0.9.

    For `Terms`, `D` is a small share of the Jacobian's column norms, so the first steps are nearly
    undamped. If one of those goes uphill, a second follows, and the two are judged together.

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

    def _step(self, problem: Problem, state: State, layer: Layer) -> State:
        linear, control = state.linear, state.control
        first, up, down = (layer.like(name, control) for name in ("damping", "up", "down"))

        damped = problem.damped(state, first * control)
        target = problem.feasible(state.params + layer["step"] * damped.step)
        state, further = carried_on(problem, state, target)
        trial = problem.tried_boldly(state, further)

        move = target - state.params
        predicted = linear.predicted_fall(move)
        long = (damped.relative * move.abs()).amax(1) > linear.length
        taken, fair, good = _judged(trial.fall, predicted, long)

        raised = up * control
        raised = torch.where(taken, raised, raised.clamp(min=damped.felt / first))
        control = torch.where(fair, torch.where(good, down * control, control), raised)
        control = control.clamp(epsilon(control) ** 2, epsilon(control) ** -2)
        return advanced(problem, state, trial, taken, control, predicted)


def _judged(fall: Tensor, predicted: Tensor, long: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The acceptance test: which steps are taken, which of those were fair, and which good."""
    taken = (fall >= _ENOUGH_IF_LONG * predicted) | (fall >= _ENOUGH * predicted) & ~long
    return taken, taken & (fall >= _FAIR * predicted), fall >= _GOOD * predicted
