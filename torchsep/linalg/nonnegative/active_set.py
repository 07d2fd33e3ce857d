"""Lawson and Hanson's active-set method on a flat batch. `NNLS` describes it."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsep.core import checks, loop, safe
from torchsep.core.batch import take
from torchsep.core.binding import Batch
from torchsep.core.devices import may_have_gradient
from torchsep.core.schedule import Knob, Layer, Preset
from torchsep.core.solution import RUNNING, Solution, Status
from torchsep.core.solver import Solver
from torchsep.core.tensors import epsilon
from torchsep.linalg.nonnegative.passive_set import PassiveSet
from torchsep.linalg.nonnegative.problem import (
    Given,
    Reduced,
    along_constraint,
    is_benign,
    reduce,
    slopes,
)
from torchsep.linalg.nonnegative.start import first_sources

# A slope is taken as zero below this many roundings of its terms.
_ROUNDINGS = 16
# With a smaller pivot, the Gram matrix may give fewer than nine digits.
_SAFE_PIVOT = 1e-4


class _State(NamedTuple):
    sources: Tensor
    passive: Tensor  # the set's columns, then the column of zeros
    entering: Tensor  # the column to add next, or the column of zeros
    settled: Tensor  # the sources minimise the cost on the set
    tried: Tensor  # the set, and the columns that have entered since the cost last fell
    least_cost: Tensor
    least_pivot: Tensor


class ActiveSet(Solver[Any, _State]):
    """It takes a `Given` problem, whose inputs have been checked."""

    _advice: ClassVar[dict[Status, str]] = {
        Status.STALLED: "rounding stopped it short of the optimum; some columns of A are all but "
        "dependent, so remove those or loosen tol",
    }

    def __init__(
        self,
        penalty: float = 0.0,
        sum_to_one: bool = False,
        *,
        max_iter: int = 20_000,
        tol: float | None = None,
    ) -> None:
        super().__init__(max_iter, tol)
        self.penalty = checks.number("penalty", penalty, least=0)
        self.sum_to_one = checks.flag("sum_to_one", sum_to_one)

    def solve(self, given: Given) -> Solution:
        batch = Batch({}, (len(given.x),), given.x.device, given.x.dtype)
        return self._solve_batch(batch, lambda: given, Solution)

    def _run_loop(self, algorithm: loop.Algorithm, problem: Given, size: int) -> loop.Run:
        def solved(given: Given) -> loop.Run:
            unpack = partial(reduce, penalty=self.penalty, sum_to_one=self.sum_to_one)
            return loop.run_batch(algorithm, given, len(given.x), unpack)

        def carefully(items: Tensor) -> loop.Run:
            return solved(take(problem, items)._replace(start=run.outputs[0][items], careful=True))

        run = solved(problem)
        return run if self._fixed else loop.retried(run, Status.STALLED, carefully)

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {"places": Preset(index + 2)}

    def _start(self, problem: Reduced) -> _State:
        sources, settled = first_sources(problem, may_guess=not self._fixed)
        nothing, zeros = problem.A.columns - 1, sources.new_zeros(len(sources))
        largest, index = sources.detach().topk(min(nothing, 2 * problem.A.rows + 2))
        index, cost = torch.where(largest > 0, index, nothing), zeros + torch.inf
        state = _State(
            sources, index.int(), index[:, 0], zeros.bool() | settled, sources > 0, cost, zeros
        )
        with torch.no_grad():
            return self._with_entering(problem, state)

    def _step(self, problem: Reduced, state: _State, layer: Layer) -> _State:
        nothing, index = problem.A.columns - 1, self._grown_set(problem, state, layer)
        passive = PassiveSet(problem, index)
        values = passive.of(state.sources)
        step, residual = passive.step_to_minimum(values)
        values, kept, settled = _up_to_a_bound(values, step)
        index = torch.where(kept, index, nothing).sort(1).values
        state = state._replace(
            sources=passive.spread(values * (kept & (passive.index != nothing))),
            passive=torch.cat([index.int(), state.passive[:, index.shape[1] :]], 1),
            settled=settled,
            tried=state.tried.scatter(1, state.entering[:, None], True),
            least_pivot=passive.least_pivot().detach(),
        )
        with torch.no_grad():
            return self._with_entering(problem, state, index, residual)

    def _grown_set(self, problem: Reduced, state: _State, layer: Layer) -> Tensor:
        """The set with the entering column, in no more places than any item can need."""
        nothing, places = problem.A.columns - 1, state.passive.shape[1]
        if not self._fixed:  # the second wait for the device in a step, which saves most work
            places = int((state.passive != nothing).sum(1).max()) + 1
        elif problem.start is None:
            places = int(layer["places"])
        index = state.passive[:, :places].long()
        free = (index == nothing).byte().argmax(1, keepdim=True)
        return index.scatter(1, free, index.gather(1, free).minimum(state.entering[:, None]))

    def _with_entering(
        self,
        problem: Reduced,
        state: _State,
        index: Tensor | None = None,
        residual: Tensor | None = None,
    ) -> _State:
        """Choose the next column of the items that have settled."""
        sources, nothing = state.sources, problem.A.columns - 1
        size = 1 + sources.sum(1)
        if residual is None:
            slope = slopes(problem, sources, index)
            cost = -torch.linalg.vecdot(sources, slope + problem.target)
        else:
            slope = problem.A.adjoint(residual) - problem.penalty
            misfit, paid = safe.energy(residual)[:, 0], (problem.penalty * sources).sum(1)
            cost, exact = misfit + 2 * paid, misfit.sqrt() < epsilon(size) * size
            size = torch.where(exact, size, misfit.sqrt() + paid / size)
        fell = state.settled & (cost < state.least_cost)
        tried = (state.tried & ~fell[:, None]) | (sources > 0)
        slope = along_constraint(problem, slope, sources).masked_fill_(tried, 0)
        steepest, column = slope.max(1)
        worthwhile = steepest > (self.tol or _ROUNDINGS * epsilon(size) * size)
        return state._replace(
            entering=torch.where(state.settled & worthwhile, column, nothing),
            tried=tried,
            least_cost=torch.where(fell, cost, state.least_cost),
        )

    def _status_at_start(self, problem: Reduced, state: _State) -> Tensor:
        return self._status(problem, state, state)

    def _status(self, problem: Reduced, previous: _State, state: _State) -> Tensor:
        optimal = state.settled & (state.entering == problem.A.columns - 1)
        return torch.where(optimal, int(Status.CONVERGED), RUNNING)

    def _review(self, problem: Reduced, state: _State, status: Tensor) -> Tensor:
        """Test the optimality conditions afresh. `STALLED` sends an item the careful way."""
        sources = state.sources
        slope = along_constraint(problem, slopes(problem, sources), sources)[:, :-1]
        rounding = _ROUNDINGS * epsilon(slope) * (1 + sources.sum(1, keepdim=True))
        inside = sources[:, :-1] > 0
        violation = torch.where(inside, slope.abs(), slope)
        wrong = (violation > 1e3 * rounding + (self.tol or 0)).any(1)
        if not self.tol and not (benign := is_benign(problem)).all():
            rough = state.least_pivot * problem.rounding < _SAFE_PIVOT * epsilon(slope)
            # A slope within rounding of zero may belong to a large source of a near copy.
            close = ((slope > -rounding) & ~inside & problem.A.matrix[..., :-1].any(1)).any(1)
            wrong |= ~benign & (rough | close) & inside.any(1)
        return status.masked_fill(wrong & (status == Status.CONVERGED), Status.STALLED)

    @property
    def _implicit(self) -> bool:
        return not self._fixed

    def _attach_gradient(self, problem: Reduced, state: _State) -> _State:
        """On the final set the cost is quadratic, so one exact step has every derivative."""
        if not may_have_gradient(problem.target):
            return state
        sources = state.sources.detach()
        largest, index = sources.topk(max(int((sources > 0).sum(1).max()), 1))
        index = torch.where(largest > 0, index, problem.A.columns - 1)
        passive = PassiveSet(problem._replace(gram=None), index)
        step = passive.spread(passive.step_to_minimum(largest)[0])
        return state._replace(sources=sources + (step - step.detach()))

    def _finish(self, problem: Reduced, state: _State) -> tuple[Tensor, ...]:
        return (state.sources[:, :-1] * (problem.unit / problem.norms),)

    def _item_bytes(self, problem: Given) -> int:
        _, rows, columns = problem.matrix.shape
        places = min(rows, columns, 48)
        own = len(problem.matrix) > 1 or (problem.weights and len(problem.weights.root) > 1)
        copied = problem.x.dtype != torch.float64 or problem.weights is not None
        return 8 * (10 * columns + 3 * places**2 + rows * (2 * copied + 5 * columns * bool(own)))


def _up_to_a_bound(values: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The values after as much of the step as is feasible; which stay; whether that was all."""
    blocked = values + step < 0
    room = torch.where(blocked, values / torch.where(blocked, -step, 1.0), 1.0)
    length = room.amin(1, keepdim=True)
    values = values + length * step
    # A new source may wait at zero while others leave.
    kept = (values > 0) & ~(blocked & (room <= length)) | (values == 0) & (step > 0)
    return values, kept, ~blocked.any(1)
