"""Iteratively reweighted least squares."""

from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import checks, safe
from torchsep.core.controller import log_ratio
from torchsep.core.schedule import Bounded, Knob, Layer, Positive, Preset, Scalar
from torchsep.core.solution import RUNNING, Status
from torchsep.core.solver import prior_of
from torchsep.core.tensors import epsilon
from torchsep.linalg.dense import Dense
from torchsep.linalg.maps import LinearMap
from torchsep.linalg.ridge import typical_gain
from torchsep.linalg.stationary import with_minimum_gradient
from torchsep.operators.positionwise import Positionwise
from torchsep.priors import calls
from torchsep.priors.power_law import PowerLaw
from torchsep.sparse.base import (
    SparseSolver,
    System,
    check_sparsity,
    crowding,
    least_squares_start,
    relative_change,
)
from torchsep.sparse.evidence import NOT_SPARSE, has_few_channels, without_false_sparsity
from torchsep.sparse.spiky import variance
from torchsep.sparse.weighted import Loading, Memory, weighted_solution

_LOADINGS = {"annealed": 0.1, "sparsity": 1e-6, "regularized": 1e-6}
# The smoothing follows the largest move of a source, but falls by no more than this factor a step.
_FASTEST_ANNEALING = 0.4
# Learned momentum can be large. Within this range, the squares of magnitudes fit in float32.
_LOG_RANGE = (-40.0, 15.0)
_DEFAULT_P = 0.9
# A warm start is smoothed by at least this share of its peak, so that its zeros can come to life.
_WARM_SMOOTHING = 0.01


class _Problem(NamedTuple):
    system: System
    noise_variance: Tensor | None
    start: Tensor


class _Momentum(NamedTuple):
    """On the logarithms of the smoothed magnitudes."""

    magnitudes: Tensor
    extrapolated: Tensor
    age: Tensor  # steps since it restarted


class _State(NamedTuple):
    sources: Tensor
    smoothing: Tensor
    momentum: _Momentum
    memory: Memory


class IRLS(SparseSolver[_Problem, _State]):
    """Minimise the l_p quasi-norm of `s` subject to `A s = x`, by reweighted least squares.

        W <- diag(prior(|s|^2 + eps^2)),    by default (|s|^2 + eps^2) ^ (1 - p/2)
        s <- W A^H inv(A W A^H + delta I) x

    The methods differ in the smoothing `eps` and the loading `delta`:

    - "annealed" lowers `eps` as fast as `s` settles, with `delta = loading * eps^(2-p)`, and puts
      restarted momentum on the weights. It needs no knowledge of the sparsity.
    - "sparsity" is the source's Algorithm 1: `eps` follows the `(K+1)`-th largest `|s|`, over `m`.
    - "regularized" is its Algorithm 2: no smoothing, and `delta = loading * mean diag(A W A^H)`.

    With `p=1` this is basis pursuit. Data may be real or complex. On a matrix-free operator,
    "annealed" solves each step by conjugate gradients.

    Shapes: `x (..., n)`, `A (n, m)`, `(..., n, m)` or an operator, result `(..., m)`.

    Learnable per layer: `p` (up to 2), factors on the `smoothing`, `loading` and `momentum`, and
    the prior's parameters.

    Source: Tausiesakul and Asavaskulkiet, "Iteratively reweighted least squares by diagonal
    regularization", JCSSE 2023.

    Args:
        p: The exponent, in (0, 1].
        noise_std: If given, `noise_std^(2-p)` is added to `delta`, so that noise is not fitted.
        prior: A variance model, `prior(power)`; by default `priors.PowerLaw(p)`. With another,
            `p` only sets the exponent in `delta`.
        method: See above. It is "sparsity" when `sparsity` is given, and "annealed" otherwise.
        sparsity: The number `K` of active sources, for Algorithm 1.
        loading: The relative loading; 0.1 for "annealed" and 1e-6 otherwise.
        implicit: Differentiate at the solution instead of through the steps. Only "annealed"
            does so: the other methods end at an `eps` or `delta` that depends on their steps.
        max_iter: The most steps.
        tol: The relative change of the sources at which to stop, once `eps` is as small.
    """

    _advice: ClassVar[dict[Status, str]] = {
        Status.DEGENERATE: f"{NOT_SPARSE}; give noise_std, add observations, or use VAMP",
    }

    def __init__(
        self,
        p: float = _DEFAULT_P,
        *,
        noise_std: float | None = None,
        prior: nn.Module | None = None,
        method: Literal["annealed", "sparsity", "regularized"] | None = None,
        sparsity: int | None = None,
        loading: float | None = None,
        implicit: bool = False,
        max_iter: int = 2000,
        tol: float | None = None,
    ) -> None:
        super().__init__(max_iter, tol, prior)
        calls.check_call(prior, "variance model")
        self.p = checks.number("p", p, above=0, most=1)
        if isinstance(prior, PowerLaw) and self._favours_zero:
            if self.p not in (_DEFAULT_P, prior.p):
                raise ValueError(f"p is {self.p}, but the prior's is {prior.p}; give one of them")
            self.p = prior.p
        self.noise_std = checks.optional_number("noise_std", noise_std, least=0)
        self.sparsity = None if sparsity is None else checks.integer("sparsity", sparsity, least=1)
        if method is None:
            method = "annealed" if sparsity is None else "sparsity"
        self.method = checks.choice("method", method, list(_LOADINGS))
        if (method == "sparsity") != (sparsity is not None):
            raise ValueError('sparsity is needed by method="sparsity", and used by no other')
        self.loading = checks.optional_number("loading", loading, above=0)
        self.implicit = checks.flag("implicit", implicit)
        if implicit and not self._favours_zero:
            raise ValueError("implicit=True needs a cost to minimise; this prior states none")

    @property
    def _favours_zero(self) -> bool:
        return calls.is_plain(prior_of(self), PowerLaw)

    @property
    def _implicit(self) -> bool:
        return self.implicit and self.method == "annealed"

    def _knobs(self, index: int) -> dict[str, Knob]:
        knobs: dict[str, Knob] = {
            "p": Bounded(self.p, upper=2.0),
            "smoothing": Positive(1.0),
            "loading": Positive(self.loading or _LOADINGS[self.method]),
        }
        if self.method == "annealed":
            knobs |= {"momentum": Positive(1.0), "first": Preset(index == 0)}
        return knobs

    def _statistics(self, problem: _Problem, previous: _State, state: _State) -> list[Scalar]:
        system, power = problem.system, safe.squared(state.sources)
        total, peak = power.sum(1, keepdim=True), power.amax(1, keepdim=True)
        left = safe.energy(system.x - system.A.apply(state.sources)) + system.outside
        # What lies outside the largest sources is mostly error, and so shows the noise.
        rests = power.sort(1).values.cumsum(1)
        counts = [min(system.observations * eighths // 8 + 1, power.shape[1]) for eighths in (2, 5)]
        return [
            *super()._statistics(problem, previous, state),
            *crowding(state.sources, system),
            *(2 * log_ratio(rests[:, -count, None], total) + 1 for count in counts),
            log_ratio(left, safe.energy(system.x)) + 1,
            2 * log_ratio(state.smoothing.square(), peak).clamp(min=-3) + 2,
            # An ill-conditioned matrix amplifies the noise in the start.
            5 * log_ratio(safe.energy(problem.start), safe.energy(system.x)).clamp(-1, 1),
            _unevenness(system.A),
            log_ratio(safe.squared(system.A.column_norms()).amin(1, keepdim=True), 0 * total + 1),
        ]

    def _prepare(self, system: System) -> _Problem:
        if self.method != "annealed" and not isinstance(system.A, Positionwise):
            self._entries(system.A, f'(method="{self.method}")')
        if self.sparsity is not None:
            check_sparsity(self.sparsity, system.A)
        noise = variance(self.noise_std, system.data_unit) if self.noise_std else None
        return _Problem(system, noise, least_squares_start(system))

    def _start(self, problem: _Problem) -> _State:
        return self._state_at(problem, problem.start, 0.3 * _peak(problem.start))

    def _warm_start(self, problem: _Problem, state: _State, sources: Tensor) -> _State:
        system = problem.system
        correction = least_squares_start(system._replace(x=system.x - system.A.apply(sources)))
        smoothing = torch.maximum(0.3 * _peak(correction), _WARM_SMOOTHING * _peak(sources))
        return self._state_at(problem, sources + correction, smoothing)

    def _state_at(self, problem: _Problem, sources: Tensor, smoothing: Tensor) -> _State:
        smoothing = self._anneal(sources, smoothing, None)
        zero, blank = torch.zeros_like(smoothing), torch.zeros_like(sources.real)
        memory = Memory(dual=torch.zeros_like(problem.system.x), guard=zero + 8, delta=zero + 1)
        return _State(sources, smoothing, _Momentum(blank, blank, zero), memory)

    def _step(self, problem: _Problem, state: _State, layer: Layer) -> _State:
        (x, A), (before, smoothing, momentum, memory) = problem.system[:2], state
        eps = layer["smoothing"] * smoothing
        power = safe.squared(before) + eps.square()
        if self.method == "annealed":
            momentum = _advanced(momentum, 0.5 * power.log(), layer)
            power = (2 * momentum.extrapolated).exp()
        weights = self._weights(problem.system, before, power, layer)
        delta = self._loading(problem, eps, layer)
        sources, memory = weighted_solution(A, x, weights, delta, before, memory)
        return _State(sources, self._anneal(sources, smoothing, before), momentum, memory)

    def _loading(self, problem: _Problem, eps: Tensor, layer: Layer) -> Loading:
        exponent, noise = 2 - layer["p"], problem.noise_variance
        from_noise = torch.zeros_like(eps) if noise is None else noise ** (exponent / 2)
        if self.method == "regularized":
            return Loading(from_noise, relative=layer["loading"])
        return Loading(from_noise + layer["loading"] * eps**exponent, relative=0.0)

    def _weights(self, system: System, sources: Tensor, power: Tensor, layer: Layer) -> Tensor:
        if layer.prior is None or self._favours_zero:
            return (power.log() * (1 - layer["p"] / 2)).exp()
        power, sources = (flat.reshape(-1, *system.source_shape) for flat in (power, sources))
        return calls.model_variance(layer.prior, power, sources).flatten(1)

    def _anneal(self, sources: Tensor, smoothing: Tensor, before: Tensor | None) -> Tensor:
        if self.method == "annealed":
            if before is not None:
                smoothing = _peak(sources - before).clamp(_FASTEST_ANNEALING * smoothing, smoothing)
        elif self.sparsity is not None and self.sparsity < sources.shape[1]:
            tail = sources.abs().topk(self.sparsity + 1).values[:, -1:]
            smoothing = torch.minimum(smoothing, tail / sources.shape[1])
        else:
            smoothing = torch.zeros_like(smoothing)
        return smoothing.clamp(min=epsilon(smoothing))

    def _status(self, problem: _Problem, previous: _State, state: _State) -> Tensor:
        error = relative_change(state.sources - previous.sources, state.sources)
        if self.method == "annealed":
            # The smoothing biases the answer by several times itself, unless noise hides that.
            reference = _peak(state.sources)
            if problem.noise_variance is not None:
                reference = reference + 1e3 * problem.noise_variance.sqrt()
            error = torch.maximum(error, 16 * state.smoothing / reference.clamp(min=1))
        status = self._verdict(error, 5e-5, 1e-7, floor=16 * epsilon(error))
        return status.masked_fill((state.memory.guard > previous.memory.guard)[:, 0], RUNNING)

    def _review(self, problem: _Problem, state: _State, status: Tensor) -> Tensor:
        system, status = problem.system, super()._review(problem, state, status)
        # Basis pursuit has one answer, whether or not that is sparse.
        if self.p == 1 or not self._favours_zero or has_few_channels(system):
            return status
        return without_false_sparsity(status, system, state.sources, problem.noise_variance)

    def _attach_gradient(self, problem: _Problem, state: _State) -> _State:
        x, A = problem.system[:2]
        loading = state.memory.delta
        if problem.noise_variance is not None:
            from_noise = problem.noise_variance ** (1 - self.p / 2)
            loading = loading + (from_noise - from_noise.detach())

        def penalty(sources: Tensor) -> Tensor:
            return loading * (safe.squared(sources) + state.smoothing.square()) ** (self.p / 2 - 1)

        def gradient_at(sources: Tensor) -> Tensor:
            return A.adjoint(A.apply(sources) - x) + penalty(sources) * sources

        scale = (A.column_norms().square() + penalty(state.sources)).rsqrt()
        return state._replace(sources=with_minimum_gradient(state.sources, gradient_at, scale))

    def _item_bytes(self, problem: _Problem) -> int:
        x, A = problem.system[:2]
        matrices = A.rows * (A.columns + 3 * A.rows) if isinstance(A, Dense) else 0
        return super()._item_bytes(problem) + matrices * x.element_size()


def _unevenness(A: LinearMap) -> Tensor:
    """The logarithm of how far the singular values spread; 0 if they are equal."""
    return (typical_gain(A) * (min(A.rows, A.columns) / A.columns)).clamp(min=1).log()


def _peak(sources: Tensor) -> Tensor:
    return safe.sqrt(safe.squared(sources).amax(1, keepdim=True))


def _advanced(last: _Momentum, magnitudes: Tensor, layer: Layer) -> _Momentum:
    """Extrapolate the logarithms of the magnitudes, and hold back where they have turned."""
    if layer["first"]:
        return _Momentum(magnitudes, magnitudes, last.age)
    drift = magnitudes - last.magnitudes
    aligned = safe.inner((magnitudes - last.extrapolated) * magnitudes.exp(), drift) >= 0
    age = torch.where(aligned, last.age + 1, last.age / 2)
    momentum = layer["momentum"] * age / (age + 3)
    extrapolated = torch.addcmul(magnitudes, momentum, drift.clamp(-1, 1)).clamp(*_LOG_RANGE)
    return _Momentum(magnitudes, extrapolated, age)
