"""Solvers that choose a direction, and backtrack along it."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchsep.core.batch import choose
from torchsep.core.schedule import Knob, Layer, Positive
from torchsep.nonlinear.base import LeastSquaresSolver
from torchsep.nonlinear.losses import Loss
from torchsep.nonlinear.problem import Problem, State
from torchsep.nonlinear.progress import advanced, carried_on

# Every step tries all of these, since stopping at the first success would need the host.
_SHARES = (1.0, 0.5, 0.125)
# The next step starts from these multiples of a length that was taken, and of one that failed.
_ADVANCE, _RETREAT = 4, 1 / 32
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

    @abstractmethod
    def _direction(self, problem: Problem, state: State) -> Tensor:
        """The full step, shape `(batch, p)`."""

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {"step": Positive(1.0)}

    def _step(self, problem: Problem, state: State, layer: Layer) -> State:
        direction = layer["step"] * self._direction(problem, state)
        length, found = _backtracked(problem, state, direction)
        target = problem.feasible(state.params + length[:, None] * direction)
        state, further = carried_on(problem, state, target)
        trial = problem.tried(state, choose(found, further, state.params))

        taken = found & ~trial.broken
        control = torch.where(taken, _ADVANCE * length, _RETREAT * state.control).clamp(max=1)
        predicted = state.linear.predicted_fall(target - state.params)
        return advanced(problem, state, trial, taken, control, predicted)


@torch.no_grad()
def _backtracked(problem: Problem, state: State, direction: Tensor) -> tuple[Tensor, Tensor]:
    """The longest length that meets Armijo's condition, or the shortest; and whether any did."""
    linear, length = state.linear, torch.zeros_like(state.control)
    for share in reversed(_SHARES):
        point = problem.feasible(state.params + share * state.control[:, None] * direction)
        wanted = _SUFFICIENT * linear.predicted_fall(point - state.params)
        enough = linear.fall_to(problem.cost(point, linear.unit)) >= wanted
        length = torch.where(enough, share * state.control, length)
    return torch.where(length > 0, length, _SHARES[-1] * state.control), length > 0
