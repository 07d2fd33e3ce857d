"""Iterative soft thresholding, with its accelerated and learned relatives."""

from collections.abc import Sequence
from numbers import Integral
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import checks, safe
from torchsep.core.schedule import Knob, Layer, Positive
from torchsep.core.tensors import epsilon
from torchsep.linalg.dense import times
from torchsep.linalg.maps import LinearMap
from torchsep.linalg.stationary import with_minimum_gradient
from torchsep.sparse.base import SparseSolver, System, zero_sources
from torchsep.sparse.shrinkage import Penalty, make_penalty

# Continuation: an extra threshold, in units of the largest correlation, that fades at this rate.
_FIRST_EXTRA = 0.3
_FADING = 0.8
_ANALYTIC_RIDGE = 0.01
# A gradient step is stable while its size times the curvature stays below this.
_STABLE = 2.0
# Once the sources are sparse, the curvature that they meet lies far below `|A|^2`. So after some
# plain steps, the step grows while that holds.
_PLAIN_STEPS = 16
_GROWTH, _RETREAT, _MOST_BOOST = 1.1, 0.6, 32


class _Problem(NamedTuple):
    system: System
    x: Tensor
    A: LinearMap  # with unit columns; its sources are `norms` times the system's
    norms: Tensor
    penalty: Penalty
    weights: Tensor  # each source's share of the penalty
    peak: Tensor  # the largest correlation of an atom with the data
    step: Tensor


class _State(NamedTuple):
    sources: Tensor
    move: Tensor  # from the sources before
    age: Tensor  # steps since the momentum restarted
    slope: Tensor  # the norm of a subgradient of the cost
    residual: Tensor
    residual_move: Tensor
    boost: Tensor  # a factor on the step, which the curvature met so far allows


class ISTA(SparseSolver[_Problem, _State]):
    """Solve the Lasso, `min |x - A s|^2 / 2 + penalty * |s|_1`, by proximal gradient steps.

        y <- s + momentum * (s - s_before)
        s <- shrink(y + step * W^H (x - A y), step * threshold)

    The threshold falls geometrically to `penalty`, columns are rescaled inside, and after
    16 steps the step grows as far as the curvature allows; none of this changes the minimum.
    scikit-learn's `alpha` is `penalty / n`. Data may be complex.

    `matrix` chooses `W`:

    - "adjoint": `W = A`, which gives FISTA or ISTA, on any operator.
    - "analytic": `W = inv(A A^H) A` with support selection (ALISTA). Its threshold follows the
      residual, so its answer is nearly unbiased and is not the Lasso's. `A` must be a matrix.
    - "learned": `W = A` plus a matrix per layer that `unroll` adds (LISTA); for one fixed `A`.

    Shapes: `x (..., n)`, `A (n, m)`, `(..., n, m)` or an operator, result `(..., m)`.

    Learnable per layer: factors on the `step`, `threshold` and `momentum`; the `selection` slope
    of "analytic"; the matrices of "learned".

    Sources: Beck and Teboulle (FISTA, 2009); O'Donoghue and Candès (restart, 2015); Gregor and
    LeCun (LISTA, 2010); Liu, Chen, Wang and Yin (ALISTA, 2019).

    Args:
        penalty: The weight of the l1 norm, in the data's units; it overrides `relative_penalty`.
        relative_penalty: The penalty as a fraction of the least one that makes all sources zero.
        nonnegative: Keep the sources non-negative. With `penalty=0` this is NNLS.
        groups: Penalise the Euclidean norms of groups: a size, for consecutive sources, or a
            label for each source.
        momentum: Use Nesterov momentum, restarted whenever it points uphill.
        continuation: Start with a higher threshold, which saves steps at a small penalty.
        matrix: See above.
        shape: The `(n, m)` of `A`, which "learned" needs.
        step: The step size, as a multiple of `1 / |A|^2`.
        implicit: Differentiate at the solution instead of through the steps.
        max_iter: The most steps.
        tol: Stop when the cost has a subgradient this small, relative to `max |A^H x|`.
    """

    def __init__(
        self,
        penalty: float | None = None,
        *,
        relative_penalty: float = 1e-3,
        nonnegative: bool = False,
        groups: int | Sequence[int] | None = None,
        momentum: bool = True,
        continuation: bool = True,
        matrix: Literal["adjoint", "analytic", "learned"] = "adjoint",
        shape: Sequence[int] | None = None,
        step: float = 1.0,
        implicit: bool = False,
        max_iter: int = 20_000,
        tol: float | None = None,
    ) -> None:
        super().__init__(max_iter, tol)
        self.penalty = checks.optional_number("penalty", penalty, least=0)
        self.relative_penalty = checks.number("relative_penalty", relative_penalty, least=0)
        self.nonnegative = checks.flag("nonnegative", nonnegative)
        self.groups: int | list[int] | None = None
        if groups is not None:
            sized = isinstance(groups, Integral)
            self.groups = (checks.integer if sized else checks.integers)(
                "groups", groups, int(sized)
            )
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
        self.matrices: nn.Parameter | None = None

    def _knobs(self, index: int) -> dict[str, Knob]:
        knobs: dict[str, Knob] = {"step": Positive(self.step), "threshold": Positive(1.0)}
        if self.momentum:
            knobs["momentum"] = Positive(1.0)
        if self.matrix == "analytic":
            knobs["selection"] = Positive(1.0)
        return knobs

    def _add_parameters(self, layers: int) -> None:
        super()._add_parameters(layers)
        if self.shape is not None:
            self.matrices = nn.Parameter(torch.zeros(layers, *self.shape))

    @property
    def _compresses(self) -> bool:
        return self.matrix != "learned"

    def _prepare(self, system: System) -> _Problem:
        x, A = system.x, system.A
        if self.shape is not None and self.shape != [A.rows, A.columns]:
            raise ValueError(f"A is {A.rows} x {A.columns}, but the solver's shape is {self.shape}")
        if self.matrix == "analytic":
            whitener, A = self._entries(A, '(matrix="analytic")').whitened(_ANALYTIC_RIDGE)
            x = whitener.apply(x)
        correlation = A.adjoint(x)
        if self.nonnegative and correlation.is_complex():
            raise TypeError("nonnegative=True has no meaning for the complex x or A given")
        penalty = make_penalty(self.nonnegative, self.groups, correlation)
        if self.penalty is None:
            weight = self.relative_penalty * penalty.magnitudes(correlation).amax(1, keepdim=True)
        else:
            weight = self.penalty / system.data_unit * (system.source_unit / system.data_unit)

        if self.groups is None:
            A, norms = A.unit_columns() if self.matrix == "analytic" else self._unit_columns(A)
        else:
            # A group shrinks as one only if its columns keep their proportions.
            squares = A.column_norms().square().expand(-1, A.columns)
            means = penalty.group_sums(squares) / penalty.group_sums(torch.ones_like(squares))
            norms = torch.where(means == 0, 1.0, means).sqrt()
            A = A.divided(norms)
        peak = (correlation / norms).abs().amax(1, keepdim=True)
        return _Problem(system, x, A, norms, penalty, weight / norms, peak, 1 / A.squared_norm())

    def _start(self, problem: _Problem) -> _State:
        sources = zero_sources(problem.system)
        zero = torch.zeros_like(problem.peak)
        return _State(sources, sources, zero, problem.peak, problem.x, 0 * problem.x, zero + 1)

    def _step(self, problem: _Problem, state: _State, layer: Layer) -> _State:
        A, step = problem.A, layer["step"] * problem.step * state.boost
        point, residual = state.sources, state.residual
        if self.momentum:
            momentum = layer["momentum"] * state.age / (state.age + 2)
            point = torch.addcmul(point, momentum, state.move)
            residual = torch.addcmul(residual, momentum, state.residual_move)
        descent = A.adjoint(residual)
        if self.matrices is not None:
            offsets = self.matrices[layer.index].to(problem.peak)
            descent = descent + times(residual, offsets[None]) / A.rows**0.5

        if not self.continuation:
            extra = torch.zeros_like(problem.peak)
        elif self.matrix == "analytic":
            extra = 2 * safe.sqrt(safe.energy(residual) / A.rows)
        else:
            extra = _FIRST_EXTRA * _FADING**layer.index * problem.peak
        selection = layer.values.get("selection")
        threshold = (layer["threshold"] * step) * (problem.weights + extra)
        sources = problem.penalty.shrink(torch.addcmul(point, step, descent), threshold, selection)
        if self.matrix == "analytic" and (self.schedule is not None or self.step > 1):
            sources = _restrained(A, point, sources, step)

        move, correction = sources - state.sources, (sources - point).detach()
        age = torch.where(safe.inner(correction, move.detach()) < 0, 0.0, state.age + 1)
        remaining, length, boost = (
            problem.x - A.apply(sources),
            safe.energy(correction),
            state.boost,
        )
        slope = length.sqrt() / step.detach()
        if self.matrix != "analytic":
            slope = slope + extra.detach()
            if layer.index >= _PLAIN_STEPS:
                gentle = step * safe.energy((remaining - residual).detach()) < length
                boost = (boost * torch.where(gentle, _GROWTH, _RETREAT)).clamp(1, _MOST_BOOST)
        return _State(sources, move, age, slope, remaining, remaining - state.residual, boost)

    def _status(self, problem: _Problem, previous: _State, state: _State) -> Tensor:
        rounding = 0.5 * epsilon(state.slope) * safe.energy(state.sources).sqrt() / problem.step
        error, floor = (safe.divide(size, problem.peak) for size in (state.slope, rounding))
        return self._verdict(error, 1e-5, 1e-9, floor)

    def _sources(self, problem: _Problem, state: _State) -> Tensor:
        return state.sources / problem.norms

    def _attach_gradient(self, problem: _Problem, state: _State) -> _State:
        A, penalty = problem.A, problem.penalty

        def gradient_at(sources: Tensor) -> Tensor:
            pull = safe.divide(problem.weights, penalty.magnitudes(sources))
            return A.adjoint(A.apply(sources) - problem.x) + pull * sources

        active = (state.sources != 0).to(problem.peak.dtype)
        return state._replace(sources=with_minimum_gradient(state.sources, gradient_at, active))


def _restrained(A: LinearMap, point: Tensor, target: Tensor, step: Tensor) -> Tensor:
    """`target`, or a point on the way to it if the curvature along the way makes `step` unstable.

    Learned steps are long, and would blow up on a dictionary more coherent than training's.
    """
    move = target - point
    excess = safe.divide(step * safe.energy(A.apply(move)), _STABLE * safe.energy(move))
    return torch.addcmul(target, 1 / excess.clamp(min=1) - 1, move)
