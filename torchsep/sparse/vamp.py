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
from torchsep.linalg.dense import Spectrum
from torchsep.linalg.maps import LinearMap
from torchsep.priors import calls
from torchsep.priors.spike_and_slab import SpikeAndSlab, posterior
from torchsep.sparse.base import System, change_by_energies, crowding, sparse_part, zero_sources
from torchsep.sparse.posterior import VAMPSolution
from torchsep.sparse.spiky import Given, IterativeSpikySolver, negligible_change

_DEFAULT_PRIORS = (SpikeAndSlab(), SpikeAndSlab(nonnegative=True))
_NOISE_STEPS = 2
# An answer is wrong if it leaves this many times the noise variance that the user gave.
_UNEXPLAINED = 10.0


class _Problem(NamedTuple):
    system: System
    given: Given
    x: Tensor  # in the basis of the spectrum
    spectrum: Spectrum  # of A with unit columns; its sources are `norms` times the system's
    norms: Tensor


class _State(NamedTuple):
    sources: Tensor  # the denoiser's posterior mean
    uncertainty: Tensor  # and its mean variance
    message: Tensor  # to the linear stage
    message_variance: Tensor
    noise_variance: Tensor
    activity: Tensor
    source_variance: Tensor
    damping: Tensor  # a factor on the option of that name, which falls when the iteration swings
    move: Tensor
    moved: Tensor  # the energy of the move
    energy: Tensor  # of the sources
    residual: Tensor  # of the message
    best: Tensor  # the sources that have fitted the data best, kept in the classical way
    least_misfit: Tensor
    variance: Tensor  # of each source
    active: Tensor  # the probability of each


class VAMP(IterativeSpikySolver[_Problem, _State]):
    """Approximate the posterior mean of spiky sources by vector approximate message passing.

    A step is a linear estimate, through one eigendecomposition of `A A^H`, and a denoiser:

        r1 <- r2 + A^H inv(A A^H + noise_var / v2 I) (x - A r2) / a
        s  <- prior(r1, sqrt(v1))
        r2 <- r2 + damping * ((s - b r1) / (1 - b) - r2)

    `a` and `b` are the stages' mean derivatives, and `v1` and `v2` the variances of `r1` and `r2`.
    An item whose iteration swings is damped further. The default prior gives a posterior mean, so
    no source is exactly zero. Data may be real or complex; `A` must be a matrix.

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
        A, norms = self._unit_columns(A) if self._favours_zero else (A, A.like.real.new_ones(1, 1))
        spectrum = self._entries(A).spectrum()
        return _Problem(
            system, self._given(system), spectrum.basis.adjoint(system.x), spectrum, norms
        )

    def _start(self, problem: _Problem) -> _State:
        system, zeros = problem.system, zero_sources(problem.system)
        one = torch.ones_like(system.data_unit)
        activity = self._first_activity(system) * one
        power = _source_power(problem.x, problem.spectrum)
        source = problem.given.source_variance
        source = power / activity if source is None else source
        noise = problem.given.noise_variance
        noise = 0.01 * power if noise is None else noise
        best = (zeros, safe.energy(problem.x.detach()), zeros.real, zeros.real)
        variances, still = (power, noise, activity, source), (zeros, 0 * one, 0 * one)
        return _State(zeros, power, zeros, *variances, one, *still, problem.x, *best)

    def _warm_start(self, problem: _Problem, state: _State, sources: Tensor) -> _State:
        message = sources * problem.norms
        sparse = sparse_part(message, problem.system)
        # A guess may fit the data and still be wrong, so the misfit of its sparse part judges it.
        residual = problem.x - problem.spectrum.rotated.apply(sparse)
        error, noise = _source_power(residual, problem.spectrum), problem.given.noise_variance
        return state._replace(
            sources=message,
            message=sparse,
            message_variance=error,
            residual=residual,
            noise_variance=0.01 * error if noise is None else noise,
        )

    def _step(self, problem: _Problem, state: _State, layer: Layer) -> _State:
        A, eigenvalues = problem.spectrum.rotated, problem.spectrum.eigenvalues
        least = (4 * epsilon(eigenvalues)) ** 2
        residual = state.residual
        noise = self._noise(problem, state, residual).clamp(min=least)
        shift = layer["noise"] * noise / state.message_variance
        inverse = (eigenvalues + shift).reciprocal_()
        resolved = safe.inner(eigenvalues, inverse) + least
        unresolved = shift * inverse.sum(1, keepdim=True) + (A.columns - A.rows)
        innovation = problem.spectrum.solve(residual, shift) * (A.columns / resolved)
        seen = A.adjoint(innovation).add_(state.message)
        seen_variance = layer["variance"] * (state.message_variance * unresolved / resolved + least)

        denoise = self._spike_and_slab if self._favours_zero else self._any_denoiser
        denoised = denoise(problem, state, layer, seen, seen_variance)

        slope = (layer["correction"] * denoised.uncertainty / seen_variance).clamp(1e-6, 0.95)
        move = denoised.sources - state.sources
        swinging = safe.inner(move.detach(), state.move.detach()) < -0.5 * state.moved
        factor = torch.where(swinging, 0.7 * state.damping, 1.05 * state.damping).clamp(0.1, 1)
        damping = layer["damping"] * factor
        message = torch.lerp(seen, denoised.sources, (1 / (1 - slope)).to(seen.dtype))
        deviation = (layer["message"] * seen_variance * slope / (1 - slope) + least).sqrt()
        message = torch.lerp(state.message, message, damping.to(seen.dtype))
        new_residual = problem.x - A.apply(message)
        if not self._fixed:
            # The message is a blend of the sources, so its residual gives theirs without a product.
            with torch.no_grad():
                left = torch.lerp(residual, new_residual, ((1 - slope) / damping).to(seen.dtype))
                misfit = safe.energy(left.addcmul_(eigenvalues * innovation, slope, value=-1))
            better = misfit < state.least_misfit
            denoised = denoised._replace(
                best=torch.lerp(state.best, denoised.sources, better.to(seen.dtype)),
                least_misfit=torch.where(better, misfit, state.least_misfit),
            )
        return denoised._replace(
            message=message,
            residual=new_residual,
            message_variance=torch.lerp(state.message_variance.sqrt(), deviation, damping).square(),
            noise_variance=noise,
            damping=factor,
            move=move,
            moved=safe.energy(move.detach()),
        )

    def _spike_and_slab(
        self, problem: _Problem, state: _State, layer: Layer, seen: Tensor, seen_variance: Tensor
    ) -> _State:
        """Denoise, and take an EM step on the activity and the variance of active sources."""
        sizes, count = problem.norms.square(), seen.shape[1]
        slab = layer["prior"] * state.source_variance * sizes
        log_odds = state.activity.logit() - layer["threshold"]
        prior: Any = _DEFAULT_PRIORS[self.nonnegative] if layer.prior is None else layer.prior
        log_odds, mean, variance = posterior(prior, seen, seen_variance, slab, log_odds)
        active = log_odds.sigmoid()
        sources, expected = active * mean, active.sum(1, keepdim=True)
        # Term by term: the difference of two moments would cancel when the noise is small.
        spread = ((mean - sources).conj() * sources).real.addcmul_(active, variance)
        state = state._replace(
            sources=sources,
            energy=safe.energy(sources),
            uncertainty=spread.mean(1, keepdim=True),
            variance=spread,
            active=active,
        )
        if self.activity is None:
            state = state._replace(activity=(expected + 0.5) / (count + 1))
        if self.source_std is None:
            if sizes.shape[1] == 1:
                power = (count * state.uncertainty + state.energy) / sizes
            else:
                power = safe.inner(spread + safe.squared(sources), 1 / sizes)
            state = state._replace(source_variance=(power + state.source_variance) / (expected + 1))
        return state

    def _any_denoiser(
        self, problem: _Problem, state: _State, layer: Layer, seen: Tensor, seen_variance: Tensor
    ) -> _State:
        assert layer.prior is not None
        arguments = (layer.prior, seen, seen_variance.sqrt(), problem.system.source_shape)
        sources, variance = calls.denoise(*arguments)
        if variance is None:
            variance = seen_variance * calls.divergence(*arguments, sources)
        return state._replace(
            sources=sources,
            energy=safe.energy(sources),
            uncertainty=variance.mean(1, keepdim=True),
            variance=variance.expand_as(sources),
        )

    def _noise(self, problem: _Problem, state: _State, residual: Tensor) -> Tensor:
        """Raise the likelihood of the residual, whose variances are `v2 * eigenvalues + noise`.

        A given level is a floor: what the message's variance fails to explain counts as noise.
        """
        system, given = problem.system, problem.given.noise_variance
        noise = state.noise_variance
        signal = state.message_variance * problem.spectrum.eigenvalues
        spare = system.observations - system.A.rows
        for _ in range(_NOISE_STEPS):
            share = noise / (signal + noise)
            explained = safe.energy(residual * share) + system.outside
            noise = torch.maximum(explained / (share.sum(1, keepdim=True) + spare), 0.3 * noise)
        return noise if given is None else torch.maximum(noise, given)

    def _status(self, problem: _Problem, previous: _State, state: _State) -> Tensor:
        error = change_by_energies(state.moved, state.energy) / (self.damping * previous.damping)
        floor: Tensor | float = 8 * epsilon(error)
        if self.tol is None:
            floor = negligible_change(state.uncertainty * state.sources.shape[1], state.energy)
        status = self._verdict(error, 1e-5, 1e-8, floor)
        if self.noise_std and (given := problem.given.noise_variance) is not None:
            wrong = (state.noise_variance > _UNEXPLAINED * given + epsilon(given))[:, 0]
            status = status.masked_fill(wrong & (status != RUNNING), Status.STALLED)
        return status

    def _usable(self, correlation: Tensor) -> Tensor:
        nonnegative = getattr(prior_of(self), "nonnegative", self.nonnegative)
        return correlation.relu() if nonnegative else correlation

    def _run_loop(self, algorithm: loop.Algorithm, problem: _Problem, size: int) -> loop.Run:
        def review(problem: _Problem, state: _State, status: Tensor) -> tuple[_State, Tensor]:
            """An item that did not converge returns its best iterate, not its last."""
            state, status = algorithm.review(problem, state, status)
            variance = state.variance + safe.squared(state.best - state.sources)
            best = state._replace(sources=state.best, variance=variance)
            return choose(status > Status.COMPLETED, best, state), status

        return super()._run_loop(algorithm._replace(review=review), problem, size)

    def _statistics(self, problem: _Problem, previous: _State, state: _State) -> list[Scalar]:
        power = safe.energy(problem.x) / problem.x.shape[1]
        variances = (state.uncertainty, state.message_variance, state.noise_variance)
        return [
            *super()._statistics(problem, previous, state),
            *crowding(state.sources, problem.system),
            *(log_ratio(variance.clamp(min=0), power) for variance in variances),
        ]

    def _finish(self, problem: _Problem, state: _State) -> tuple[Tensor, ...]:
        units = problem.system.source_unit / problem.norms
        variance = state.variance.clamp(min=0) * units * units
        return (*super()._finish(problem, state), variance, state.active)

    def _solution(self, plain: Solution, further: tuple[Tensor, ...], system: System) -> Solution:
        variance, active = further
        report = plain.value, plain.status, plain.iterations, plain.history
        return VAMPSolution(*report, variance, active if self._favours_zero else None)

    def _sources(self, problem: _Problem, state: _State) -> Tensor:
        if not self._favours_zero:
            return state.sources
        return state.sources / problem.norms * (problem.system.A.column_norms() > 0)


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
    weights = safe.divide(eigenvalues, eigenvalues + 0.01 * eigenvalues.mean(1, keepdim=True))
    ratios = safe.divide(safe.squared(data) * weights, eigenvalues)
    power = safe.divide(ratios.sum(1, keepdim=True), weights.sum(1, keepdim=True))
    return power + epsilon(power)
