"""Iterative EM-MAP for noisy sparse component analysis."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.schedule import Bounded, Knob, Layer, Positive, Preset
from torchsep.core.solution import RUNNING, Solution, Status
from torchsep.core.tensors import epsilon
from torchsep.linalg.conjugate_gradient import conjugate_steps
from torchsep.linalg.maps import LinearMap
from torchsep.priors.spike_and_slab import degrees
from torchsep.sparse.base import System, relative_change, sparse_part, whitened, zero_sources
from torchsep.sparse.contradictions import contradictions
from torchsep.sparse.posterior import EMMAPSolution
from torchsep.sparse.spiky import Given, IterativeSpikySolver, negligible_change
from torchsep.sparse.vamp import expected_error

# Whitening lessens the crosstalk between atoms but colours the noise; this ridge balances the two.
_WHITENING_RIDGE = 0.8
# The threshold rises to its MAP value over this many steps, so that early ones explore.
_RAMP = 12
# From this step on it is within an eighth of that value, and half-open gates may be rounded.
_NEARLY_RAMPED = 8
_M_STEPS = 5
# Added to the prior's curvature, in nats: weaker evidence than this leaves a gate half open.
_SOFTNESS = 20.0
# Conjugate-gradient steps of an E-step: early, while the gates change most; later; and last.
_EARLY_STEPS, _EARLY_CG_STEPS = 6, 3
_CG_STEPS = 2
_FINAL_CG_STEPS = 10
# By default the last one ends once its gradient has this share of the energy that noise gives it.
_FINAL_SLOPE = 0.001


class _Atoms(NamedTuple):
    """A system with unit columns; its sources are `norms` times those of the `System`."""

    x: Tensor
    A: LinearMap
    norms: Tensor


class _Problem(NamedTuple):
    system: System
    given: Given
    plain: _Atoms
    white: _Atoms
    noise_gain: Tensor  # of the whitening, in variance


class _State(NamedTuple):
    sources: Tensor  # in the whitened system, as all of these
    residual: Tensor
    correlation: Tensor  # of each atom with the residual
    gates: Tensor
    ridge: Tensor  # noise variance over source variance
    steps: Tensor


class EMMAP(IterativeSpikySolver[_Problem, _State]):
    """MAP estimation of spiky sources in noise, by alternating amplitudes and activities.

    The sources are `s = q * r`, with gates `q` in [0, 1] and Gaussian amplitudes `r`. A step is

        M:  q <- ascend  sum_j  log(N(q_j; 0, w^2) + N(q_j; 1, w^2)) + q_j (e_j - t c_j)
        E:  r <- argmin  |x - A Q r|^2 / noise_var + |r|^2 / source_std^2

    where `e_j` is the log-likelihood that source `j` adds, `c_j` what its prior costs, and the
    width `w` is annealed until every gate is 0 or 1. The working noise level is the residual's,
    so it anneals by itself. Data may be real or complex; `A` must be a matrix. Sources that are
    not sparse get a ridge regression if the data determine them, and else `DEGENERATE`.

    Shapes: `x (..., n)`, `A (n, m)` or `(..., n, m)`, result `(..., m)`. `solve` gives an
    `EMMAPSolution`, which states its own error. A call warns if the data contradict an option.

    Learnable per layer: `threshold` (`t`), `step` (of the ascent), `width`, its `annealing`
    factor within an M-step, `memory` of the last gates, and `overshoot` of the amplitudes.

    Source: Zayyani, Babaie-Zadeh, Mohimani and Jutten, "Sparse component analysis in presence of
    noise using an iterative EM-MAP algorithm", ICA 2007.

    Args:
        activity: The probability that a source is active; estimated per item when None.
        source_std: The standard deviation of an active source; estimated when None.
        noise_std: The standard deviation of the noise; estimated when None.
        max_iter: The most EM steps.
        tol: The relative change of the sources at which to stop, once the gates are still. By
            default, the last half-open gates are rounded once they move the sources by only a
            small part of their error.
    """

    _favours_zero = True
    _advice: ClassVar[dict[Status, str]] = {
        **IterativeSpikySolver._advice,
        Status.STALLED: "the answer leaves a source unexplained, or tol is below rounding level; "
        "check source_std and tol, or use ISTA or IHT",
    }

    def __init__(
        self,
        activity: float | None = None,
        source_std: float | None = None,
        noise_std: float | None = None,
        *,
        max_iter: int = 300,
        tol: float | None = None,
    ) -> None:
        super().__init__(activity, source_std, noise_std, max_iter, tol)

    def _solution(self, plain: Solution, further: tuple[Tensor, ...], system: System) -> Solution:
        options = self.activity, self.source_std, self.noise_std
        found = () if self._fixed else contradictions(system, plain, *options)
        report = plain.value, plain.status, plain.iterations, plain.history
        return EMMAPSolution(
            *report, found, partial(expected_error, system), remarks=plain.cautions
        )

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {
            "threshold": Positive(1 - 0.7 * max(0, 1 - index / _RAMP) ** 2),
            "step": Positive(1.0),
            "width": Positive(max(0.93**index, 0.005)),
            "annealing": Bounded(0.8),
            "memory": Bounded(0.1),
            "overshoot": Positive(1.0),
            # Early gates miss most sources, so their count earns trust gradually.
            "distrust": Preset(0.8**index),
            "cg_steps": Preset(_EARLY_CG_STEPS if index < _EARLY_STEPS else _CG_STEPS),
        }

    def _prepare(self, system: System) -> _Problem:
        whitener, white = whitened(self._entries(system.A), _WHITENING_RIDGE)
        return _Problem(
            system,
            self._given(system),
            _Atoms(system.x, *system.A.unit_columns()),
            _Atoms(whitener.apply(system.x), *white.unit_columns()),
            safe.squared(whitener.column_norms()).mean(1, keepdim=True),
        )

    def _start(self, problem: _Problem) -> _State:
        sources, (x, A, _) = zero_sources(problem.system), problem.white
        gates = torch.zeros_like(sources.real)
        return _State(sources, x, A.adjoint(x), gates, gates + 1, torch.zeros_like(gates[:, 0]))

    def _warm_start(self, problem: _Problem, state: _State, sources: Tensor) -> _State:
        x, A, norms = problem.white
        sources = sparse_part(sources * norms, problem.system)
        residual, gates = x - A.apply(sources), (sources != 0).to(state.gates.dtype)
        return _State(sources, residual, A.adjoint(residual), gates, state.ridge, state.steps)

    def _step(self, problem: _Problem, state: _State, layer: Layer) -> _State:
        white, half = problem.white, degrees(problem.white.x)
        count, share = _occupancy(state.gates, white.A)
        noise, missing = self._noise(problem, state.residual, share)
        activity, source_variance = self._prior(problem, count, noise, layer)
        ridge = noise / source_variance / white.norms.square()

        # What each source's amplitude would be if it alone were refitted, active or not.
        amplitudes = torch.addcmul(state.sources, state.correlation, layer["overshoot"] / share)
        evidence = safe.squared(amplitudes) * (half * share.square() / noise) / (share + ridge)
        cost = layer["threshold"] * (half * torch.log1p(share / ridge) - activity.logit())
        if missing is not None:
            cost = cost * _discount(missing, state.gates, evidence, cost)

        gates = _maximise(state.gates, evidence - cost, layer)
        fit = _expect(white, amplitudes, gates, ridge, share, int(layer["cg_steps"]))
        return _State(*fit, gates, ridge, state.steps + 1)

    def _noise(
        self, problem: _Problem, residual: Tensor, share: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The working noise variance, and how surely it exceeds a given one, from 0 to 1.

        A residual well above the given noise proves that a source is still missing.
        """
        system, gain = problem.system, problem.noise_gain
        freedom = share * system.A.rows + (system.observations - system.A.rows)
        noise = (safe.energy(residual) + gain * system.outside) / freedom
        noise = noise + gain * (30 * epsilon(noise)) ** 2
        if problem.given.noise_variance is None:
            return noise, None
        given = gain * problem.given.noise_variance
        plausible = given * (2 + 4 * (2 / freedom).sqrt())
        return torch.maximum(noise, given), (1 - plausible / noise).clamp(min=0)

    def _prior(
        self, problem: _Problem, count: Tensor, noise: Tensor, layer: Layer
    ) -> tuple[Tensor, Tensor]:
        """The activity and the variance of active sources, given or estimated."""
        white = problem.white
        activity = torch.full_like(count, self._first_activity(problem.system))
        if self.activity is None:
            counted = ((count + 1) / (white.A.columns + 2)).clamp(max=0.5)
            activity = torch.lerp(counted, activity, layer["distrust"])
        variance = problem.given.source_variance
        if variance is None:
            variance = (safe.energy(white.x) + noise) / (activity * safe.energy(white.norms))
        return activity, variance

    def _sources(self, problem: _Problem, state: _State) -> Tensor:
        # The last E-step uses the system as it was given, where the noise is white.
        plain, gates, stop = problem.plain, state.gates, {}
        if self.tol is None:
            gates = torch.where(state.steps[:, None] < _NEARLY_RAMPED, gates, gates.round())
            count, share = _occupancy(gates, plain.A)
            noise = self._noise(problem, state.residual, share)[0] / problem.noise_gain
            stop = {"floor": _FINAL_SLOPE * count * noise.detach(), "stop_early": True}
        ratio = plain.norms / problem.white.norms
        weight = 1 / (problem.noise_gain * ratio.square())
        share = _occupancy(gates, plain.A)[1] * weight
        start, ridge = state.sources * ratio, state.ridge * weight
        return _expect(plain, start, gates, ridge, share, _FINAL_CG_STEPS, **stop)[0] / plain.norms

    def _rough_sources(self, problem: _Problem, state: _State) -> Tensor:
        return state.sources / problem.white.norms

    def _status(self, problem: _Problem, previous: _State, state: _State) -> Tensor:
        change = relative_change(state.sources - previous.sources, state.sources)
        status = self._verdict(change, 1e-4, 1e-6, floor=8 * epsilon(change))
        unrest = previous.gates.round().sub_(state.gates).abs_().amax(1)
        waiting = torch.full_like(status, RUNNING)
        if self.tol is None:
            # The last gates take long to close, though their sources hardly stand out of the noise.
            count, share = _occupancy(state.gates, problem.white.A)
            error = count * self._noise(problem, state.residual, share)[0] / share
            small = (change <= negligible_change(error, safe.energy(state.sources)))[:, 0]
            settled = small & (unrest < 0.5) & (state.steps >= _NEARLY_RAMPED)
            waiting.masked_fill_(settled, Status.CONVERGED)
        return torch.where(
            unrest > 0.01, waiting, status.masked_fill_(state.steps < _RAMP, RUNNING)
        )


def _occupancy(gates: Tensor, A: LinearMap) -> tuple[Tensor, Tensor]:
    """The number of active sources, and the share of an atom that lies outside their span."""
    count = safe.energy(gates)
    return count, (1 - count / A.rows).clamp(min=0.1)


def _discount(missing: Tensor, gates: Tensor, evidence: Tensor, cost: Tensor) -> Tensor:
    """Where a source is surely `missing`, the factor on the costs that lets the best one in."""
    best = ((1 - gates) * evidence / cost.clamp(min=1)).amax(1, keepdim=True)
    return 1 - missing * (1 - best / 2).clamp(min=0)


def _maximise(gates: Tensor, net_evidence: Tensor, layer: Layer) -> Tensor:
    """The M-step: projected ascent from near 1/2, each step divided by its curvature."""
    gates, width = (gates - 0.5).mul_(layer["memory"]).add_(0.5), layer["width"]
    for _ in range(_M_STEPS):
        stiffness = 1 / width**2
        length = layer["step"] / (stiffness + _SOFTNESS)
        # The slope of the two Gaussians is stiffness * (attraction - gates).
        attraction = (gates - 0.5).mul_(stiffness).sigmoid_()
        gates = gates.lerp(attraction, length * stiffness).add_(length * net_evidence).clamp(0, 1)
        width = width * layer["annealing"]
    return gates


def _expect(
    atoms: _Atoms,
    start: Tensor,
    gates: Tensor,
    ridge: Tensor,
    share: Tensor,
    steps: int,
    **stop: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    """The E-step, by conjugate gradients from `start`: the sources, residual and correlation.

    The penalty on a part-open gate shrinks its source by `gates ** 2`. It also keeps the diagonal
    near 1, so the system is well conditioned whichever gates are open.
    """
    A, penalty, amplitudes = atoms.A, torch.lerp(share, ridge, gates.square()), gates * start

    def products(direction: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        image = A.apply(gates * direction)
        back = A.adjoint(image)
        return torch.addcmul(penalty * direction, gates, back), image, back

    residual = atoms.x - A.apply(gates * amplitudes)
    correlation = A.adjoint(residual)
    descent = torch.addcmul(gates * correlation, penalty, amplitudes, value=-1)
    for length, direction, (_, image, back) in conjugate_steps(products, descent, steps, **stop):
        amplitudes = torch.addcmul(amplitudes, length, direction)
        residual = torch.addcmul(residual, length, image, value=-1)
        correlation = torch.addcmul(correlation, length, back, value=-1)
    return gates * amplitudes, residual, correlation
