"""Normalised iterative hard thresholding."""

from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchsep.core import checks, safe
from torchsep.core.batch import choose
from torchsep.core.schedule import Knob, Layer, Positive, Preset
from torchsep.core.solution import Status
from torchsep.core.tensors import epsilon
from torchsep.linalg.maps import LinearMap
from torchsep.sparse.base import (
    SparseSolver,
    System,
    check_sparsity,
    keep_largest,
    least_squares_start,
    zero_sources,
)
from torchsep.sparse.evidence import without_false_sparsity

# A sparsity that the user gave is doubted only if the data speak against it by so many nats.
_TRUST = 5.0


class _Problem(NamedTuple):
    system: System
    A: LinearMap  # with unit columns; its sources are `norms` times the system's
    norms: Tensor
    sparsity: int
    start: Tensor


class _State(NamedTuple):
    sources: Tensor
    residual: Tensor
    backtracking: Tensor  # halves with every rejected step in a row
    proposal: Tensor  # the squared length of the last step tried, taken or not


class IHT(SparseSolver[_Problem, _State]):
    """Minimise `|x - A s|` over sources with at most `sparsity` non-zero entries.

        g <- A^H (x - A s)
        s <- keep_largest(s + step * |g_S|^2 / |A g_S|^2 * g)

    where `S` is the current support. A step that would raise the residual is rejected and tried
    again at half the length. Columns are scaled to unit norm inside, so their norms do not
    matter. Data may be real or complex, and `A` any operator.

    Shapes: `x (..., n)`, `A (n, m)`, `(..., n, m)` or an operator, result `(..., m)`.

    Learnable per layer: the `step` on the support, and a factor `entry` on it for the others.

    Source: Blumensath and Davies, "Normalized iterative hard thresholding", 2010.

    Args:
        sparsity: The number of non-zero sources; by default a quarter of the observations.
        init: Start from "zero", or from the largest entries of the "lstsq" solution.
        max_iter: The most steps.
        tol: The relative length of a step at which to stop.
    """

    _favours_zero = _assumes_even_noise = True
    _advice: ClassVar[dict[Status, str]] = {
        Status.DEGENERATE: "it found no answer this sparse that explains the data; raise sparsity, "
        "or use VAMP if A is ill-conditioned",
    }

    def __init__(
        self,
        sparsity: int | None = None,
        *,
        init: Literal["zero", "lstsq"] = "zero",
        max_iter: int = 5000,
        tol: float | None = None,
    ) -> None:
        super().__init__(max_iter, tol)
        self.sparsity = None if sparsity is None else checks.integer("sparsity", sparsity, least=1)
        self.init = checks.choice("init", init, ("zero", "lstsq"))

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {"step": Positive(1.0), "entry": Positive(1.0), "first": Preset(index == 0)}

    def _prepare(self, system: System) -> _Problem:
        A, norms = system.A.unit_columns()
        default = min(max(system.observations // 4, 1), A.columns)
        sparsity = check_sparsity(self.sparsity or default, A)
        if system.start is not None or self.init == "zero":
            return _Problem(system, A, norms, sparsity, zero_sources(system))
        start = least_squares_start(system._replace(A=A))
        return _Problem(system, A, norms, sparsity, keep_largest(start, sparsity))

    def _start(self, problem: _Problem) -> _State:
        residual = problem.system.x - problem.A.apply(problem.start)
        one = torch.ones_like(problem.system.data_unit)
        return _State(problem.start, residual, one, one)

    def _warm_start(self, problem: _Problem, state: _State, sources: Tensor) -> _State:
        start = keep_largest(sources * problem.norms, problem.sparsity)
        return self._start(problem._replace(start=start))

    def _step(self, problem: _Problem, state: _State, layer: Layer) -> _State:
        A, gradient = problem.A, problem.A.adjoint(state.residual)
        support = state.sources != 0
        if layer["first"]:
            steepest = keep_largest(gradient, problem.sparsity) != 0
            support = torch.where(support.any(1, keepdim=True), support, steepest)
        along = gradient * support
        length = safe.divide(safe.energy(along), safe.energy(A.apply(along)), fallback=1.0)
        direction = torch.where(support, gradient, layer["entry"] * gradient)
        trial = state.sources + layer["step"] * state.backtracking * length * direction
        move = keep_largest(trial, problem.sparsity) - state.sources

        # Judged on the image of the move, the gain keeps its precision however small it is.
        image = A.apply(move)
        worse = safe.energy(image) > 2 * safe.inner(image, state.residual)
        tried = state._replace(proposal=safe.energy(move.detach()))
        taken = tried._replace(
            sources=state.sources + move,
            residual=state.residual - image,
            backtracking=torch.ones_like(length),
        )
        return choose(worse[:, 0], tried._replace(backtracking=state.backtracking / 2), taken)

    def _status(self, problem: _Problem, previous: _State, state: _State) -> Tensor:
        length = safe.divide(state.proposal, safe.energy(state.sources)).sqrt()
        error, floor = length / previous.backtracking, epsilon(length) / previous.backtracking
        return self._verdict(error, 1e-6, 1e-10, floor)

    def _review(self, problem: _Problem, state: _State, status: Tensor) -> Tensor:
        status, sources = super()._review(problem, state, status), self._sources(problem, state)
        lead = None if self.sparsity is None else -_TRUST
        return without_false_sparsity(status, problem.system, sources, lead=lead)

    def _sources(self, problem: _Problem, state: _State) -> Tensor:
        return state.sources / problem.norms
