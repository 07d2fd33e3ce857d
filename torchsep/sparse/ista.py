"""Iterative soft thresholding, with its accelerated and learned relatives."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import checks, safe
from torchsep.core.controller import log_ratio
from torchsep.core.schedule import Free, Knob, Layer, Positive, Preset, Scalar
from torchsep.core.solution import RUNNING, Status
from torchsep.core.solver import layers_of, prior_of
from torchsep.core.tensors import epsilon
from torchsep.linalg.stationary import with_minimum_gradient
from torchsep.priors import calls
from torchsep.priors.soft_threshold import SoftThreshold, checked_groups, make_penalty
from torchsep.sparse import ista_parts as parts
from torchsep.sparse.base import (
    SparseSolver,
    System,
    crowding,
    keep_largest,
    sparse_part,
    whitened,
    zero_sources,
)
from torchsep.sparse.evidence import has_few_channels, without_false_sparsity
from torchsep.sparse.ista_parts import Problem, State

_RELATIVE_PENALTY = 1e-3
_ANALYTIC_RIDGE = 0.01
# The extra threshold starts at this share of the largest correlation, and fades at this rate.
_FIRST_EXTRA, _FADING = 0.3, 0.8
_PLAIN_STEPS, _ESCAPING_STEPS = 16, 500
# An answer is not sparse if its support is this share of the observations, and the smaller half of
# it holds more than this share of the energy.
_CROWDED, _SMALL_REST = 0.75, 1e-3


class _Parts(NamedTuple):
    """The five choices that make one algorithm of the family."""

    extrapolate: parts.Extrapolation
    direction: parts.Direction
    continuation: parts.Continuation
    denoise: parts.Denoising
    safeguard: parts.Safeguard


class ISTA(SparseSolver[Problem, State]):
    """Solve the Lasso, `min |x - A s|^2 / 2 + penalty * |s|_1`, by proximal gradient steps.

        y <- s + momentum * (s - s_before)
        s <- prior(y + step * W^H (x - A y), step * threshold)

    The default prior is soft thresholding. The threshold falls geometrically to `penalty`, columns
    are rescaled inside, and after 16 steps the step grows as far as the curvature allows; none of
    this changes the minimum. scikit-learn's `alpha` is `penalty / n`. Data may be complex.

    `matrix` chooses `W`:

    - "adjoint": `W = A`, which gives FISTA or ISTA, on any operator.
    - "analytic": `W = inv(A A^H) A` with support selection (ALISTA). Its threshold follows the
      residual, so its answer is nearly unbiased and is not the Lasso's. `A` must be a matrix.
    - "learned": `W = A` plus a matrix per layer that `unroll` adds (LISTA); for one fixed `A`.

    Shapes: `x (..., n)`, `A (n, m)`, `(..., n, m)` or an operator, result `(..., m)`.

    Learnable per layer: factors on the `step`, `threshold` and `momentum`; the `selection` slope
    of "analytic"; the matrices of "learned"; and the prior's parameters. An adaptive "analytic"
    solver also learns a `colouring`, which moves `W` back towards `A`.

    Sources: Beck and Teboulle (FISTA, 2009); O'Donoghue and Candès (restart, 2015); Gregor and
    LeCun (LISTA, 2010); Liu, Chen, Wang and Yin (ALISTA, 2019).

    Args:
        penalty: The weight of the l1 norm, in the data's units; it overrides `relative_penalty`.
        relative_penalty: The penalty as a fraction of the least one that makes all sources zero.
        nonnegative: Keep the sources non-negative. With `penalty=0` this is NNLS.
        groups: Penalise the Euclidean norms of groups: a size, for consecutive sources, or a
            label for each source.
        prior: A denoiser, `prior(noisy, noise_std)`, which gets the threshold as its `noise_std`.
            By default `priors.SoftThreshold`, to which `nonnegative` and `groups` belong.
        momentum: Use Nesterov momentum, restarted whenever it points uphill.
        continuation: Start with a higher threshold, which saves steps at a small penalty.
        matrix: See above.
        shape: The `(n, m)` of `A`, which "learned" needs.
        step: The step size, as a multiple of `1 / |A|^2`.
        implicit: Differentiate at the solution instead of through the steps.
        max_iter: The most steps.
        tol: Stop when the cost has a subgradient this small, relative to `max |A^H x|`.
    """

    _advice: ClassVar[dict[Status, str]] = {
        Status.DEGENERATE: "it found no sparse answer that explains the data: too many sources are "
        "active, the noise is too strong, or A is ill-conditioned; choose a penalty, or use VAMP",
    }

    def __init__(
        self,
        penalty: float | None = None,
        *,
        relative_penalty: float = _RELATIVE_PENALTY,
        nonnegative: bool = False,
        groups: int | Sequence[int] | None = None,
        prior: nn.Module | None = None,
        momentum: bool = True,
        continuation: bool = True,
        matrix: Literal["adjoint", "analytic", "learned"] = "adjoint",
        shape: Sequence[int] | None = None,
        step: float = 1.0,
        implicit: bool = False,
        max_iter: int = 20_000,
        tol: float | None = None,
    ) -> None:
        super().__init__(max_iter, tol, prior)
        calls.check_call(prior, "denoiser")
        self.penalty = checks.optional_number("penalty", penalty, least=0)
        self.relative_penalty = checks.number("relative_penalty", relative_penalty, least=0)
        self.nonnegative = checks.flag("nonnegative", nonnegative)
        self.groups = checked_groups(groups)
        if prior is not None and (self.nonnegative or groups is not None):
            raise ValueError("nonnegative and groups set the default prior; give them or prior")
        self.momentum = checks.flag("momentum", momentum)
        self.continuation = checks.flag("continuation", continuation)
        self.matrix = checks.choice("matrix", matrix, ("adjoint", "analytic", "learned"))
        self.shape = None if shape is None else checks.integers("shape", shape, least=1)
        if len(self.shape or ()) != (2 if matrix == "learned" else 0):
            raise ValueError('shape=(n, m) is needed by matrix="learned", and used by no other')
        self.step = checks.number("step", step, above=0)
        self.implicit = checks.flag("implicit", implicit)
        if implicit and matrix == "analytic":
            raise ValueError('implicit=True needs a cost to minimise; matrix="analytic" has none')
        if implicit and not self._favours_zero:
            raise ValueError("implicit=True needs a cost to minimise; this prior states none")
        self.matrices: nn.Parameter | None = None

    def _parts(self) -> _Parts:
        if self.matrix == "analytic":
            # Learned steps are long, and would blow up on atoms more coherent than training's.
            long_steps = self.schedule is not None or self.step > 1
            safeguard = parts.stable_step if long_steps else parts.constant_step
            continuation = parts.residual_threshold
        else:
            # Another prior's fixed point moves with the step, so that step must stay.
            safeguard = parts.growing_step if self._favours_zero else parts.constant_step
            continuation = parts.fading_threshold
        direction: parts.Direction = parts.partly_coloured if self._colours else parts.gradient
        return _Parts(
            parts.nesterov if self.momentum else parts.no_momentum,
            direction if self.matrices is None else parts.learned_direction,
            continuation if self.continuation else parts.no_continuation,
            parts.shrink if self._favours_zero else parts.call_prior,
            safeguard,
        )

    def _knobs(self, index: int) -> dict[str, Knob]:
        knobs: dict[str, Knob] = {"step": Positive(self.step), "threshold": Positive(1.0)}
        if self.momentum:
            knobs["momentum"] = Positive(1.0)
        if self.matrix == "analytic" and self._favours_zero:
            knobs["selection"] = Positive(1.0)
        if self._colours:
            knobs["colouring"] = Free(0.0)
        if self.matrices is not None:
            knobs["matrix"] = Preset(self.matrices[index])  # type: ignore[arg-type]
        if self.matrix == "analytic":
            knobs["escaping"] = Preset(self._can_be_trapped and index < _ESCAPING_STEPS)
        else:
            knobs["fading"] = Preset(_FIRST_EXTRA * _FADING**index)
            knobs["growing"] = Preset(index >= _PLAIN_STEPS)
        return knobs

    @property
    def _colours(self) -> bool:
        return self._adaptive and self.matrix == "analytic"

    def _statistics(self, problem: Problem, previous: State, state: State) -> list[Scalar]:
        left, rows = safe.energy(state.residual), problem.system.observations
        statistics = [
            *super()._statistics(problem, previous, state),
            *crowding(state.sources, problem.system),
            0.5 * log_ratio(left, safe.energy(problem.x)),
            5 * log_ratio(left, safe.energy(previous.residual)).clamp(-1, 1),
            2 * log_ratio(safe.energy(state.move), left).clamp(-2, 2),
            ((state.sources != 0).to(left.dtype).sum(1) * (3 / rows)).clamp(max=4) - 1,
            state.age / (state.age + 2),
        ]
        if problem.colouring is None:
            return statistics
        # Noise and missing sources leave residuals of different colours.
        colour = safe.inner(state.residual, problem.colouring.apply(state.residual))
        unevenness = safe.energy(problem.colouring.matrix.flatten(1)) / problem.A.rows
        return [
            *statistics,
            10 * log_ratio(colour, left).clamp(min=-0.5),
            unevenness.clamp(min=1).log(),
        ]

    def _add_parameters(self, layers: int) -> None:
        super()._add_parameters(layers)
        if self.shape is not None:
            self.matrices = nn.Parameter(torch.zeros(layers, *self.shape))

    @property
    def _compresses(self) -> bool:
        return self.matrix != "learned"

    @property
    def _favours_zero(self) -> bool:
        return calls.is_plain(prior_of(self), SoftThreshold)

    @property
    def _can_be_trapped(self) -> bool:
        """Classical ALISTA minimises no cost, so a fixed point is not yet an answer."""
        follows_residual = self.matrix == "analytic" and self.continuation
        return follows_residual and self._favours_zero and not self._fixed

    @property
    def _recovers(self) -> bool:
        """With no penalty or prior of the user's choice, the aim is the sources, not a cost."""
        chosen = self.penalty, self.groups, self.prior
        default = self.relative_penalty <= _RELATIVE_PENALTY and not self.nonnegative
        return default and all(option is None for option in chosen)

    @property
    def _assumes_even_noise(self) -> bool:
        return self._recovers and self.matrix != "analytic"

    def _prepare(self, system: System) -> Problem:
        x, A, colouring = system.x, system.A, None
        if self.shape is not None and self.shape != [A.rows, A.columns]:
            raise ValueError(f"A is {A.rows} x {A.columns}, but the solver's shape is {self.shape}")
        if self.matrix == "analytic":
            whitener, A = whitened(self._entries(A, '(matrix="analytic")'), _ANALYTIC_RIDGE)
            x = whitener.apply(x)
            colouring = parts.colouring_of(whitener) if self._colours else None
        correlation, prior = A.adjoint(x), prior_of(self)
        options: Any = prior if prior is not None and self._favours_zero else self
        penalty = make_penalty(options.nonnegative, options.groups, correlation)
        if self.penalty is None:
            weight = self.relative_penalty * penalty.magnitudes(correlation).amax(1, keepdim=True)
        else:
            weight = self.penalty / system.data_unit * (system.source_unit / system.data_unit)

        if not self._favours_zero:
            # Another prior must see the sources in their own proportions.
            norms = torch.ones_like(weight[:1])
        elif penalty.groups is None:
            A, norms = A.unit_columns()
        else:
            # A group shrinks as one only if its columns keep their proportions.
            squares = A.column_norms().square().expand(-1, A.columns)
            means = penalty.group_sums(squares) / penalty.group_sums(torch.ones_like(squares))
            norms = torch.where(means == 0, 1.0, means).sqrt()
            A = A.divided(norms)
        peak = (correlation / norms).abs().amax(1, keepdim=True)
        step = 1 / A.squared_norm()
        return Problem(system, x, A, norms, penalty, weight / norms, peak, step, colouring)

    def _start(self, problem: Problem) -> State:
        sources, x, peak = zero_sources(problem.system), problem.x, problem.peak
        zero = torch.zeros_like(peak)
        height = zero + 1 if self.matrix == "analytic" else peak
        return State(sources, sources, zero, peak, x, 0 * x, zero + 1, height)

    def _warm_start(self, problem: Problem, state: State, sources: Tensor) -> State:
        sources = sources * problem.norms
        if self.matrix == "analytic":
            # Its threshold comes from the residual, which a dense guess could make vanish.
            sources = sparse_part(sources, problem.system)
        warm = state._replace(sources=sources, residual=problem.x - problem.A.apply(sources))
        if self.matrix == "analytic":
            return warm
        # The nearer the guess is to a fixed point, the less continuation it needs.
        denoise, layer = self._parts().denoise, layers_of(self).at(0, sources)
        left, whole = (parts.distance_to_go(problem, at, layer, denoise) for at in (warm, state))
        return warm._replace(height=problem.peak * safe.divide(left, whole).clamp(max=1))

    def _step(self, problem: Problem, state: State, layer: Layer) -> State:
        extrapolate, direction, continuation, denoise, safeguard = self._parts()
        step = layer["step"] * problem.step * state.boost
        point, residual = extrapolate(state, layer)
        extra = continuation(state, residual, layer)
        threshold = (layer["threshold"] * step) * (problem.weights + extra)
        noisy = torch.addcmul(point, step, direction(problem, residual, layer))
        proposal = parts.Proposal(point, residual, denoise(problem, noisy, threshold, layer), step)
        sources, remaining, boost = safeguard(problem, state, proposal, layer)

        move, correction = sources - state.sources, (sources - point).detach()
        age = torch.where(safe.inner(correction, move.detach()) < 0, 0.0, state.age + 1)
        slope = safe.energy(correction).sqrt() / step.detach()
        residuals = remaining, remaining - state.residual
        state = State(sources, move, age, slope, *residuals, boost, state.height)
        if self.matrix == "analytic":
            return parts.escaping(problem, state) if layer["escaping"] else state
        # The subgradient is that of a cost whose penalty is higher by `extra`.
        return state._replace(slope=slope + extra.detach())

    def _status(self, problem: Problem, previous: State, state: State) -> Tensor:
        rounding = 0.5 * epsilon(state.slope) * safe.energy(state.sources).sqrt() / problem.step
        # Without any correlation, only a prior that moves the sources has anything to converge.
        scale = torch.where(problem.peak > 0, problem.peak, 1.0)
        error, floor = (safe.divide(size, scale) for size in (state.slope, rounding))
        status = self._verdict(error, 1e-5, 1e-9, floor)
        if not self._can_be_trapped:
            return status
        return status.masked_fill((state.height != previous.height)[:, 0], RUNNING)

    def _review(self, problem: Problem, state: State, status: Tensor) -> Tensor:
        status, rows = super()._review(problem, state, status), problem.system.observations
        if self._recovers and (self._can_be_trapped or not has_few_channels(problem.system)):
            status = without_false_sparsity(status, problem.system, self._sources(problem, state))
        if not self._can_be_trapped:
            return status
        wrong = parts.is_trapped(problem, state)
        if rows < problem.A.columns:
            # With as many sources as observations, any support fits the data.
            crowded = (state.sources != 0).sum(1, keepdim=True) >= _CROWDED * rows
            rest = state.sources - keep_largest(state.sources, max(rows // 2, 1))
            wrong = wrong | crowded & (safe.energy(rest) > _SMALL_REST * safe.energy(state.sources))
        return status.masked_fill(wrong[:, 0] & (status == Status.CONVERGED), Status.DEGENERATE)

    def _sources(self, problem: Problem, state: State) -> Tensor:
        return state.sources / problem.norms

    def _attach_gradient(self, problem: Problem, state: State) -> State:
        A, penalty = problem.A, problem.penalty

        def gradient_at(sources: Tensor) -> Tensor:
            pull = safe.divide(problem.weights, penalty.magnitudes(sources))
            return A.adjoint(A.apply(sources) - problem.x) + pull * sources

        active = (state.sources != 0).to(problem.peak.dtype)
        return state._replace(sources=with_minimum_gradient(state.sources, gradient_at, active))
