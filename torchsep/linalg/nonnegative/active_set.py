"""Lawson and Hanson's active-set method on a flat batch. `NNLS` describes it."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import checks, loop, safe
from torchsep.core.batch import take
from torchsep.core.binding import Batch
from torchsep.core.devices import may_have_gradient
from torchsep.core.implicit import with_implicit_gradient
from torchsep.core.schedule import Knob, Layer
from torchsep.core.solution import RUNNING, Solution, Status
from torchsep.core.solver import Solver
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor
from torchsep.linalg.nonnegative.guess import by_splitting
from torchsep.linalg.nonnegative.passive_set import PassiveSet, best_of_all_sets
from torchsep.linalg.nonnegative.problem import Given, Reduced, along_constraint, reduce, slopes

# Up to this many columns, trying every set is quicker than even two steps.
_FEW_COLUMNS = 6
# Up to this many, a rough answer is a quicker start than zero.
_SPLIT_COLUMNS = 128
# A slope is taken as zero below this many roundings of its terms.
_ROUNDINGS = 16
# With a smaller pivot or eigenvalue, the Gram matrix may give fewer than nine digits.
_SAFE_PIVOT, _SAFE_EIGENVALUE = 1e-4, 1e-6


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
        return {}

    def _start(self, problem: Reduced) -> _State:
        A, (batch, columns) = problem.A, problem.target.shape
        quick = not self._fixed and A.shared and problem.gram is not None and problem.start is None
        if quick and columns <= _FEW_COLUMNS + 1:
            sources = functional.pad(best_of_all_sets(problem), (0, 1))
            places = torch.arange(columns - 1, device=sources.device)
            index = torch.where(sources[:, :-1] > 0, places, columns - 1)
        else:
            if quick and columns <= _SPLIT_COLUMNS + 1 and _is_benign(problem):
                problem = problem._replace(start=by_splitting(problem))
            sources = _feasible_start(problem)
            largest, index = sources.detach().topk(min(columns - 1, 2 * A.rows + 2))
            index = torch.where(largest > 0, index, columns - 1)
        zeros = sources.new_zeros(batch)
        settled = zeros.bool() | (problem.start is None)
        cost = zeros + torch.inf
        state = _State(sources, index.int(), index[:, 0], settled, sources > 0, cost, zeros)
        with torch.no_grad():
            return self._with_entering(problem, state)

    def _step(self, problem: Reduced, state: _State, layer: Layer) -> _State:
        nothing, capacity = problem.A.columns - 1, state.passive.shape[1]
        if self._fixed:
            width = layer.index + 2 if problem.start is None else capacity
        else:  # the second wait for the device in a step, which saves most of the work
            used = (state.passive != nothing).any(0) * torch.arange(
                capacity, device=problem.x.device
            )
            width = int(used.max()) + 2
        index = state.passive[:, :width].long()
        free = (index == nothing).byte().argmax(1, keepdim=True)
        index = index.scatter(1, free, index.gather(1, free).minimum(state.entering[:, None]))

        passive = PassiveSet(problem, index)
        values = passive.of(state.sources)
        step, residual = passive.step_to_minimum(values)
        blocked = values + step < 0
        room = torch.where(blocked, values / torch.where(blocked, -step, 1.0), 1.0)
        length = room.amin(1, keepdim=True)
        values = values + length * step
        kept = (values > 0) & ~(blocked & (room <= length)) & (index != nothing)
        # A new source may wait at zero while others leave.
        kept |= (values == 0) & (step > 0)
        sources = passive.spread(values * kept)
        index = torch.where(kept, index, nothing).sort(1).values
        state = state._replace(
            sources=sources,
            passive=torch.cat([index.int(), state.passive[:, width:]], 1),
            settled=~blocked.any(1),
            tried=state.tried.scatter(1, state.entering[:, None], True),
            least_pivot=passive.least_pivot().detach(),
        )
        with torch.no_grad():
            return self._with_entering(problem, state, index, residual)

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
        if not self.tol and not (benign := _is_benign(problem)).all():
            rough = state.least_pivot * problem.rounding < _SAFE_PIVOT * epsilon(slope)
            # A slope within rounding of zero may belong to a large source of a near copy.
            close = ((slope > -rounding) & ~inside & problem.A.matrix[..., :-1].any(1)).any(1)
            wrong |= ~benign & (rough | close) & inside.any(1)
        return status.masked_fill(wrong & (status == Status.CONVERGED), Status.STALLED)

    @property
    def _implicit(self) -> bool:
        return not self._fixed

    def _attach_gradient(self, problem: Reduced, state: _State) -> _State:
        if not may_have_gradient(problem.target):
            return state
        sources, careful = state.sources, problem._replace(gram=None)
        with torch.no_grad():
            width = max(int((sources > 0).sum(1).max()), 1)
            passive = PassiveSet(careful, state.passive.sort(1).values[:, :width].long())
        # The norms are constants, so the constraint's part of the slope has no gradient.
        return state._replace(
            sources=with_implicit_gradient(
                sources,
                slopes(careful, sources),
                lambda gradient: -passive.spread(passive.solve(passive.of(gradient))),
            )
        )

    def _finish(self, problem: Reduced, state: _State) -> tuple[Tensor, ...]:
        return (state.sources[:, :-1] * (problem.unit / problem.norms),)

    def _item_bytes(self, problem: Given) -> int:
        _, rows, columns = problem.matrix.shape
        places = min(rows, columns, 48)
        own = len(problem.matrix) > 1 or (problem.weights and len(problem.weights.root) > 1)
        copied = problem.x.dtype != torch.float64 or problem.weights is not None
        sets = columns * 2**columns if columns <= _FEW_COLUMNS else 3 * places**2
        entries = 10 * columns + sets + 2 * rows * copied + 5 * rows * columns * bool(own)
        return 8 * entries


def _is_benign(problem: Reduced) -> Tensor:
    """Whether the careful way could add nothing, for each matrix."""
    if problem.gram is None or problem.A.rows < problem.A.columns - 1:
        return torch.full((1,), problem.gram is None, device=problem.x.device)
    gram = problem.gram.matrix[:, :-1, :-1]
    return factor.try_cholesky(gram - _SAFE_EIGENVALUE * factor.identity(gram))[1]


def _feasible_start(problem: Reduced) -> Tensor:
    """Zeros, or the largest of the user's sources; for a fixed sum, at least the best column."""
    sources = 0 * problem.target
    if problem.start is not None:
        largest, index = problem.start.topk(min(problem.A.rows, problem.A.columns - 1))
        sources = sources.scatter_add(1, index, largest)
    if problem.shares is None:
        return sources
    heights = problem.total / problem.shares[:, :-1]
    best = (heights * (2 * problem.target[:, :-1] - heights)).argmax(1, keepdim=True)
    sources = sources.scatter_add(1, best, (~sources.any(1, keepdim=True)).to(sources.dtype))
    return sources * (problem.total / safe.inner(problem.shares, sources))
