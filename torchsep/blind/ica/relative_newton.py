"""Relative Newton ICA."""

from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchsep.blind.ica import adaptation, outliers, passes
from torchsep.blind.ica import newton_system as newton
from torchsep.blind.ica.base import ICASolver, Whitened
from torchsep.blind.ica.block_sweep import Rows, block_sweep
from torchsep.blind.ica.densities import Density, LogCosh, Modulus, Wanted
from torchsep.blind.ica.passes import Point, Progress
from torchsep.blind.ica.warm_up import orthogonal_step, typical_turn
from torchsep.core import checks
from torchsep.core.batch import choose, per_item
from torchsep.core.schedule import Knob, Layer, Positive, Scalar
from torchsep.core.solution import RUNNING, Status
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, lu
from torchsep.linalg.lbfgs import Memory
from torchsep.linalg.stationary import with_minimum_gradient

_WARM_UP = 6
# On a long recording it goes on up to so many steps, while a typical row turns by this angle.
_LONGEST_WARM_UP, _BRISK_TURN = 20, 0.03
_FIRST_SMOOTHING = 0.5
_FLOOR = 0.01
# The sources' kinds are frozen after this many steps, so that the cost stops changing.
_ADAPTING_STEPS = 60
# It takes this many samples to tell a round peak from a sharp one.
_PEAK_SAMPLES = 5000
# An item has stalled after this many steps that lowered neither the cost nor the error.
_PATIENCE = 12


class _State(NamedTuple):
    unmixing: Tensor
    point: Point  # blank during the warm-up
    memory: Memory
    progress: Progress


class RelativeNewtonICA(ICASolver[_State]):
    """Separate independent sources by maximum likelihood, with relative Newton steps.

    It minimises `-log |det W| + mean_t sum_i h(u_i(t))` over `u = W x`:

        G <- mean_t h'(u) u^T - I
        H <- mean_t h''(u) (u^2)^T
        D <- -inv([[H_ij, 1], [1, H_ji]]) [G_ij, G_ji]    for every pair i, j
        W <- (I + step * D) W

    The 2 x 2 systems, their eigenvalues floored, precondition L-BFGS. A step that raises the cost
    is refused, and tried again shorter. `density` chooses `h`:

    - "modulus": `|u| - s log(1 + |u| / s)`, with the smoothing `s` annealed down to `smoothing`.
    - "adaptive": the modulus, annealed only as far as each source's peak is sharp, or `u^4 / 4`
      for a source of negative kurtosis. In the classical way, a few samples that lie far outside
      such a source are left out of the fit, and in a long recording the annealing stops where it
      would make the estimate less precise.
    - "logcosh": the cost of Infomax and of Picard without its extensions.

    Shapes: `x (..., channels, time)`, result `(..., components, time)`.

    Learnable per layer: the `step`, a factor on the `smoothing`, and the Hessian's `floor`.

    Sources: Bronstein, Bronstein and Zibulevsky, "Block-coordinate relative Newton method for
    blind source separation", 2003; Ablin, Cardoso and Gramfort (Picard, 2018) for L-BFGS.

    Args:
        n_components: The number of sources; by default the rank of the data.
        density: See above.
        smoothing: The least smoothing, relative to a source's mean magnitude.
        block_size: Sweep over pairs of blocks of this many rows instead, without L-BFGS.
        memory: The steps that L-BFGS remembers; 0 gives plain Newton steps.
        warm_up: The first so many steps are cheap orthogonal ones, as FastICA takes: by
            default 6, or a third of `max_iter` if that is less. On a long recording on a CPU, the
            classical way takes up to 20 by default, while they make good progress.
        implicit: Differentiate at the solution instead of through the steps.
        max_iter: The most steps.
        tol: Stop when no entry of `G` exceeds this, or this times `mean h''` where that is larger.
    """

    _advice: ClassVar[dict[Status, str]] = {
        Status.DEGENERATE: "two or more components look Gaussian, which leaves their mixture "
        "undetermined, or the rank is too low; lower n_components or give more samples",
    }

    def __init__(
        self,
        n_components: int | None = None,
        *,
        density: Literal["adaptive", "modulus", "logcosh"] = "adaptive",
        smoothing: float = 1e-4,
        block_size: int | None = None,
        memory: int = 20,
        warm_up: int | None = None,
        implicit: bool = False,
        max_iter: int = 1000,
        tol: float | None = None,
    ) -> None:
        super().__init__(n_components, max_iter, tol)
        self.density = checks.choice("density", density, ("adaptive", "modulus", "logcosh"))
        self.smoothing = checks.number("smoothing", smoothing, above=0)
        self.block_size = (
            None if block_size is None else checks.integer("block_size", block_size, least=1)
        )
        self.memory = checks.integer("memory", memory, least=0)
        self.warm_up = None if warm_up is None else checks.integer("warm_up", warm_up, least=0)
        self.implicit = checks.flag("implicit", implicit)
        if implicit and max_iter <= (warm_up or 0):
            raise ValueError("implicit=True needs a solution, so max_iter must exceed warm_up")

    def _knobs(self, index: int) -> dict[str, Knob]:
        knobs: dict[str, Knob] = {"step": Positive(1.0), "floor": Positive(_FLOOR)}
        return knobs if self.density == "logcosh" else {**knobs, "smoothing": Positive(1.0)}

    def _prepare(self, x: Tensor) -> Whitened:
        problem = self._whiten(x)
        if self._fixed:
            return problem
        problem = problem._replace(single=passes.single_precision_copy(problem.z))
        return self._without_outliers(problem, x) if self.density == "adaptive" else problem

    def _without_outliers(self, problem: Whitened, x: Tensor) -> Whitened:
        if (stand_ins := outliers.stand_ins(_quickest(problem))) is None:
            return problem
        problem, mean = self._whiten(x.take_along_dim(stand_ins, 2)), x.mean(2, keepdim=True)
        as_recorded = problem.whitening.matrix @ (x - mean)
        single = passes.single_precision_copy(problem.z)
        return problem._replace(offset=mean[..., 0], as_recorded=as_recorded, single=single)

    def _start(self, problem: Whitened) -> _State:
        z = problem.z
        batch, count = z.shape[:2]
        unmixing = torch.eye(count, count + 1, dtype=z.dtype, device=z.device).expand(batch, -1, -1)
        pairs = z.new_zeros(batch, 0 if self.block_size else self.memory, count * (count + 1))
        one = z.new_ones(batch)
        progress = Progress(one, one * torch.inf, one * torch.inf, 0 * one, one > 0, one)
        each, square = z.new_zeros(batch, count, 1), z.new_zeros(batch, count, count)
        density = LogCosh() if self.density == "logcosh" else Modulus(each + 1, each, each)
        system = newton.NewtonSystem(each, each, each, each, square, square)
        point = Point(unmixing, density, system, each, each)
        return _State(unmixing, point, Memory(pairs, pairs), progress)

    def _statistics(self, problem: Whitened, previous: _State, state: _State) -> list[Scalar]:
        progress = state.progress
        error = progress.error.detach().nan_to_num(1, 1).clamp(1e-6, 10)
        return [*super()._statistics(problem, previous, state), progress.length, error.log() / 5]

    def _step(self, problem: Whitened, state: _State, layer: Layer) -> _State:
        warming, first = self._stage(problem, state, layer.index)
        if warming:
            return _warmed(problem, state, layer)
        if first:
            state = state._replace(point=self._first_point(problem, state.unmixing, layer))
        live, (_, point, memory, progress) = problem.whitening.live[..., None], state
        gradient = point.system.gradient(live)
        step = layer["step"] * per_item(progress.length, gradient)
        unmixing, move = self._try(problem, state, gradient, step, layer)

        density, same = self._next_density(point, move / step, live, layer)
        adapting = self.density == "adaptive" and layer.index < _ADAPTING_STEPS
        probing = self._probes(problem, density)
        plan = passes.Plan(problem.z, problem.z, point.density, adapting, probing)
        if problem.single is not None:
            plan = passes.frugal(plan, problem.single, point, move, density, progress, layer.index)
            point = passes.with_cost(point, plan)
        trial, cost = passes.evaluate(plan, unmixing, density, point)
        new_gradient = trial.system.gradient(live)
        slope, new_slope = ((g * move).detach().sum((1, 2)) for g in (gradient, new_gradient))
        fall = -0.5 * (slope + new_slope)
        change, rounding = -fall, torch.full_like(fall, passes.least_fall(plan.coarsest))
        if plan.wanted.cost:
            spacing = epsilon(plan.coarsest)
            change, rounding = newton.cost_change(point.system.cost, cost, move, spacing)
        taken = ~(change > rounding)

        # A refused step is tried again at the minimum of the parabola through what is now known.
        shorter = (-0.5 * slope / (change - slope)).nan_to_num().clamp(0.1, 0.5)
        length = torch.where(taken, 1.0, progress.length * shorter.log2().round().exp2())
        point, new_gradient = choose(taken, (trial, new_gradient), (point, gradient))
        if memory.steps.shape[1]:
            memory = memory.remember(move.flatten(1), (new_gradient - gradient).flatten(1))
            memory = memory.kept(torch.where(taken, same, length > 0.02))

        stiffness = point.system.stiffness.detach().clamp(min=1)
        error = (new_gradient.detach().abs() / stiffness).amax((1, 2)).masked_fill(~same, torch.inf)
        gained, single = (change < -rounding) | (taken & ~same), progress.single
        if problem.single is not None:
            # Float32 hides a small fall of the cost, but the slopes at both ends still show it.
            gained = gained | single & taken & (fall > passes.least_fall(problem.single))
            single = single & ~(taken & (plan.z is problem.z))
            error = error.maximum(single * passes.GRADIENT_NOISE)
        least = progress.least_error.masked_fill(taken & ~same, torch.inf)
        idle = torch.where(gained | (error < 0.9 * least), 0.0, progress.idle + 1)
        progress = Progress(length, error, torch.minimum(error, least), idle, single, 0 * idle)
        return _State(point.unmixing, point, memory, progress)

    def _try(
        self, problem: Whitened, state: _State, gradient: Tensor, step: Tensor, layer: Layer
    ) -> tuple[Tensor, Tensor]:
        """The next unmixing to try, and the relative move that leads to it."""
        point, live = state.point, problem.whitening.live[..., None]
        if self.block_size is None:
            move = -step * newton.limited(_direction(point, gradient, state.memory, layer))
            return newton.moved(point.unmixing, move), move
        rows = Rows(point.unmixing, newton.sources(point.unmixing, problem.z), live, point.density)
        size = min(self.block_size, live.shape[1])
        unmixing = block_sweep(rows, size, step[:, None], layer.like("floor", step[:, None]))
        return unmixing, _move_between(point.unmixing, unmixing)

    def _stage(self, problem: Whitened, state: _State, index: int) -> tuple[bool, bool]:
        """Whether this step belongs to the warm-up, and whether it is the first after it."""
        least = min(_WARM_UP, self.max_iter // 3) if self.warm_up is None else self.warm_up
        if index < least or problem.single is None or self.warm_up is not None:
            return index < least, index == least
        turn = float(state.progress.turn.nan_to_num(1).max())
        return turn > _BRISK_TURN and index < min(_LONGEST_WARM_UP, self.max_iter // 3), turn > 0

    def _first_point(self, problem: Whitened, unmixing: Tensor, layer: Layer) -> Point:
        z = _quickest(problem)
        flat = torch.zeros_like(unmixing[..., :1].detach())
        adaptive = self.density == "adaptive"
        if self.density == "logcosh":
            return passes.evaluate(passes.Plan(z, z), unmixing, LogCosh())[0]
        size, shape = adaptation.survey(unmixing, z)
        flat = shape.flat(flat) if adaptive else flat
        # About the scale at which the cost is least.
        scale = torch.where(flat > 0, 0.9, 1.25 / size.clamp(min=0.05))
        smoothing = flat * 0 + layer["smoothing"] * max(_FIRST_SMOOTHING, self.smoothing)
        density = Modulus(smoothing, flat, torch.ones_like(flat))
        plan = passes.Plan(z, z, probing=self._probes(problem, density))
        if problem.single is not None:
            plan = plan._replace(wanted=Wanted(flat_rows=passes.flat_rows(density)))
        return passes.evaluate(plan, scale * unmixing, density)[0]

    def _probes(self, problem: Whitened, density: Any) -> bool:
        if problem.z.shape[-1] < _PEAK_SAMPLES or self.density != "adaptive" or self._fixed:
            return False
        return problem.single is None or bool(density.smoothing.max() > self.smoothing)

    def _next_density(
        self, point: Point, move: Tensor, live: Tensor, layer: Layer
    ) -> tuple[Density, Tensor]:
        """The source model after `move`, and for each item whether it is as good as unchanged."""
        if not isinstance(point.density, Modulus):
            return point.density, torch.ones_like(live[:, 0, 0], dtype=torch.bool)
        smoothing, flat, _ = point.density
        adaptive, reach = self.density == "adaptive", adaptation.reach(move)
        factors = adaptation.annealing(smoothing, point.system.stiffness, reach, not adaptive)
        lowered = smoothing * torch.where(live * (1 - flat) * (1 - point.blunt) > 0, factors, 1.0)
        lowered = (layer["smoothing"] * lowered).clamp(min=max(self.smoothing, epsilon(lowered)))
        kinds = point.kinds
        same = ((lowered / smoothing).log().abs() < 0.1) & (kinds == flat)
        secant = (2 * reach > lowered).to(flat)
        return Modulus(lowered, kinds, secant), (same | (live == 0)).all(1)[:, 0]

    def _status(self, problem: Whitened, previous: _State, state: _State) -> Tensor:
        error, stalled = state.progress.error, state.progress.idle >= _PATIENCE
        floor = torch.where(stalled, epsilon(error) ** 0.5, 0.0)
        status = self._verdict(error, 1e-5, 1e-7, floor)
        return status.masked_fill(stalled & (status == RUNNING), Status.STALLED)

    def _review(self, problem: Whitened, state: _State, status: Tensor) -> Tensor:
        gaussian = adaptation.survey(state.unmixing, _quickest(problem))[1].gaussian()[..., 0]
        several = (gaussian * problem.whitening.live).sum(1) > 1
        return status.masked_fill(several & (status == Status.CONVERGED), Status.DEGENERATE)

    def _attach_gradient(self, problem: Whitened, state: _State) -> _State:
        point, shape = state.point, state.unmixing.shape
        live, start = problem.whitening.live[..., None], newton.sources(point.unmixing, problem.z)

        def gradient_at(flat: Tensor) -> Tensor:
            move = flat.reshape(shape)
            u = start + newton.sources(move, start)
            slope = point.density.scores(u, Wanted(cost=False, curvature=False)).slope
            volume = lu.inverse(factor.identity(live.mT) + move[..., :-1]).mT
            square = slope @ start.mT / u.shape[-1] - volume
            return torch.cat([square, slope.mean(-1, keepdim=True)], -1).flatten(1)

        shifts = torch.full_like(live[:, :1], self.density != "logcosh")
        curvatures = torch.cat([point.system.hessian, point.system.stiffness], -1)
        scale = (live * torch.cat([live.mT, shifts], -1) * (curvatures + 1).rsqrt()).flatten(1)
        move = with_minimum_gradient(torch.zeros_like(scale), gradient_at, scale)
        return state._replace(unmixing=newton.moved(point.unmixing, move.reshape(shape)))


def _quickest(problem: Whitened) -> Tensor:
    return problem.z if problem.single is None else problem.single


def _warmed(problem: Whitened, state: _State, layer: Layer) -> _State:
    before, live = state.unmixing[..., :-1], problem.whitening.live[..., None]
    rotation = orthogonal_step(before, _quickest(problem), live, layer["step"])
    if problem.single is not None:
        turn = typical_turn(before, rotation)
        state = state._replace(progress=state.progress._replace(turn=turn))
    return state._replace(unmixing=torch.nn.functional.pad(rotation, (0, 1)))


def _direction(point: Point, gradient: Tensor, memory: Memory, layer: Layer) -> Tensor:
    def precondition(flat: Tensor) -> Tensor:
        return point.system.solve(flat.reshape(gradient.shape), layer["floor"]).flatten(1)

    flat = gradient.flatten(1)
    direction = memory.solve(flat, precondition) if memory.steps.shape[1] else precondition(flat)
    return direction.reshape(gradient.shape)


def _move_between(before: Tensor, after: Tensor) -> Tensor:
    difference = after - before
    square = difference[..., :-1] @ lu.inverse(before[..., :-1])
    return torch.cat([square, difference[..., -1:] - square @ before[..., -1:]], -1)
