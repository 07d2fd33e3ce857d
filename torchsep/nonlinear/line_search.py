"""Solvers that choose a direction, and backtrack along it."""

import torch
from torch import Tensor

from torchsep.core.schedule import Knob, Layer, Positive
from torchsep.nonlinear.base import LeastSquaresSolver
from torchsep.nonlinear.losses import Loss
from torchsep.nonlinear.problem import Problem
from torchsep.nonlinear.state import Proposal, State

# Every step tries all of these, since stopping at the first success would need the host.
_SHARES = (1.0, 0.5, 0.125)
_RETREAT = 1 / 32
_SUFFICIENT = 0.1


class LineSearchSolver(LeastSquaresSolver):
    def __init__(
        self,
        *,
        loss: Loss = "linear",
        loss_scale: float = 1.0,
        implicit: bool = False,
        max_iter: int = 2000,
        tol: float | None = None,
    ) -> None:
        super().__init__(loss, loss_scale, implicit, max_iter, tol)

    def _direction(self, problem: Problem, state: State, layer: Layer) -> Tensor:
        """The full step, shape `(batch, p)`."""
        raise NotImplementedError

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {"step": Positive(1.0)}

    def _propose(self, problem: Problem, state: State, layer: Layer) -> Proposal:
        direction = layer["step"] * self._direction(problem, state, layer)
        with torch.no_grad():
            linear, rounding, length = state.linear, state.linear.cost_rounding(), 0 * state.control
            for share in reversed(_SHARES):
                trial = problem.feasible(state.params + share * state.control[:, None] * direction)
                wanted = _SUFFICIENT * linear.predicted_fall(
                    linear.scaled(trial - state.params)
                ).clamp(min=0)
                enough = linear.cost - problem.model.cost(trial, linear.unit) >= wanted - rounding
                length = torch.where(enough, share * state.control, length)
            taken = length > 0
            control = torch.where(taken, 4 * length, self._after_failure(state.control))
            length = torch.where(taken, length, _SHARES[-1] * state.control)
        trial = problem.feasible(state.params + length[:, None] * direction)
        with torch.no_grad():
            unseen = linear.predicted_fall(linear.scaled(trial - state.params)) <= rounding
        return Proposal(trial, taken, control.clamp(max=1), unseen)

    def _after_failure(self, control: Tensor) -> Tensor:
        return _RETREAT * control
