"""Relative Newton ICA."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchsep.blind.ica import diagnosis, direction, outliers
from torchsep.blind.ica.base import ICASolver, Whitened
from torchsep.blind.ica.block_sweep import block_sweep
from torchsep.blind.ica.direction import NewtonSystem, moved, sources
from torchsep.blind.ica.line_search import LineSearch, cost_change
from torchsep.blind.ica.warm_up import orthogonal_step
from torchsep.core import checks
from torchsep.core.batch import choose, per_item
from torchsep.core.schedule import Knob, Layer, Positive, Preset, Scalar
from torchsep.core.solution import RUNNING, Status
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, lu
from torchsep.linalg.averages import time_averages
from torchsep.linalg.lbfgs import Memory
from torchsep.linalg.stationary import with_minimum_gradient
from torchsep.priors.densities import Density, KurtosisRule, LogCosh, Modulus, Move, PeakRule

_NAMED: dict[str, Callable[[float], Density]] = {
    "adaptive": KurtosisRule,
    "modulus": Modulus,
    "logcosh": lambda smoothing: LogCosh(),
}
_WARM_UP = 6
# After so many steps the sources keep their kinds, so that the cost stops changing.
_EARLY_STEPS = 60


class _State(NamedTuple):
    unmixing: Tensor  # affine, (batch, k, k + 1)
    form: Any  # of the density
    system: NewtonSystem  # blank during the warm-up
    memory: Memory
    search: LineSearch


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
            default 6, or a third of `max_iter` if that is less.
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
        named = _NAMED[density](self.smoothing)
        self._densities = named, PeakRule(self.smoothing) if density == "adaptive" else named

    @property
    def _density(self) -> Density:
        return self._densities[not self._fixed]

    def _knobs(self, index: int) -> dict[str, Knob]:
        warm_up = min(_WARM_UP, self.max_iter // 3) if self.warm_up is None else self.warm_up
        return {
            "step": Positive(1.0),
            "floor": Positive(0.01),
            "smoothing": Positive(1.0) if isinstance(self._density, Modulus) else Preset(1.0),
            "warming": Preset(index < warm_up),
            "fitting": Preset(index == warm_up),
            "early": Preset(float(index <= _EARLY_STEPS)),
        }

    def _prepare(self, x: Tensor) -> Whitened:
        problem = self._whiten(x)
        if self._fixed or self.density != "adaptive":
            return problem
        if (stand_ins := outliers.stand_ins(problem.z)) is None:
            return problem
        problem, mean = self._whiten(x.take_along_dim(stand_ins, 2)), x.mean(2, keepdim=True)
        as_recorded = problem.whitening.matrix @ (x - mean)
        return problem._replace(offset=mean[..., 0], as_recorded=as_recorded)

    def _start(self, problem: Whitened) -> _State:
        z = problem.z
        batch, count = z.shape[:2]
        unmixing = torch.eye(count, count + 1, dtype=z.dtype, device=z.device).expand(batch, -1, -1)
        pairs = z.new_zeros(batch, 0 if self.block_size else self.memory, count * (count + 1))
        each, square = z.new_zeros(batch, count, 1), z.new_zeros(batch, count, count)
        system = NewtonSystem(each, each, each, each, square, square)
        form, search = self._density.blank(each), LineSearch.start(z.new_ones(batch))
        return _State(unmixing, form, system, Memory(pairs, pairs), search)

    def _step(self, problem: Whitened, state: _State, layer: Layer) -> _State:
        z, live, density = problem.z, problem.whitening.live[..., None], self._density
        if layer["warming"]:
            return state._replace(unmixing=orthogonal_step(state.unmixing, z, live, layer["step"]))
        if layer["fitting"]:
            state = _fitted(density, z, state, layer)
        unmixing, form, system, memory, search = state

        gradient = system.gradient(live)
        step = layer["step"] * per_item(search.length, gradient)
        move = self._move(problem, state, gradient, step, layer)
        trial = moved(unmixing, move)

        seen = partial(sources, unmixing, z), system.stiffness, direction.reach(move / step)
        new_form, same = density.follow(form, Move(*seen, live, layer["smoothing"], layer["early"]))
        same = (same | (live == 0)).all(1)[:, 0]
        new_system, cost = _evaluate(density, z, trial, new_form, form)

        change = cost_change(system.cost, cost, move)
        after = choose(change.taken, (trial, new_form, new_system), (unmixing, form, system))
        new_gradient = after[2].gradient(live)
        error = after[2].error(new_gradient)
        search = search.after(change, (gradient * move).sum((1, 2)), error, same)
        memory = memory.remember(move, new_gradient - gradient)
        memory = memory.kept(torch.where(change.taken, same, search.hopeful))
        return _State(*after, memory, search)

    def _move(
        self, problem: Whitened, state: _State, gradient: Tensor, step: Tensor, layer: Layer
    ) -> Tensor:
        """`step * D`, or what a sweep over the blocks amounts to."""
        if self.block_size is None:
            newton = partial(state.system.solve, floor=layer["floor"])
            return -step * direction.limited(state.memory.solve(gradient, newton))
        sweep = partial(block_sweep, self._density, state.form, problem.whitening.live)
        u, step = sources(state.unmixing, problem.z), step[:, None]
        return sweep(u, self.block_size, step, layer.like("floor", step))

    def _status(self, problem: Whitened, previous: _State, state: _State) -> Tensor:
        error, stalled = state.search.error, state.search.stalled
        floor = torch.where(stalled, epsilon(error) ** 0.5, 0.0)
        status = self._verdict(error, 1e-5, 1e-7, floor)
        return status.masked_fill(stalled & (status == RUNNING), Status.STALLED)

    def _review(self, problem: Whitened, state: _State, status: Tensor) -> Tensor:
        gaussian = diagnosis.looks_gaussian(sources(state.unmixing, problem.z))
        several = (gaussian * problem.whitening.live).sum(1) > 1
        return status.masked_fill(several & (status == Status.CONVERGED), Status.DEGENERATE)

    def _statistics(self, problem: Whitened, previous: _State, state: _State) -> list[Scalar]:
        search = state.search
        error = search.error.detach().nan_to_num(1, 1).clamp(1e-6, 10)
        return [*super()._statistics(problem, previous, state), search.length, error.log() / 5]

    def _attach_gradient(self, problem: Whitened, state: _State) -> _State:
        density, shape = self._density, state.unmixing.shape
        live, start = problem.whitening.live[..., None], sources(state.unmixing, problem.z)

        def gradient_at(flat: Tensor) -> Tensor:
            move = flat.reshape(shape)
            slope = density.scores(start + sources(move, start), state.form).slope
            volume = lu.inverse(factor.identity(live.mT) + move[..., :-1]).mT
            square = slope @ start.mT / start.shape[-1] - volume
            return torch.cat([square, slope.mean(-1, keepdim=True)], -1).flatten(1)

        shifts = torch.full_like(live[:, :1], density.needs_shift)
        curvatures = torch.cat([state.system.hessian, state.system.stiffness], -1)
        scale = (live * torch.cat([live.mT, shifts], -1) * (curvatures + 1).rsqrt()).flatten(1)
        move = with_minimum_gradient(torch.zeros_like(scale), gradient_at, scale)
        return state._replace(unmixing=moved(state.unmixing, move.reshape(shape)))


def _fitted(density: Density, z: Tensor, state: _State, layer: Layer) -> _State:
    """The same components, under a density that has been fitted to them."""
    form, gain = density.fit(sources(state.unmixing, z), state.form, layer["smoothing"])
    unmixing = gain * state.unmixing
    system = _evaluate(density, z, unmixing, form, form)[0]
    return state._replace(unmixing=unmixing, form=form, system=system)


def _evaluate(
    density: Density, z: Tensor, unmixing: Tensor, form: Any, earlier: Any
) -> tuple[NewtonSystem, Tensor]:
    """One pass over the data gives the system at a point, and its costs under an earlier form."""

    def sums(z: Tensor) -> list[Tensor]:
        u = sources(unmixing, z)
        system = direction.system_sums(u, density.scores(u, form), density.needs_shift)
        return [*system, system.cost if earlier is form else density.cost(u.detach(), earlier)]

    *system, cost = time_averages(sums, z)
    return NewtonSystem(*system), cost.detach()
