"""What the least-squares solvers share: their call, the acceptance of a step, and when to stop."""

from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchsep.core import checks, safe
from torchsep.core.batch import choose
from torchsep.core.schedule import Layer
from torchsep.core.solution import RUNNING, Status
from torchsep.core.solver import Solver
from torchsep.core.tensors import TensorLike, epsilon, full_precision
from torchsep.linalg.stationary import with_minimum_gradient
from torchsep.nonlinear.arguments import Bounds, Problem, read_call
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
    first_length: Tensor  # of the residuals
    least_slope: Tensor
    idle: Tensor

    def rounding(self) -> Tensor:
        """About the rounding error of the residuals' length."""
        terms = (self.linear.norms * self.params.abs()).sum(1) + self.linear.length
        return epsilon(terms) * (terms + epsilon(terms) * self.first_length).detach()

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
        Status.DIVERGED: "the residuals or their Jacobian are NaN or Inf; change start",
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
            run = self._iterate(
                call.problem, call.batch_shape, torch.device(device), call.precision, history
            )
        value, *fit = run.outputs
        # Refusing every step keeps the parameters finite, so the cost has to tell of a failure.
        status = run.status.masked_fill(fit[0].isnan(), Status.DIVERGED)
        return LeastSquaresSolution(value, status, run.iterations, run.history, *fit)

    def _propose(self, problem: Problem, state: State, layer: Layer) -> Proposal:
        raise NotImplementedError

    def _start(self, problem: Problem) -> State:
        linear = linearise(problem, problem.start)
        one = torch.ones_like(linear.cost.detach())
        length = linear.length.detach()
        return State(problem.start, linear, linear.norms, one, length, one * torch.inf, 0 * one)

    def _step(self, problem: Problem, state: State, layer: Layer) -> State:
        trial, taken, control = self._propose(problem, state, layer)
        # A refused point is never differentiated, so a NaN there cannot reach any gradient.
        params = choose(taken, trial, state.params)
        linear = linearise(problem, params)
        smooth = _is_finite(linear)
        params, linear = choose(smooth, (params, linear), (state.params, state.linear))
        control = torch.where(smooth, control, self._after_failure(state.control))
        scales = torch.maximum(state.scales, linear.norms)
        if self._fixed:
            return state._replace(params=params, linear=linear, scales=scales, control=control)
        with torch.no_grad():
            slope, rounding = linear.reducible(), state.cost_rounding()
            visible = state.linear.predicted_fall(trial - state.params) > rounding
            gained = (slope < 0.999 * state.least_slope) | (
                linear.cost < state.linear.cost - rounding
            )
            idle = torch.where(gained, 0.0, state.idle + ~visible)
            least = torch.minimum(slope, state.least_slope)
        return State(params, linear, scales, control, state.first_length, least, idle)

    def _after_failure(self, control: Tensor) -> Tensor:
        """The `control` that shortens the next step."""
        raise NotImplementedError

    def _status_at_start(self, problem: Problem, state: State) -> Tensor:
        status, length = self._status(problem, state, state), state.linear.length
        underflows = (length > 0) & (length < 100 * torch.finfo(length.dtype).tiny ** 0.5)
        status = status.masked_fill(underflows, Status.STALLED)
        return status.masked_fill(~_is_finite(state.linear), Status.DIVERGED)

    def _status(self, problem: Problem, previous: State, state: State) -> Tensor:
        # The undamped step is the judge, so neither damping nor a refusal can pass for success.
        linear, rounding = state.linear, state.rounding()
        noise = linear.length[:, None] / problem.model.size**0.5
        moves = linear.norms * linear.step().abs()
        step = safe.divide(moves, linear.norms * state.params.abs() + noise).amax(1)
        reducible = linear.reducible()
        # While most of the residual could still be removed, the cost is not right yet.
        error = torch.where(
            (reducible > 0.01 * linear.length) & (reducible > 4 * rounding), 1.0, step
        )
        status = self._verdict(
            error, 1e-5, 1e-8, torch.where(reducible <= 0.1 * rounding, torch.inf, 0.0)
        )

        stalled = (state.idle >= _PATIENCE) & (status == RUNNING)
        slopes = linear.gradient().abs() * safe.divide(linear.norms, state.scales)
        stationary = torch.minimum(step, safe.divide(slopes.amax(1), linear.length))
        at_rounding = (stationary <= 4 * epsilon(step) ** (1 / 3)) & (self.tol is None)
        return torch.where(
            stalled, torch.where(at_rounding, int(Status.CONVERGED), int(Status.STALLED)), status
        )

    def _finish(self, problem: Problem, state: State) -> tuple[Tensor, ...]:
        model, linear = problem.model, state.linear
        if problem.lower is not None or (self._implicit and torch.is_grad_enabled()):
            linear = linearise(problem, state.params, bounded=False)
        root = linear.triangle[:, :-1].mT * linear.norms[:, None]
        used = torch.full_like(linear.cost, model.size)
        if model.weights is not None:
            used = used * 0 + model.weights.used.sum(1)
        freedom = used * (1 + model.is_complex) - state.params.shape[1]
        variance = safe.divide(linear.length.square(), freedom, fallback=torch.inf)
        return state.params, linear.cost, root, variance

    def _attach_gradient(self, problem: Problem, state: State) -> State:
        free = state.linear.free

        def pinned(params: Tensor) -> Tensor:
            if problem.lower is None or problem.upper is None:
                return params
            bound = torch.where(state.params <= problem.lower, problem.lower, problem.upper)
            return torch.where(free > 0, params, bound)

        def gradient_at(params: Tensor) -> Tensor:
            return torch.func.grad(lambda p: problem.model.cost(pinned(p)).sum())(params)

        scale = state.linear.unscaled(free)
        return state._replace(
            params=pinned(with_minimum_gradient(state.params, gradient_at, scale))
        )

    def _item_bytes(self, problem: Problem) -> int:
        order = problem.start.shape[1] + 1
        entries = order * (problem.model.size * (1 + problem.model.is_complex) + order)
        return _LIVE_JACOBIANS * entries * problem.start.element_size()


def _is_finite(linear: Linearisation) -> Tensor:
    return (linear.cost.detach() + linear.norms.detach().sum(1)).isfinite()
