"""Relative Newton ICA."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor, nn

from torchsep.blind.ica import diagnosis, direction, screening
from torchsep.blind.ica.base import ICASolver, Whitened
from torchsep.blind.ica.block_sweep import block_sweep
from torchsep.blind.ica.direction import NewtonSystem, evaluate, moved, sources
from torchsep.blind.ica.drawing import drawn_densities
from torchsep.blind.ica.line_search import LineSearch, cost_change
from torchsep.blind.ica.pairs import turn_apart
from torchsep.blind.ica.warm_up import orthogonal_step
from torchsep.core import checks, safe
from torchsep.core.batch import choose, per_item
from torchsep.core.schedule import Knob, Layer, Positive, Preset, Scalar
from torchsep.core.solution import RUNNING, Status
from torchsep.core.solver import prior_of
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, lu
from torchsep.linalg.lbfgs import Memory
from torchsep.linalg.stationary import with_minimum_gradient
from torchsep.priors.densities import (
    Density,
    KurtosisRule,
    LogCosh,
    Modulus,
    Move,
    Sources,
    as_density,
    check_density,
)
from torchsep.priors.fitted_density import FittedDensity

# The densities that each name stands for: in the classical way, and in the others.
_NAMED: dict[str, Callable[[float], tuple[Density, Density]]] = {
    "adaptive": lambda smoothing: (FittedDensity(smoothing), KurtosisRule(smoothing)),
    "modulus": lambda smoothing: (Modulus(smoothing), Modulus(smoothing)),
    "logcosh": lambda smoothing: (LogCosh(), LogCosh()),
}
_WARM_UP, _WARM_UP_TO_FIT = 6, 7
# After so many steps the kurtosis rule keeps its kinds, so that the cost stops changing.
_EARLY_STEPS = 60
# The steps after the warm-up that begin with a fit; later on, every tenth does.
_FITS = (0, 2, 4, 10, 15, 20)


class _State(NamedTuple):
    unmixing: Tensor  # affine, (batch, k, k + 1)
    form: Any  # of the density
    system: NewtonSystem  # blank during the warm-up
    memory: Memory
    search: LineSearch
    settled: Tensor  # the density needs no further fit; (batch,)


class RelativeNewtonICA(ICASolver[_State]):
    """Separate independent sources by maximum likelihood, with relative Newton steps.

    It minimises `-log |det W| + mean_t sum_i h_i(u_i(t))` over `u = W x`, where `h = -log p` is
    the *density* of a source. A step is:

        D <- -inv([[H_ij, 1], [1, H_ji]]) [G_ij, G_ji]    for every pair i, j
        W <- (I + step * D) W
        G <- mean_t h'(u) u^T - I
        H <- mean_t h''(u) (u^2)^T

    In the *direction* `D`, the 2 x 2 systems have their eigenvalues floored, and precondition
    L-BFGS. The *line search* refuses a step that raises the cost, and tries it again shorter.
    `density` names one of `torchsep.priors`:

    - "adaptive": `FittedDensity`, which is fitted to each source every few steps. A fixed or
      unrolled solver has `KurtosisRule` instead: the modulus, or `u^4 / 4` for a flat source.
    - "modulus": `Modulus`, `|u| - s log(1 + |u| / s)`, with `s` annealed down to `smoothing`.
    - "logcosh": `LogCosh`, the cost of Infomax and of Picard without its extensions.

    The classical way leaves glitches of one channel, and silence at the ends, out of the fit.

    Shapes: `x (..., channels, time)`, result `(..., components, time)`.

    Learnable per layer: the `step`, a factor on the `smoothing`, and the Hessian's `floor`. The
    parameters of a `prior` are trained too.

    Sources: Bronstein, Bronstein and Zibulevsky, "Block-coordinate relative Newton method for
    blind source separation", 2003; Ablin, Cardoso and Gramfort (Picard, 2018) for L-BFGS; Pham and
    Garat (1997) for the fitted densities.

    Args:
        n_components: The number of sources; by default the rank of the data.
        density: See above.
        smoothing: The least smoothing, relative to a source's size. Exactly sparse sources are
            separated the better, the smaller it is.
        block_size: Sweep over pairs of blocks of this many rows instead, without L-BFGS.
        memory: The steps that L-BFGS remembers; 0 gives plain Newton steps.
        warm_up: The first so many steps are cheap orthogonal ones, as FastICA takes: by
            default 6, or 7 for fitted densities, or a third of `max_iter` if that is less.
        implicit: Differentiate at the solution instead of through the steps.
        max_iter: The most steps.
        tol: Stop when no entry of `G` exceeds this, or this times `mean h''` where that is larger.
        prior: A density of your own: a module that maps `u (batch, components, time)` to `h(u)`
            for each sample, or to `(h, h', h'')`. With the attribute `needs_shift = True`, the
            solver also finds each source's origin, which is otherwise its mean.
    """

    _advice: ClassVar[dict[Status, str]] = {
        Status.DEGENERATE: "two or more components look Gaussian, which leaves their mixture "
        "undetermined, or the rank is too low; lower n_components if there are spare channels of "
        "noise or hiss, or give more samples",
        Status.STALLED: "two components are still mixed, or no step made progress before tol was "
        "met; use a density that suits the sources, such as the default, or loosen tol",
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
        prior: nn.Module | None = None,
    ) -> None:
        super().__init__(n_components, max_iter, tol, prior)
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
        if prior is not None and density != "adaptive":
            raise ValueError(f"give either prior or density={density!r}, which names a prior")
        check_density(prior)
        self._named = _NAMED[density](self.smoothing)

    def _density(self, prior: nn.Module | None) -> Density:
        return self._named[self._fixed] if prior is None else as_density(prior)

    def _knobs(self, index: int) -> dict[str, Knob]:
        density = self._density(prior_of(self))
        usual = min(_WARM_UP_TO_FIT if density.refits else _WARM_UP, self.max_iter // 3)
        steps = index - (usual if self.warm_up is None else self.warm_up)
        again = density.refits and (steps in _FITS or (steps > _FITS[-1] and steps % 10 == 0))
        return {
            "step": Positive(1.0),
            "floor": Positive(0.01),
            "smoothing": Positive(1.0) if isinstance(density, Modulus) else Preset(1.0),
            "warming": Preset(steps < 0),
            "fitting": Preset(steps == 0 or again),
            "early": Preset(float(index <= _EARLY_STEPS)),
        }

    def _prepare(self, x: Tensor) -> Whitened:
        problem = super()._prepare(x)
        if self._fixed or not self._density(self.prior).refits:
            return problem
        # Fitted tails can bear extreme samples, but the warm-up needs the bulk to be white.
        if (evened := screening.evened(problem.z, problem.whitening.live)) is None:
            return problem
        root, mean, z, bulk = evened
        whitening = problem.whitening.then(root, mean)
        return self._with_recorded(problem._replace(z=z, whitening=whitening, bulk=bulk), x)

    def _start(self, problem: Whitened) -> _State:
        z = problem.z
        batch, count = z.shape[:2]
        unmixing = torch.eye(count, count + 1, dtype=z.dtype, device=z.device).expand(batch, -1, -1)
        pairs = z.new_zeros(batch, 0 if self.block_size else self.memory, count * (count + 1))
        each, square, ones = (
            z.new_zeros(batch, count, 1),
            z.new_zeros(batch, count, count),
            z.new_ones(batch),
        )
        form = self._density(prior_of(self)).blank(each)
        system = NewtonSystem(each, each, each, each, square, square)
        return _State(
            unmixing, form, system, Memory(pairs, pairs), LineSearch.start(ones), ones < 0
        )

    def _step(self, problem: Whitened, state: _State, layer: Layer) -> _State:
        z, live, density = problem.z, problem.whitening.live[..., None], self._density(layer.prior)
        if layer["warming"]:
            bulk = z if problem.bulk is None else problem.bulk
            turned = orthogonal_step(state.unmixing, bulk, live, layer["step"], skew=density.refits)
            return state._replace(unmixing=turned)
        if layer["fitting"]:
            state = _fitted(density, problem, state, layer)
        unmixing, form, system, memory, search, settled = state

        # The direction: W <- (I + step * D) W.
        gradient = system.gradient(live)
        step = layer["step"] * per_item(search.length, gradient)
        move = self._move(problem, state, gradient, step, layer)
        trial = moved(unmixing, move)

        # The density there, and with it G and H.
        seen = partial(sources, unmixing, z), system.stiffness, direction.reach(move / step)
        new_form, same = density.follow(form, Move(*seen, live, layer["smoothing"], layer["early"]))
        new_system, cost = evaluate(density, z, live, trial, new_form, earlier=form)

        # The line search.
        change, same = cost_change(system.cost, cost, move), _for_all(same, live)
        unmixing, form, system = choose(change.taken, (trial, new_form, new_system), state[:3])
        new_gradient = system.gradient(live)
        search = search.after(
            change, (gradient * move).sum((1, 2)), system.error(new_gradient, density.refits), same
        )
        memory = memory.remember(move, new_gradient - gradient)
        memory = memory.kept(torch.where(change.taken, same, search.hopeful))
        return _State(unmixing, form, system, memory, search, settled)

    def _move(
        self, problem: Whitened, state: _State, gradient: Tensor, step: Tensor, layer: Layer
    ) -> Tensor:
        """`step * D`, or what a sweep over the blocks amounts to."""
        density, live = self._density(layer.prior), problem.whitening.live[..., None]
        if self.block_size is None:
            newton = partial(state.system.solve, floor=layer["floor"])
            move = -step * direction.limited(state.memory.solve(gradient, newton))
        else:
            sweep = partial(block_sweep, density, problem.z, live, state.unmixing, state.form)
            move = sweep(self.block_size, step[:, None], layer.like("floor", step[:, None]))
        return direction.keeping_scale(move, state.unmixing) if density.refits else move

    def _status(self, problem: Whitened, previous: _State, state: _State) -> Tensor:
        error, stalled = state.search.error, state.search.stalled
        floor = torch.where(stalled, epsilon(error) ** 0.5, 0.0)
        status = self._verdict(error, 1e-5, 1e-7, floor)
        status = status.masked_fill(stalled & (status == RUNNING), Status.STALLED)
        return status.masked_fill(~state.settled, RUNNING)

    def _review(self, problem: Whitened, state: _State, status: Tensor) -> Tensor:
        data = problem.z, problem.whitening.live[..., None], problem.samples
        mixed = turn_apart(state.unmixing, *data).rows.any(1)[:, 0]
        gaussian = diagnosis.several_gaussian(state.unmixing[..., :-1], *data)
        converged = status == Status.CONVERGED
        status = status.masked_fill(converged & mixed, Status.STALLED)
        return status.masked_fill(converged & gaussian, Status.DEGENERATE)

    def _finish(self, problem: Whitened, state: _State) -> tuple[Tensor, ...]:
        fields, order = self._arranged(problem, state.unmixing)
        if self._fixed:
            return fields
        cost = partial(self._density(self.prior).cost, form=state.form)
        return *fields, *drawn_densities(cost, problem, state.unmixing, fields[2], order)

    def _statistics(self, problem: Whitened, previous: _State, state: _State) -> list[Scalar]:
        search = state.search
        error = search.error.detach().nan_to_num(1, 1).clamp(1e-6, 10)
        return [*super()._statistics(problem, previous, state), search.length, error.log() / 5]

    def _attach_gradient(self, problem: Whitened, state: _State) -> _State:
        density, shape = self._density(self.prior), state.unmixing.shape
        live, start = problem.whitening.live[..., None], sources(state.unmixing, problem.z)
        eye, rows = factor.identity(live.mT), state.unmixing[..., :-1]

        def gradient_at(flat: Tensor) -> Tensor:
            move = flat.reshape(shape)
            square = eye + move[..., :-1]
            scale = safe.energy(square @ rows).rsqrt() if density.refits else torch.ones_like(live)
            u = scale * (start + sources(move, start))
            slope = density.scores(u, state.form).slope
            gradient = scale * (slope @ start.mT) / u.shape[-1] - lu.inverse(square).mT
            if density.refits:
                pressure = (slope * u).mean(-1, keepdim=True) - 1
                gradient = gradient - pressure * scale.square() * (square @ rows @ rows.mT)
            return torch.cat([gradient, scale * slope.mean(-1, keepdim=True)], -1).flatten(1)

        shifts = torch.full_like(live, density.needs_shift)
        free = live * torch.cat([live.mT * (1 - density.refits * eye), shifts], -1)
        curvatures = torch.cat([state.system.hessian, state.system.stiffness], -1)
        scale = (free * (curvatures.abs() + 1).rsqrt()).flatten(1)
        move = with_minimum_gradient(torch.zeros_like(scale), gradient_at, scale)
        return state._replace(unmixing=moved(state.unmixing, move.reshape(shape)))


def _fitted(density: Density, problem: Whitened, state: _State, layer: Layer) -> _State:
    """The state under a density that has been fitted to its sources."""
    z, live, unmixing = problem.z, problem.whitening.live[..., None], state.unmixing
    reach = 0 * live
    if density.refits:
        unmixing, turned = turn_apart(unmixing, z, live, problem.samples)
        reach = direction.reach(state.system.solve(state.system.gradient(live), layer["floor"]))
        reach = reach.masked_fill(turned, torch.inf)
    seen = Sources(sources(unmixing, z), problem.samples, reach, layer["smoothing"])
    form, gain, shift, settled, similar = density.fit(seen, state.form)
    unmixing = gain * unmixing + torch.nn.functional.pad(shift * live, (z.shape[1], 0))
    system = evaluate(density, z, live, unmixing, form, earlier=form)[0]
    settled = _for_all(settled, live)
    search = choose(settled, state.search, LineSearch.start(torch.ones_like(state.search.length)))
    return _State(
        unmixing, form, system, state.memory.kept(_for_all(similar, live)), search, settled
    )


def _for_all(holds: Tensor | bool, live: Tensor) -> Tensor:
    """For each item, whether something holds of all its components that are present."""
    return ((live == 0) | holds).all(1)[:, 0]
