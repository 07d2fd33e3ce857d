"""What the least-squares solvers share: their call, when to stop, and what they return."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsep.core import checks, loop, safe
from torchsep.core.binding import Batch
from torchsep.core.controller import log_ratio
from torchsep.core.devices import may_have_gradient
from torchsep.core.precision import full_precision
from torchsep.core.schedule import Scalar
from torchsep.core.solution import RUNNING, Status
from torchsep.core.solver import Solver
from torchsep.core.tensors import TensorLike
from torchsep.nonlinear import minimum, progress
from torchsep.nonlinear.arguments import Bounds, Call, Options
from torchsep.nonlinear.dense import jacobians
from torchsep.nonlinear.dense.arguments import read_dense
from torchsep.nonlinear.dense.model import Function
from torchsep.nonlinear.losses import LOSSES, Loss
from torchsep.nonlinear.problem import Problem, State
from torchsep.nonlinear.solution import LeastSquaresSolution
from torchsep.nonlinear.terms.arguments import are_terms, read_terms
from torchsep.nonlinear.terms.terms import Terms

# About how many arrays of the Jacobian's size differentiating a residual holds at once.
_LIVE_JACOBIANS = 4
# An item has stalled after this many steps too small for the cost or the gradient to show a gain.
_PATIENCE = 4
# No classical solve ends in this status, so it can mark the items whose Jacobian was wrong.
_COUPLED = Status.COMPLETED
_FUNC_WORKS = torch.__version__ >= "2.13"


class LeastSquaresSolver(Solver[Problem, State]):
    _advice: ClassVar[dict[Status, str]] = {
        Status.STALLED: "no step lowers the cost, yet tol is not met; loosen tol or use float64, "
        "and check that the residual is smooth and any jacobian right",
        Status.DIVERGED: "the residuals are NaN or Inf at start, or have no derivative there even "
        "by differences, as for a width of zero; change start",
        Status.DEGENERATE: "the Jacobian is zero, or has a zero column for a parameter that does "
        "change the residuals; check that nothing cuts residual off from autograd, such as detach "
        "or no_grad, and that start is not on a plateau",
    }

    def __init__(
        self, loss: Loss, loss_scale: float, implicit: bool, max_iter: int, tol: float | None
    ) -> None:
        super().__init__(max_iter, tol)
        self.loss = checks.choice("loss", loss, ("linear", *LOSSES))
        self.loss_scale = checks.number("loss_scale", loss_scale, above=0)
        self.implicit = checks.flag("implicit", implicit)

    def solve(
        self,
        residual: Function | Terms | Sequence[Terms],
        start: TensorLike,
        *data: Any,
        weight: TensorLike | None = None,
        bounds: Bounds | None = None,
        fixed: TensorLike | None = None,
        jacobian: Function | None = None,
        history: bool = False,
    ) -> LeastSquaresSolution:
        """Minimise `r^H weight r / 2` for a batch of problems.

        Args:
            residual: `residual(params, *data)` gives the real or complex residuals `r` of one
                problem, of any shape, by torch operations that do not branch on values. For a large
                sparse problem, give a `Terms` or a list of them, which hold their own data and
                weights.
            start: The first parameters, shape `(..., p)`.
            data: Tensors or arrays that begin with the batch dimensions of `start`, of size 1
                where the items share them. Anything else is passed on as it is.
            weight: `1 / variance` of each residual `(n,)`, an information matrix `(n, n)`, or its
                diagonal blocks `(blocks, size, size)`; each alone or after the batch's dimensions.
                A zero weight masks a residual, even a NaN.
            bounds: `(lower, upper)`, each None or broadcasting against `start`.
            fixed: Booleans `(p,)`, or `(..., p)`. A parameter that is True keeps its start.
            jacobian: `jacobian(params, *data)` of one problem, shape `(n, p)`; by default
                `torch.func` differentiates `residual`.
            history: Keep the parameters after every step.

        Returns:
            A solution whose value has shape `(..., p)`.
        """
        devices = (part.device for part in (start, *data) if isinstance(part, Tensor))
        device = next(devices, torch.device("cpu"))
        read = read_terms if are_terms(residual) else read_dense
        with full_precision(device, self._fixed), _where_func_works(data) as (data, left):
            forward_only = self._checkpoint or self._compiled is not None or left
            loss = self.loss, self.loss_scale
            options = Options(bounds, fixed, *loss, not self._fixed, forward_only)
            call = read(residual, start, data, weight, jacobian, options)
            tracked = call.tracked or any(map(may_have_gradient, self.parameters()))
            # Where nothing has a derivative, inference mode takes a fifth off each operation.
            untracked = torch.inference_mode if _FUNC_WORKS else torch.no_grad
            with nullcontext() if tracked else untracked():
                solution = self._solve_call(call, history)
        return solution if tracked else _ordinary(solution)

    def _solve_call(self, call: Call, history: bool) -> LeastSquaresSolution:
        problem, failed, first = call.problem, None, call.problem.start
        if self._fixed and torch.is_grad_enabled() and len(first) > 1:
            problem, failed = _without_failures(problem)

        def kept(value: Tensor) -> Tensor:
            """An item that cannot start stays where it is."""
            if failed is None:
                return value
            start = first.detach().to(value.dtype).reshape(*call.batch_shape, -1)
            return torch.where(failed.reshape(*call.batch_shape, 1), start, value)

        def solution(value: Tensor, *report: Any) -> LeastSquaresSolution:
            status, iterations, steps, cost, deviation, fitted, *parts = report
            steps, errors = None if steps is None else kept(steps), problem.errors(tuple(parts))
            return LeastSquaresSolution(
                kept(value), status, iterations, steps, cost, errors, deviation, fitted
            )

        batch = Batch({}, call.batch_shape, first.device, call.precision, failed=failed)
        return self._solve_batch(batch, lambda: problem, solution, history)

    def _run_loop(self, algorithm: loop.Algorithm, problem: Problem, size: int) -> loop.Run:
        """An item that the quick derivatives or equations have failed starts again without them."""

        def retried(run: loop.Run, status: Status, other: Problem) -> loop.Run:
            return loop.retried(
                run, status, lambda i: self._run_loop(algorithm, other.take_items(i), len(i))
            )

        run = loop.run_batch(algorithm, problem, size)
        if self._fixed:
            return run
        if safer := problem.safer():
            run = retried(run, Status.DIVERGED, safer)
        return retried(run, _COUPLED, problem.changed(jacobians.without_shortcut))

    def _start(self, problem: Problem) -> State:
        return progress.first_state(problem)

    def _statistics(self, problem: Problem, previous: State, state: State) -> list[Scalar]:
        linear, before = state.linear, previous.linear
        left = linear.length.square()
        moved = safe.energy(linear.scaled(state.params - previous.params))[:, 0]
        statistics = [
            log_ratio(moved, left).clamp(max=3),
            log_ratio(linear.system.reducible().square(), left),
            log_ratio(left * (linear.unit / before.unit).square(), before.length.square()),
            state.control.log().clamp(-15, 15) / 5,
        ]
        return [statistic.nan_to_num(0, 0, 0) for statistic in statistics]

    def _status_at_start(self, problem: Problem, state: State) -> Tensor:
        # Even a start at the minimum takes a step, through which the answer depends on the data.
        return torch.where(state.linear.is_finite(), RUNNING, int(Status.DIVERGED))

    def _status(self, problem: Problem, previous: State, state: State) -> Tensor:
        linear = state.linear
        reducible, rounding = linear.system.reducible(), linear.rounding
        # While most of the residual could still be removed, the cost is not right yet.
        far = reducible > torch.maximum(0.01 * linear.length, 4.0 * rounding)
        error = minimum.relative_step(problem, linear, state.params).masked_fill(far, 1)
        settled = problem.is_settled(linear, error) if self.tol is None else linear.is_rounding()
        floor = torch.zeros_like(error).masked_fill(settled > far, torch.inf)
        # Under a robust loss, a step covers only a small part of the way that is left.
        share = 0.01 if problem.robust else 1.0
        status = self._verdict(error, share * 1e-5, share * 1e-8, floor)
        status = status.masked_fill((state.idle >= _PATIENCE) & (status == RUNNING), Status.STALLED)
        return status.masked_fill(state.idle.isinf(), Status.DIVERGED)

    def _review(self, problem: Problem, state: State, status: Tensor) -> Tensor:
        stalled = status == Status.STALLED
        if stalled.any() | (state.scales == 0).any():
            if self.tol is None:
                stationary = minimum.is_stationary(problem, state)
                status = status.masked_fill(stalled & stationary, Status.CONVERGED)
            blind = minimum.is_blind(problem, state, status == Status.CONVERGED)
            status = status.masked_fill(blind, Status.DEGENERATE)
        coupled = problem.largest(jacobians.shortcut_errors, state.params).amax(1) > 0
        return status.masked_fill(coupled & (status != Status.DIVERGED), _COUPLED)

    def _finish(self, problem: Problem, state: State) -> tuple[Tensor, ...]:
        linear = state.linear
        if problem.bounded or (self._implicit and torch.is_grad_enabled()):
            linear = problem.linearise(state.params, final=True)
        freedom = sum(kind.observations() for kind in problem.kinds) - linear.free.sum(1)
        deviation = safe.divide(linear.length * linear.unit, safe.sqrt(freedom), torch.inf)
        cost = linear.cost * linear.unit * linear.unit
        return state.params, cost, deviation, linear.free, *linear.system.for_errors(linear.norms)

    def _attach_gradient(self, problem: Problem, state: State) -> State:
        return state._replace(params=minimum.with_gradient(problem, state.linear, state.params))

    def _item_bytes(self, problem: Problem) -> int:
        entries = sum(kind.terms * kind.model.entries for kind in problem.kinds)
        return _LIVE_JACOBIANS * entries * problem.start.element_size()


def _ordinary(solution: LeastSquaresSolution) -> LeastSquaresSolution:
    """With copies that autograd can use, of what was computed in inference mode."""
    copies = {name: v.clone() for name, v in vars(solution).items() if isinstance(v, Tensor)}
    return replace(solution, **copies)  # type: ignore[arg-type]


def _without_failures(problem: Problem) -> tuple[Problem, Tensor]:
    """Put a sound item in the place of each that fails at its start, and say which those are."""
    with torch.no_grad():
        failed = ~problem.linearise(problem.start).is_finite()
    items = torch.arange(len(failed), device=failed.device)
    return problem.take_items(torch.where(failed, failed.byte().argmin(), items)), failed


@contextmanager
def _where_func_works(data: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], bool]]:
    """Leave inference mode, in which an older `torch.func` gives Jacobians of zero, and say so."""
    if _FUNC_WORKS or not torch.is_inference_mode_enabled():
        yield data, False
        return
    with torch.inference_mode(False), torch.no_grad():
        yield tuple(part.clone() if isinstance(part, Tensor) else part for part in data), True
