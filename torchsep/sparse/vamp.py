"""Vector approximate message passing."""

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import checks, loop, safe
from torchsep.core.batch import choose
from torchsep.core.controller import log_ratio
from torchsep.core.precision import full_precision
from torchsep.core.schedule import Bounded, Free, Knob, Layer, Positive, Scalar
from torchsep.core.solution import RUNNING, Solution, Status
from torchsep.core.solver import prior_of
from torchsep.core.tensors import epsilon, real_dtype
from torchsep.linalg.dense import Spectrum, times
from torchsep.linalg.maps import LinearMap
from torchsep.priors import calls
from torchsep.priors.spike_and_slab import SpikeAndSlab, posterior
from torchsep.sparse.base import System, crowding, relative_change, sparse_part, zero_sources
from torchsep.sparse.dense_model import least_variance
from torchsep.sparse.evidence import Doubts
from torchsep.sparse.posterior import VAMPSolution
from torchsep.sparse.spiky import Given, IterativeSpikySolver, negligible_change

_DEFAULT_PRIORS = (SpikeAndSlab(), SpikeAndSlab(nonnegative=True))
_NOISE_STEPS = 2
# An answer is wrong if it leaves this many times the noise variance that the user gave.
_UNEXPLAINED = 10.0
_GAP = 30.0


class _Problem(NamedTuple):
    system: System
    given: Given
    x: Tensor  # in the basis of the spectrum
    spectrum: Spectrum  # of A with unit columns; its sources are `norms` times the system's
    norms: Tensor
    heard: Tensor  # 1 for each direction of the spectrum that tells of the noise, or else 0


class _Message(NamedTuple):
    """A guess of the sources that one stage passes to the other."""

    mean: Tensor
    variance: Tensor  # one for each item
    residual: Tensor  # of the mean


class _Belief(NamedTuple):
    """What the denoiser knows beside its estimate."""

    variance: Tensor  # of each source
    uncertainty: Tensor  # their mean
    active: Tensor  # the probability of each source
    activity: Tensor
    source_variance: Tensor


class _State(NamedTuple):
    sources: Tensor  # the denoiser's posterior mean
    belief: _Belief
    message: _Message  # to the linear stage
    noise_variance: Tensor
    calm: Tensor  # a factor on `damping`, which falls when the iteration swings
    move: Tensor
    best: Tensor  # the sources that have fitted the data best, kept in the classical way
    least_misfit: Tensor


class VAMP(IterativeSpikySolver[_Problem, _State]):
    """Approximate the posterior mean of spiky sources by vector approximate message passing.

    A step is a linear estimate, through one eigendecomposition of `A A^H`, and a denoiser:

        r1 <- r2 + A^H inv(A A^H + noise_var / v2 I) (x - A r2) / a
        s  <- prior(r1, sqrt(v1))
        r2 <- r2 + damping * ((s - b r1) / (1 - b) - r2)

    `a` and `b` are the stages' mean derivatives, and `v1` and `v2` the variances of `r1` and `r2`.
    An item whose iteration swings is damped further. The default prior gives a posterior mean, so
    no source is exactly zero. Data may be real or complex; `A` must be a matrix. Sources that are
    not sparse get a ridge regression if the data determine them, and else `DEGENERATE`.

    Shapes: `x (..., n)`, `A (n, m)` or `(..., n, m)`, result `(..., m)`. `solve` gives a
    `VAMPSolution`, which states its own error.

    Learnable per layer: the `damping`; factors on the `variance` `v1`, on the `correction` `b`, and
    on the linear stage's `noise` and `message` variances; for a spike-and-slab prior, a `threshold`
    (a shift of its log-odds) and a factor on its `prior` variance; and the prior's parameters.

    Source: Rangan, Schniter and Fletcher, "Vector approximate message passing", 2019.

    Args:
        activity: The probability that a source is active; estimated per item when None.
        source_std: The root mean square of an active source; estimated when None.
        noise_std: The standard deviation of the noise; estimated when None.
        nonnegative: Active sources are half-Gaussian instead of Gaussian.
        prior: A denoiser, `prior(noisy, noise_std)`; by default `priors.SpikeAndSlab`, to which
            `activity`, `source_std` and `nonnegative` belong. If it returns no variance beside its
            estimate, a second call measures `b`.
        damping: The share of each new message that is taken, in (0, 1].
        max_iter: The most steps.
        tol: The relative change of the sources at which to stop. By default it also stops once
            the change is a small part of the posterior's standard deviation.
    """

    _advice: ClassVar[dict[Status, str]] = {
        **IterativeSpikySolver._advice,
        Status.MAX_ITER: "max_iter was reached; raise max_iter or lower damping, or use ISTA or "
        "IRLS if the columns of A are strongly correlated",
        Status.STALLED: "the answer leaves a source or far more noise than noise_std unexplained, "
        "or tol is below rounding level; check the options, or use ISTA or IRLS",
    }

    def __init__(
        self,
        activity: float | None = None,
        source_std: float | None = None,
        noise_std: float | None = None,
        *,
        nonnegative: bool = False,
        prior: nn.Module | None = None,
        damping: float = 0.9,
        max_iter: int = 500,
        tol: float | None = None,
    ) -> None:
        super().__init__(activity, source_std, noise_std, max_iter, tol, prior)
        calls.check_call(prior, "denoiser")
        self.nonnegative = checks.flag("nonnegative", nonnegative)
        self.damping = checks.number("damping", damping, above=0, most=1)
        if prior is not None and self.nonnegative:
            raise ValueError("nonnegative sets the default prior; it cannot be given with prior")
        if not self._favours_zero and (activity, source_std) != (None, None):
            raise ValueError("activity and source_std describe a SpikeAndSlab prior, and no other")

    @property
    def _favours_zero(self) -> bool:
        return calls.is_plain(prior_of(self), SpikeAndSlab)

    def _knobs(self, index: int) -> dict[str, Knob]:
        knobs: dict[str, Knob] = {
            "damping": Bounded(self.damping),
            "threshold": Free(0.0),
            "variance": Positive(1.0),
            "prior": Positive(1.0),
            "noise": Positive(1.0),
            "message": Positive(1.0),
            "correction": Positive(1.0),
        }
        if not self._favours_zero:
            del knobs["threshold"], knobs["prior"]
        return knobs

    def _prepare(self, system: System) -> _Problem:
        A: LinearMap = self._entries(system.A)
        # Another prior must see the sources in their own proportions.
        A, norms = A.unit_columns() if self._favours_zero else (A, A.like.real.new_ones(1, 1))
        spectrum = self._entries(A).spectrum()
        x, eigenvalues = spectrum.basis.adjoint(system.x), spectrum.eigenvalues.detach()
        heard = torch.ones_like(eigenvalues) if self._fixed else _above_the_gap(eigenvalues)
        return _Problem(system, self._given(system), x, spectrum, norms, heard)

    def _start(self, problem: _Problem) -> _State:
        system, zeros = problem.system, zero_sources(problem.system)
        one = torch.ones_like(system.data_unit)
        activity = self._first_activity(system) * one
        power = _source_power(problem.x, problem.spectrum)
        source = problem.given.source_variance
        source = power / activity if source is None else source
        noise = problem.given.noise_variance
        noise = 0.01 * power if noise is None else noise
        belief = _Belief(zeros.real, power, zeros.real, activity, source)
        message, misfit = _Message(zeros, power, problem.x), safe.energy(problem.x.detach())
        return _State(zeros, belief, message, noise, one, zeros, zeros, misfit)

    def _warm_start(self, problem: _Problem, state: _State, sources: Tensor) -> _State:
        sources = sources * problem.norms
        sparse = sparse_part(sources, problem.system)
        # A guess may fit the data and still be wrong, so the misfit of its sparse part judges it.
        residual = problem.x - problem.spectrum.rotated.apply(sparse)
        error, noise = _source_power(residual, problem.spectrum), problem.given.noise_variance
        return state._replace(
            sources=sources,
            message=_Message(sparse, error, residual),
            noise_variance=0.01 * error if noise is None else noise,
        )

    def _step(self, problem: _Problem, state: _State, layer: Layer) -> _State:
        denoise = self._spike_and_slab if self._favours_zero else self._any_denoiser
        noise = _noise_variance(problem, state.message, state.noise_variance)
        r1 = _linear_estimate(problem.spectrum, state.message, layer["noise"] * noise, layer)
        sources, belief = denoise(problem, r1, state.belief, layer)
        b = (layer["correction"] * belief.uncertainty / r1.variance).clamp(1e-6, 0.95)

        move = sources - state.sources
        calm = _calmed(state.calm, move.detach(), state.move.detach())
        damping = layer["damping"] * calm
        r2 = _next_message(problem, state.message, r1, sources, b, damping, layer)

        best = state.best, state.least_misfit
        if not self._fixed:
            best = _better(sources, _misfit(state.message, r1, r2, b, damping), *best)
        return _State(sources, belief, r2, noise, calm, move, *best)

    def _spike_and_slab(
        self, problem: _Problem, r1: _Message, last: _Belief, layer: Layer
    ) -> tuple[Tensor, _Belief]:
        """Denoise, and take an EM step on the activity and the variance of active sources."""
        sizes, activity, source_variance = problem.norms.square(), *last[-2:]
        slab = layer["prior"] * source_variance * sizes
        log_odds = activity.logit() - layer["threshold"]
        prior: Any = _DEFAULT_PRIORS[self.nonnegative] if layer.prior is None else layer.prior
        log_odds, mean, variance = posterior(prior, r1.mean, r1.variance, slab, log_odds)
        active = log_odds.sigmoid()
        sources, count = active * mean, active.sum(1, keepdim=True)
        # Term by term: the difference of two moments would cancel when the noise is small.
        spread = ((mean - sources).conj() * sources).real.addcmul_(active, variance)
        if self.activity is None:
            activity = (count + 0.5) / (sources.shape[1] + 1)
        if self.source_std is None:
            power = times(safe.squared(sources).add_(spread), 1 / sizes[..., None])
            source_variance = (power + source_variance) / (count + 1)
        uncertainty = spread.mean(1, keepdim=True)
        return sources, _Belief(spread, uncertainty, active, activity, source_variance)

    def _any_denoiser(
        self, problem: _Problem, r1: _Message, last: _Belief, layer: Layer
    ) -> tuple[Tensor, _Belief]:
        assert layer.prior is not None
        arguments = (layer.prior, r1.mean, r1.variance.sqrt(), problem.system.source_shape)
        sources, variance = calls.denoise(*arguments)
        if variance is None:
            variance = r1.variance * calls.divergence(*arguments, sources)
        uncertainty = variance.mean(1, keepdim=True)
        return sources, last._replace(variance=variance.expand_as(sources), uncertainty=uncertainty)

    def _status(self, problem: _Problem, previous: _State, state: _State) -> Tensor:
        error = relative_change(state.move, state.sources) / (self.damping * previous.calm)
        floor: Tensor | float = 8 * epsilon(error)
        if self.tol is None:
            expected = state.belief.uncertainty * state.sources.shape[1]
            floor = negligible_change(expected, safe.energy(state.sources))
        status = self._verdict(error, 1e-5, 1e-8, floor)
        if self.noise_std and (given := problem.given.noise_variance) is not None:
            wrong = (state.noise_variance > _UNEXPLAINED * given + epsilon(given))[:, 0]
            status = status.masked_fill(wrong & (status != RUNNING), Status.STALLED)
        return status

    def _usable(self, sources: Tensor) -> Tensor:
        nonnegative = getattr(prior_of(self), "nonnegative", self.nonnegative)
        return sources.relu() if nonnegative else sources

    def _dense_outputs(self, dense: Doubts, unit: Tensor) -> tuple[Tensor, ...]:
        variance = dense.variance * unit * unit
        return (*super()._dense_outputs(dense, unit), variance, torch.ones_like(variance))

    def _run_loop(self, algorithm: loop.Algorithm, problem: _Problem, size: int) -> loop.Run:
        def review(problem: _Problem, state: _State, status: Tensor) -> tuple[_State, Tensor]:
            """An item that did not converge returns its best iterate, not its last."""
            state, status = algorithm.review(problem, state, status)
            variance = state.belief.variance + safe.squared(state.best - state.sources)
            best = state._replace(
                sources=state.best, belief=state.belief._replace(variance=variance)
            )
            return choose(status > Status.COMPLETED, best, state), status

        return super()._run_loop(algorithm._replace(review=review), problem, size)

    def _statistics(self, problem: _Problem, previous: _State, state: _State) -> list[Scalar]:
        power = safe.energy(problem.x) / problem.x.shape[1]
        variances = (state.belief.uncertainty, state.message.variance, state.noise_variance)
        return [
            *super()._statistics(problem, previous, state),
            *crowding(state.sources, problem.system),
            *(log_ratio(variance.clamp(min=0), power) for variance in variances),
        ]

    def _finish(self, problem: _Problem, state: _State) -> tuple[Tensor, ...]:
        units = problem.system.source_unit / problem.norms
        variance = state.belief.variance.clamp(min=0) * units * units
        return (*super()._finish(problem, state), variance, state.belief.active)

    def _solution(self, plain: Solution, further: tuple[Tensor, ...], system: System) -> Solution:
        variance, active = further
        report = plain.value, plain.status, plain.iterations, plain.history
        activity = active if self._favours_zero else None
        return VAMPSolution(*report, variance, activity, remarks=plain.cautions)

    def _sources(self, problem: _Problem, state: _State) -> Tensor:
        if not self._favours_zero:
            return state.sources
        return state.sources / problem.norms * (problem.system.A.column_norms() > 0)


def _above_the_gap(eigenvalues: Tensor) -> Tensor:
    """0 for the weakest directions if they lie far below the others, and 1 for those others.

    They come of dead, quiet or repeated rows. Their silence would be taken for the noise level.
    """
    rising = eigenvalues.sort(1).values[:, : 2 * eigenvalues.shape[1] // 3 + 1]
    edges = torch.where(rising > _GAP * rising.roll(1, 1), rising, 0.0)
    return (eigenvalues >= edges.amax(1, keepdim=True)).to(eigenvalues.dtype)


def _noise_variance(problem: _Problem, r2: _Message, noise: Tensor) -> Tensor:
    """Raise the likelihood of the residual, whose variances are `v2 * eigenvalues + noise`.

    A given level is a floor: what the message's variance fails to explain counts as noise.
    """
    system, given = problem.system, problem.given.noise_variance
    spectrum, spare = problem.spectrum, system.observations - system.A.rows
    heard, residual = problem.heard, problem.heard * r2.residual
    for _ in range(_NOISE_STEPS):
        shift = noise / r2.variance
        explained = safe.energy(spectrum.solve(residual, shift) * shift) + system.outside
        freedom = (heard / (spectrum.eigenvalues + shift)).sum(1, keepdim=True) * shift + spare
        noise = torch.maximum(explained / freedom, 0.3 * noise)
    noise = noise if given is None else torch.maximum(noise, given)
    return noise.clamp(min=least_variance(noise))


def _linear_estimate(spectrum: Spectrum, r2: _Message, noise: Tensor, layer: Layer) -> _Message:
    """`r1 = r2 + A^H inv(A A^H + noise / v2 I) (x - A r2) / a`."""
    A, eigenvalues, least = spectrum.rotated, spectrum.eigenvalues, least_variance(noise)
    shift = noise / r2.variance
    inverse = (eigenvalues + shift).reciprocal()
    # `m a` and `m (1 - a)`, each summed by itself so that neither cancels.
    resolved = safe.inner(eigenvalues, inverse) + least
    unresolved = shift * inverse.sum(1, keepdim=True) + (A.columns - A.rows)
    innovation = spectrum.solve(r2.residual, shift) * (A.columns / resolved)
    return _Message(
        mean=A.adjoint(innovation).add_(r2.mean),
        variance=layer["variance"] * (r2.variance * unresolved / resolved + least),
        residual=torch.addcmul(r2.residual, eigenvalues, innovation, value=-1),
    )


def _next_message(
    problem: _Problem,
    r2: _Message,
    r1: _Message,
    sources: Tensor,
    b: Tensor,
    damping: Tensor,
    layer: Layer,
) -> _Message:
    """`r2 + damping * ((s - b r1) / (1 - b) - r2)`; the standard deviation is damped alike."""
    target = torch.lerp(r1.mean, sources, (1 / (1 - b)).to(sources.dtype))
    mean = torch.lerp(r2.mean, target, damping.to(sources.dtype))
    variance = layer["message"] * r1.variance * b / (1 - b) + least_variance(b)
    variance = torch.lerp(r2.variance.sqrt(), variance.sqrt(), damping).square()
    return _Message(mean, variance, problem.x - problem.spectrum.rotated.apply(mean))


def _calmed(calm: Tensor, move: Tensor, last_move: Tensor) -> Tensor:
    swinging = safe.inner(move, last_move) < -0.5 * safe.energy(last_move)
    return torch.where(swinging, 0.7 * calm, 1.05 * calm).clamp(0.1, 1)


@torch.no_grad()
def _misfit(before: _Message, r1: _Message, r2: _Message, b: Tensor, damping: Tensor) -> Tensor:
    """`|x - A s|^2` without a product: the sources are a blend of the three messages."""
    target = before.residual.lerp(r2.residual, (1 / damping).to(r2.residual.dtype))
    return safe.energy(target.lerp_(r1.residual, b.to(target.dtype)))


def _better(sources: Tensor, misfit: Tensor, best: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    return best.lerp(sources, (misfit < least).to(best.dtype)), torch.fmin(misfit, least)


@torch.no_grad()
def expected_error(system: System, value: Tensor) -> Tensor:
    """Of any answer `(..., m)` to a system, over the posterior that `VAMP()` finds for it."""
    solver, x = VAMP(), system.x
    with full_precision(x.device):
        problem = solver._prepare(system._replace(start=None))
        mean, variance, _ = solver._iterate(
            problem, value.shape[:-1], x.device, real_dtype(x), False
        ).outputs
    return (safe.squared(value - mean) + variance).sum(-1).to(real_dtype(value))


def _source_power(data: Tensor, spectrum: Spectrum) -> Tensor:
    """The mean square of the white sources that would give `data`, in the spectrum's basis."""
    # Every direction counts alike, since one of them may hold nearly all the energy.
    eigenvalues = spectrum.eigenvalues
    shift = 0.01 * eigenvalues.mean(1, keepdim=True) + least_variance(eigenvalues)
    reached = data * (eigenvalues > torch.finfo(eigenvalues.dtype).tiny ** 0.5)
    directions = (eigenvalues / (eigenvalues + shift)).sum(1, keepdim=True)
    power = safe.divide(safe.inner(reached, spectrum.solve(reached, shift)), directions)
    return power + epsilon(power)
