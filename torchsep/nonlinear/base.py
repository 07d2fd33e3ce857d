"""What the least-squares solvers share: their call, the acceptance of a step, and when to stop."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchsep.core import checks, loop, safe
from torchsep.core.batch import choose, take
from torchsep.core.controller import log_ratio
from torchsep.core.schedule import Layer, Scalar
from torchsep.core.solution import RUNNING, Status
from torchsep.core.solver import Solver
from torchsep.core.tensors import TensorLike, epsilon, full_precision, restore
from torchsep.linalg.stationary import with_minimum_gradient
from torchsep.nonlinear.arguments import Bounds, Problem, read_call
from torchsep.nonlinear.differences import differences, repaired
from torchsep.nonlinear.linearisation import Linearisation, linearise
from torchsep.nonlinear.losses import LOSSES
from torchsep.nonlinear.model import Function
from torchsep.nonlinear.solution import LeastSquaresSolution

Loss = Literal["linear", "huber", "soft_l1", "cauchy"]

# About how many arrays of the Jacobian's size differentiating a residual holds at once.
_LIVE_JACOBIANS = 4
# An item has stalled after this many steps too small for the cost or the gradient to show a gain.
_PATIENCE = 4


class State(NamedTuple):
    params: Tensor
    linear: Linearisation
    scales: Tensor  # the largest norm that each column of the Jacobian has had
    control: Tensor  # the damping, or the line search's first length; (batch,), as the rest
    least_slope: Tensor  # in the residuals' own units
    idle: Tensor  # steps without a gain; NaN once a derivative has been NaN at a finite cost

    def rounding(self) -> Tensor:
        """About the rounding error of the residuals' length, in the linearisation's unit."""
        terms = self.linear.scaled(self.params.abs()).sum(1) + self.linear.length
        return epsilon(terms) * terms.detach()

    def cost_rounding(self) -> Tensor:
        return 2 * self.rounding() * self.linear.length.detach()


class Proposal(NamedTuple):
    """The parameters tried, whether each item takes them, and its next `control`."""

    params: Tensor
    taken: Tensor
    control: Tensor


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
        residual: Function,
        start: TensorLike,
        *data: Any,
        weight: TensorLike | None = None,
        bounds: Bounds | None = None,
        jacobian: Function | None = None,
        history: bool = False,
    ) -> LeastSquaresSolution:
        """Minimise `r^H weight r / 2` for a batch of problems.

        Args:
            residual: `residual(params, *data)` gives the real or complex residuals `r` of one
                problem, of any shape, by torch operations that do not branch on values.
            start: The first parameters, shape `(..., p)`.
            data: Tensors or arrays that begin with the batch dimensions of `start`, of size 1
                where the items share them. Anything else is passed on as it is.
            weight: `1 / variance` of each residual `(n,)`, an information matrix `(n, n)`, or its
                diagonal blocks `(blocks, size, size)`; each alone or after the batch's dimensions.
                A zero weight masks a residual, even a NaN.
            bounds: `(lower, upper)`, each None or broadcasting against `start`.
            jacobian: `jacobian(params, *data)` of one problem, shape `(n, p)`; by default
                `torch.func` differentiates `residual`.
            history: Keep the parameters after every step.

        Returns:
            A solution whose value has shape `(..., p)`.
        """
        device = next((a.device for a in (start, *data) if isinstance(a, Tensor)), "cpu")
        with full_precision(torch.device(device)):
            loss = (self.loss, self.loss_scale)
            call = read_call(residual, start, data, weight, bounds, jacobian, loss, not self._fixed)
            problem, failed = call.problem, None
            if self._fixed and torch.is_grad_enabled() and len(problem.start) > 1:
                problem, failed = _without_failures(problem)
            run = self._iterate(
                problem, call.batch_shape, torch.device(device), call.precision, history
            )
        if failed is not None:
            start = restore(call.problem.start.detach(), call.precision).reshape(
                run.outputs[0].shape
            )
            run = loop.with_failures(run, failed.reshape(call.batch_shape), start)
        value, cost, root, *errors = run.outputs
        # Refusing every step keeps the parameters finite, so the fit has to tell of a failure.
        status = run.status.masked_fill(
            root.isnan().any(-1).any(-1) | cost.isnan(), Status.DIVERGED
        )
        return LeastSquaresSolution(value, status, run.iterations, run.history, cost, root, *errors)

    def _propose(self, problem: Problem, state: State, layer: Layer) -> Proposal:
        raise NotImplementedError

    def _start(self, problem: Problem) -> State:
        linear = linearise(problem, problem.start)
        one = torch.ones_like(linear.unit)
        return State(problem.start, linear, linear.norms, one, one * torch.inf, 0 * one)

    def _step(self, problem: Problem, state: State, layer: Layer) -> State:
        trial, taken, control = self._propose(problem, state, layer)
        # A refused point is never differentiated, so a NaN there cannot reach any gradient.
        params = choose(taken, trial, state.params)
        linear, before = linearise(problem, params), state.linear
        smooth = _is_finite(linear)
        params, linear = choose(smooth, (params, linear), (state.params, before))
        control = torch.where(smooth, control, self._after_failure(state.control))
        scales = torch.maximum(state.scales, linear.norms)
        if self._fixed:
            return state._replace(params=params, linear=linear, scales=scales, control=control)
        with torch.no_grad():
            slope, rounding = linear.reducible() * linear.unit, state.cost_rounding()
            visible = ~(before.predicted_fall(trial - state.params) <= rounding)
            cost = linear.cost * (linear.unit / before.unit).square()
            gained = (slope < 0.999 * state.least_slope) | (cost < before.cost - rounding)
            # On the way off a plateau the cost shows nothing yet, but the Jacobian grows.
            gained = gained | (linear.norms > 2 * state.scales).any(1)
            idle = torch.where(gained, 0.0, state.idle + ~visible)
            if not problem.model.by_differences:
                idle = idle.masked_fill(~smooth, torch.nan)
            least = torch.minimum(slope, state.least_slope)
        return State(params, linear, scales, control, least, idle)

    def _statistics(self, problem: Problem, previous: State, state: State) -> list[Scalar]:
        linear, before = state.linear, previous.linear
        left = linear.length.square()
        moved = safe.energy(linear.scaled(state.params - previous.params))[:, 0]
        statistics = [
            log_ratio(moved, left).clamp(max=3),
            log_ratio(safe.energy(linear.triangle[:, -1])[:, 0], left),
            log_ratio(left * (linear.unit / before.unit).square(), before.length.square()),
            state.control.log().clamp(-15, 15) / 5,
        ]
        return [statistic.nan_to_num(0, 0, 0) for statistic in statistics]

    def _after_failure(self, control: Tensor) -> Tensor:
        """The `control` that shortens the next step."""
        raise NotImplementedError

    def _second_try(self) -> tuple[Status, Callable[[Problem, Tensor], Problem]]:
        return Status.DIVERGED, lambda problem, _: _by_differences(problem)

    def _status_at_start(self, problem: Problem, state: State) -> Tensor:
        status = self._status(problem, state, state)
        return status.masked_fill(~_is_finite(state.linear), Status.DIVERGED)

    def _status(self, problem: Problem, previous: State, state: State) -> Tensor:
        # The undamped step is the judge, so neither damping nor a refusal can pass for success.
        linear, rounding = state.linear, state.rounding()
        noise = linear.length[:, None] / problem.model.size**0.5
        moves = linear.scaled_step().abs()
        step = safe.divide(moves, linear.scaled(state.params.abs()) + noise).amax(1)
        reducible = linear.reducible()
        # While most of the residual could still be removed, the cost is not right yet.
        error = torch.where(
            (reducible > 0.01 * linear.length) & (reducible > 4 * rounding), 1.0, step
        )
        status = self._verdict(
            error, 1e-5, 1e-8, torch.where(reducible <= 0.1 * rounding, torch.inf, 0.0)
        )

        stalled = (state.idle >= _PATIENCE) & (status == RUNNING)
        slopes = linear.gradient().abs() * (linear.norms / state.scales).nan_to_num(0)
        stationary = torch.minimum(step, safe.divide(slopes.amax(1), linear.length))
        at_rounding = (stationary <= 4 * epsilon(step) ** (1 / 3)) & (self.tol is None)
        status = torch.where(
            stalled, torch.where(at_rounding, int(Status.CONVERGED), int(Status.STALLED)), status
        )
        return status.masked_fill(state.idle.isnan(), Status.DIVERGED)

    def _review(self, problem: Problem, state: State, status: Tensor) -> Tensor:
        """A zero column of the Jacobian satisfies every test, so differences must bear it out."""
        model, linear = problem.model, state.linear
        movable = torch.ones_like(linear.free) > 0
        if problem.lower is not None:
            movable = movable & (problem.lower != problem.upper)
        blind = (state.scales == 0) & movable & (linear.length > 0)[:, None]
        blind = blind & (status == Status.CONVERGED)[:, None]
        if not blind.any():
            return status
        values = model.batched(model.residual, state.params).reshape(len(status), -1)
        slopes = model.weighted(differences(model, state.params, values, True), state.params)
        moves = slopes.abs().amax(2).T * torch.where(state.params == 0, 1.0, state.params.abs())
        matters = moves > epsilon(moves) ** 0.25 * linear.unit[:, None]
        flat = blind.any(1) & (blind == movable).all(1)
        return status.masked_fill(flat | (blind & matters).any(1), Status.DEGENERATE)

    def _finish(self, problem: Problem, state: State) -> tuple[Tensor, ...]:
        model, linear = problem.model, state.linear
        if problem.lower is not None or (self._implicit and torch.is_grad_enabled()):
            linear = linearise(problem, state.params, bounded=False)
        root = linear.triangle[:, :-1].mT * linear.norms[:, None]
        used = torch.full_like(linear.unit, model.size)
        if model.weights is not None:
            used = used * 0 + model.weights.used.sum(1)
        fitted = torch.ones_like(linear.free)
        if problem.lower is not None:
            fitted = fitted * (problem.lower != problem.upper)
        freedom = used * (1 + model.is_complex) - fitted.sum(1)
        deviation = safe.divide(linear.length * linear.unit, safe.sqrt(freedom), torch.inf)
        return state.params, linear.cost * linear.unit * linear.unit, root, deviation, fitted

    def _attach_gradient(self, problem: Problem, state: State) -> State:
        linear, model = state.linear, problem.model
        # The linearisation's unit is meaningless where the fit is exact.
        unit = safe.power_of_two(
            linear.unit * linear.length + (linear.norms * state.params.abs()).sum(1)
        )
        scale = linear._replace(unit=unit).unscaled(linear.free)

        def pinned(params: Tensor) -> Tensor:
            if problem.lower is None or problem.upper is None:
                return params
            bound = torch.where(state.params <= problem.lower, problem.lower, problem.upper)
            return torch.where(linear.free > 0, params, bound)

        def gradient_at(params: Tensor) -> Tensor:
            if not model.by_differences:
                return torch.func.grad(lambda p: model.cost(pinned(p), unit).sum())(params)
            its_unit, _, jacobian, residuals = model.linearise(pinned(params))
            return (jacobian * residuals).sum(2).T * (its_unit / unit / unit)[:, None]

        return state._replace(
            params=pinned(with_minimum_gradient(state.params, gradient_at, scale))
        )

    def _item_bytes(self, problem: Problem) -> int:
        order = problem.start.shape[1] + 1
        entries = order * (problem.model.size * (1 + problem.model.is_complex) + order)
        return _LIVE_JACOBIANS * entries * problem.start.element_size()


def _is_finite(linear: Linearisation) -> Tensor:
    return linear.cost.isfinite() & linear.norms.isfinite().all(1)


def _by_differences(problem: Problem) -> Problem:
    model = problem.model
    assert model.linearised is not None
    model = model._replace(linearised=repaired(model.linearised), by_differences=True)
    return problem._replace(model=model)


def _without_failures(problem: Problem) -> tuple[Problem, Tensor]:
    """Put a sound item in the place of each that fails at its start, and say which those are."""
    with torch.no_grad():
        _, cost, jacobian, _ = problem.model.linearise(problem.start)
        failed = ~(cost.isfinite() & jacobian.isfinite().all(2).all(0))
    items = torch.arange(len(failed), device=failed.device)
    return take(problem, torch.where(failed, failed.byte().argmin(), items)), failed
