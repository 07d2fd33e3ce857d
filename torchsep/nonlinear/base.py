"""What the least-squares solvers share: their call, the acceptance of a step, and when to stop."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsep.core import checks, loop, safe
from torchsep.core.batch import choose, take
from torchsep.core.controller import log_ratio
from torchsep.core.devices import is_host, may_have_gradient
from torchsep.core.precision import full_precision
from torchsep.core.schedule import Layer, Scalar
from torchsep.core.solution import RUNNING, Status
from torchsep.core.solver import Solver
from torchsep.core.tensors import TensorLike, restore
from torchsep.linalg.sparse.solvers import Sparse
from torchsep.nonlinear import minimum, modes
from torchsep.nonlinear.arguments import Bounds, Call, Options, read_call
from torchsep.nonlinear.dense.differences import by_differences
from torchsep.nonlinear.dense.model import Function
from torchsep.nonlinear.errors import DenseErrors, SparseErrors
from torchsep.nonlinear.linearisation import Linearisation, linearise
from torchsep.nonlinear.losses import LOSSES, Loss
from torchsep.nonlinear.problem import Problem
from torchsep.nonlinear.solution import LeastSquaresSolution
from torchsep.nonlinear.state import Point, Proposal, State
from torchsep.nonlinear.terms.arguments import read_terms
from torchsep.nonlinear.terms.model import TermsModel
from torchsep.nonlinear.terms.terms import Terms

# About how many arrays of the Jacobian's size differentiating a residual holds at once.
_LIVE_JACOBIANS = 4
# An item has stalled after this many steps too small for the cost or the gradient to show a gain.
_PATIENCE = 4
# The share of the residuals that a step could remove, above which terms have never converged.
_SETTLED_TERMS = 1e-5
# With this many parameters, terms have converged once a step would lower the cost by this share.
_MANY_PARAMETERS, _SLIGHT_FALL = 5000, 1e-8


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
        older = modes.must_leave_inference()
        mode = modes.without_gradients(False) if older else nullcontext()
        with full_precision(device, self._fixed), mode:
            data = tuple(map(modes.ordinary, data)) if older else data
            loss, forward_only = (self.loss, self.loss_scale), self._checkpoint or older
            options = Options(bounds, fixed, *loss, not self._fixed, forward_only)
            if not isinstance(residual, Terms | Sequence) or isinstance(residual, str):
                call = read_call(residual, start, data, weight, jacobian, options)
            elif data or weight is not None or jacobian is not None:
                raise TypeError("Terms hold their own data and weight, and take no jacobian")
            else:
                call = read_terms(residual, start, options)
            run = self._run(call, history)
        value, cost, sound, deviation, fitted, *parts = run.outputs
        # Refusing every step keeps the parameters finite, so the fit has to tell of a failure.
        status = run.status.masked_fill(sound != 1, Status.DIVERGED)
        model = call.problem.model
        errors: SparseErrors | DenseErrors = DenseErrors(parts[0])
        if isinstance(model, TermsModel):
            errors = SparseErrors(model.pattern, tuple(parts))
        report = value, status, run.iterations, run.history
        return LeastSquaresSolution(*report, cost, errors, deviation, fitted)

    def _run(self, call: Call, history: bool) -> loop.Run:
        problem, batch_shape = call.problem, call.batch_shape
        settings = batch_shape, problem.start.device, call.precision, history
        if not (call.tracked or any(map(may_have_gradient, self.parameters()))):
            alone = len(problem.start) == 1 and is_host(problem.start)
            problem = problem._replace(quick=_suits_normal(problem), alone=alone)
            with modes.without_gradients(inference=alone and problem.quick):
                run = self._iterate(problem, *settings)
            return loop.cloned(run)
        if not (self._fixed and torch.is_grad_enabled() and len(problem.start) > 1):
            return self._iterate(problem, *settings)
        sound, failed = _without_failures(problem)
        run = self._iterate(sound, *settings)
        start = restore(problem.start.detach(), call.precision).reshape(run.outputs[0].shape)
        return loop.with_failures(run, failed.reshape(batch_shape), start)

    def _propose(self, problem: Problem, state: State, layer: Layer) -> Proposal:
        raise NotImplementedError

    def _start(self, problem: Problem) -> State:
        linear = linearise(problem, problem.start)
        one, zero = torch.ones_like(linear.unit), torch.zeros_like(linear.unit)
        return State(problem.start, linear, linear.norms, one, one / zero, zero)

    def _step(self, problem: Problem, state: State, layer: Layer) -> State:
        trial, taken, control, unseen, linear, trail = self._propose(problem, state, layer)
        best = Point(state.params, state.linear) if trail is None else trail.best
        if linear is None:
            # A refused point is never differentiated, so a NaN there cannot reach any gradient.
            trial = problem.choose(taken, trial, best.params)
            linear = linearise(problem, trial)
        finite = _is_finite(problem, linear)
        taken, broken = taken & finite, taken > finite
        point = problem.choose(taken, Point(trial, linear), best)
        if not problem.rules_out(broken):
            control = torch.where(broken, self._after_failure(state.control), control)
        scales = torch.maximum(state.scales, point.linear.norms)
        if trail is not None:
            provisional = trail.provisional & taken
            best = problem.choose(provisional, best, point)
            trail = trail._replace(best=best, provisional=provisional)
        moved = State(*point, scales, control, state.least_slope, state.idle, trail)
        return moved if self._fixed else _with_progress(problem, state, moved, unseen, broken)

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

    def _after_failure(self, control: Tensor) -> Tensor:
        """The `control` that shortens the next step."""
        raise NotImplementedError

    def _run_loop(self, algorithm: loop.Algorithm, problem: Problem, size: int) -> loop.Run:
        def review(problem: Problem, state: State, status: Tensor) -> tuple[State, Tensor]:
            state, status = algorithm.review(problem, state, status)
            best = state if state.trail is None else state._replace(**state.trail.best._asdict())
            return choose(status > Status.COMPLETED, best, state), status

        def solved(problem: Problem, size: int) -> loop.Run:
            run = loop.run_batch(algorithm._replace(review=review), problem, size)
            if self._fixed or problem.model.by_differences:
                return run
            safer = problem._replace(quick=False) if problem.quick else _mended(problem)
            return loop.retried(run, Status.DIVERGED, lambda i: solved(take(safer, i), len(i)))

        return solved(problem, size)

    def _status_at_start(self, problem: Problem, state: State) -> Tensor:
        status = self._status(problem, state, state)
        return status.masked_fill(~_is_finite(problem, state.linear), Status.DIVERGED)

    def _status(self, problem: Problem, previous: State, state: State) -> Tensor:
        linear = state.linear
        reducible, rounding = linear.system.reducible(), linear.rounding
        # While most of the residual could still be removed, the cost is not right yet.
        far = reducible > torch.maximum(0.01 * linear.length, 4.0 * rounding)
        if state.trail is not None:
            far |= state.trail.provisional
        if problem.assures(far) and problem.rules_out(state.idle):
            return torch.full_like(far, RUNNING, dtype=torch.long)
        error = minimum.relative_step(problem, linear, state.params).masked_fill_(far, 1)
        settled = reducible <= 0.1 * rounding
        if self.tol is None and problem.model.sparse:
            # Among many parameters, some would go on moving long after the cost shows no change.
            visible = reducible.square() > 2 * linear.cost_rounding()
            settled |= ~visible & (reducible <= _SETTLED_TERMS * linear.length)
            if state.params.shape[1] >= _MANY_PARAMETERS:
                settled |= reducible <= _SLIGHT_FALL**0.5 * linear.length
        floor = torch.zeros_like(error).masked_fill_(settled > far, torch.inf)
        status = self._verdict(error, 1e-5, 1e-8, floor)
        if problem.rules_out(state.idle):
            return status
        status.masked_fill_((state.idle >= _PATIENCE) & (status == RUNNING), Status.STALLED)
        return status.masked_fill_(state.idle.isnan(), Status.DIVERGED)

    def _review(self, problem: Problem, state: State, status: Tensor) -> Tensor:
        stalled = status == Status.STALLED
        if not (stalled.any() | (state.scales == 0).any()):
            return status
        if self.tol is None:
            stationary = minimum.is_stationary(problem, state.linear, state.params, state.scales)
            status = status.masked_fill(stalled & stationary, Status.CONVERGED)
        unseen = (state.scales == 0) & (status == Status.CONVERGED)[:, None]
        blind = minimum.is_blind(problem, state.linear, state.params, unseen)
        return status.masked_fill(blind, Status.DEGENERATE)

    def _finish(self, problem: Problem, state: State) -> tuple[Tensor, ...]:
        linear = state.linear
        if problem.bounded or (self._implicit and torch.is_grad_enabled()):
            linear = linearise(problem._replace(bounded=False, quick=False), state.params, False)
        system: Any = linear.system
        if isinstance(system, Sparse):
            parts = system.matrix.scaled(linear.norms).to(linear.norms.dtype).blocks
        else:
            parts = (system.root() * linear.norms.unsqueeze(1),)
        freedom = problem.model.observations() - linear.free.sum(1)
        deviation = safe.divide(linear.length * linear.unit, safe.sqrt(freedom), torch.inf)
        cost = linear.cost * linear.unit * linear.unit
        sound = ~(cost.isnan() | linear.norms.isnan().any(1))
        return state.params, cost, sound.to(cost.dtype), deviation, linear.free, *parts

    def _attach_gradient(self, problem: Problem, state: State) -> State:
        return state._replace(params=minimum.with_gradient(problem, state.linear, state.params))

    def _item_bytes(self, problem: Problem) -> int:
        entries = problem.model.entries(problem.start.shape[1])
        return _LIVE_JACOBIANS * entries * problem.start.element_size()


def _suits_normal(problem: Problem) -> bool:
    return not problem.model.sparse and problem.start.shape[1] <= problem.model.size


def _is_finite(problem: Problem, linear: Linearisation) -> Tensor:
    size = linear.system.reducible() if problem.quick else linear.norms.amax(1)
    return (linear.cost + size) < torch.inf


@torch.no_grad()
def _with_progress(
    problem: Problem, before: State, after: State, unseen: Tensor, broken: Tensor
) -> State:
    """Count the steps that were too small for the cost to judge, and that gained nothing."""
    old, new, idle = before.linear, after.linear, before.idle
    slope = new.system.reducible() * new.unit
    if not all(map(problem.rules_out, (unseen, idle, broken))):
        gained = slope < 0.999 * before.least_slope
        gained |= new.cost_in(old) < old.cost - old.cost_rounding()
        # On the way off a plateau the cost shows nothing yet, but the Jacobian grows.
        gained |= (new.norms > 2 * before.scales).any(1)
        idle = (idle + unseen).masked_fill_(gained, 0)
        if not problem.model.by_differences:
            idle.masked_fill_(broken, torch.nan)
    return after._replace(least_slope=torch.minimum(slope, before.least_slope), idle=idle)


def _mended(problem: Problem) -> Problem:
    return problem._replace(model=problem.model.changed(by_differences))


def _without_failures(problem: Problem) -> tuple[Problem, Tensor]:
    """Put a sound item in the place of each that fails at its start, and say which those are."""
    with torch.no_grad():
        failed = ~_is_finite(problem, linearise(problem, problem.start))
    items = torch.arange(len(failed), device=failed.device)
    return take(problem, torch.where(failed, failed.byte().argmin(), items)), failed
