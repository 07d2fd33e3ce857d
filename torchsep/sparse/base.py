"""What the sparse solvers share: their call, and the units in which they work."""

from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsep.core import checks, safe
from torchsep.core.solution import RUNNING, Solution, Status
from torchsep.core.solver import Solver
from torchsep.core.tensors import TensorLike, full_precision
from torchsep.linalg.conjugate_gradient import conjugate_gradient
from torchsep.linalg.dense import Dense
from torchsep.linalg.maps import LinearMap
from torchsep.linalg.matrix_operator import bind
from torchsep.linalg.operator import Bound, Operator

Problem = TypeVar("Problem", bound=tuple)
State = TypeVar("State", bound=tuple)

# About how many vectors of each length a step holds at once.
_LIVE_VECTORS = 16
_START_RIDGE = 1e-3
_START_CG_STEPS = 10


class System(NamedTuple):
    """`x = A s + noise` in units where the data and the columns have a mean square of 1.

    A tall dense system is replaced by the square one that has the same least-squares cost.

    Attributes:
        data_unit: The user's data are `data_unit * x`; shape `(batch, 1)`, as the next two.
        source_unit: The user's sources are `source_unit * s`.
        outside: The energy of the data that a tall system's columns cannot reach.
        observations: The user's `n`.
    """

    x: Tensor
    A: LinearMap
    data_unit: Tensor
    source_unit: Tensor
    outside: Tensor
    observations: int


class SparseSolver(Solver[Problem, State]):
    """A problem's first field is its `System`, and a state's first field the sources."""

    def solve(self, x: TensorLike, A: TensorLike | Operator, *, history: bool = False) -> Solution:
        """Recover sparse sources.

        Args:
            x: Observations, shape `(..., n)`, or `(..., *data_shape)` for an operator.
            A: A matrix `(n, m)`, a batch of them `(..., n, m)`, or an `Operator`.
            history: Keep the sources after every step.

        Returns:
            A solution whose value has shape `(..., m)`, or `(..., *source_shape)`.
        """
        device = x.device if isinstance(x, Tensor) else getattr(A, "device", "cpu")
        with full_precision(torch.device(device)):
            bound = bind(A, x, checked=not self._fixed)
            if not self._fixed:
                checks.finite("x", bound.x.reshape(*bound.batch_shape, -1))
            problem = self._prepare(self._normalise(bound))
            run = self._iterate(
                problem, bound.batch_shape, bound.x.device, bound.precision, history
            )
        shape = (*bound.batch_shape, *bound.source_shape)
        steps = None if run.history is None else run.history.reshape(len(run.history), *shape)
        return Solution(run.outputs[0].reshape(shape), run.status, run.iterations, steps)

    def _prepare(self, system: System) -> Problem:
        """Everything that the steps need, computed once for the whole batch."""
        raise NotImplementedError

    @property
    def _compresses(self) -> bool:
        return True

    def _normalise(self, bound: Bound) -> System:
        A, gain = bound.map.normalised()
        data_unit = safe.rms(bound.x)
        x, outside, observations = bound.x / data_unit, torch.zeros_like(data_unit), A.rows
        if isinstance(A, Dense) and A.rows > A.columns and self._compresses:
            basis, A = A.compressed()
            inside = basis.adjoint(x)
            x, outside = inside, safe.energy(x - basis.apply(inside))
        return System(x, A, data_unit, data_unit / gain, outside, observations)

    def _entries(self, A: LinearMap, option: str = "") -> Dense:
        if not isinstance(A, Dense):
            raise TypeError(
                f"{type(self).__name__}{option} needs the entries of A, which a matrix-free "
                "operator does not give; pass a matrix, or use plain ISTA, IHT or IRLS"
            )
        return A

    def _unit_columns(self, A: LinearMap) -> tuple[LinearMap, Tensor]:
        """As `A.unit_columns`, but equal norms become one number, which is quicker to use."""
        if not (self._fixed or A.column_norms().requires_grad):
            norms = A.column_norms()
            if (norms - 1).abs().max() <= 1e-5:
                return A, torch.ones_like(norms[:1, :1])
        return A.unit_columns()

    def _status_at_start(self, problem: Any, state: State) -> Tensor:
        silent = safe.energy(problem[0].x.detach())[:, 0] == 0
        return torch.where(silent, int(Status.CONVERGED), RUNNING)

    def _review(self, problem: Any, state: Any, status: Tensor) -> Tensor:
        # Beside sources whose energy has overflowed, any step looks small enough to stop.
        return status.masked_fill(~safe.energy(state[0])[:, 0].isfinite(), Status.DIVERGED)

    def _finish(self, problem: Any, state: Any) -> tuple[Tensor, ...]:
        return (self._sources(problem, state) * problem[0].source_unit,)

    def _sources(self, problem: Problem, state: State) -> Tensor:
        """The sources of a state, in the units of the `System`."""
        return state[0]

    def _item_bytes(self, problem: Any) -> int:
        x, A = problem[0][:2]
        own = 2 * A.rows * A.columns if isinstance(A, Dense) and not A.shared else 0
        return x.element_size() * (_LIVE_VECTORS * (A.rows + A.columns) + own)


def zero_sources(system: System) -> Tensor:
    """Zeros that depend on the data, so that an answer reached in no step still has a gradient."""
    x, A = system.x, system.A
    zeros = 0 * (x[:, :1] if isinstance(A, Dense) or A.like.is_complex() else x[:, :1].real)
    return zeros.expand(-1, A.columns).contiguous()


def least_squares_start(system: System) -> Tensor:
    """The minimum-norm solution, slightly regularised."""
    x, A = system.x, system.A
    if isinstance(A, Dense):
        whitener, whitened = A.whitened(_START_RIDGE)
        return whitened.adjoint(whitener.apply(x))
    return conjugate_gradient(lambda s: A.adjoint(A.apply(s)), A.adjoint(x), _START_CG_STEPS)


def relative_change(move: Tensor, sources: Tensor) -> Tensor:
    """`|move| / |sources|` per item, at most 1; shape `(batch, 1)`."""
    moved, size = safe.energy(move), safe.energy(sources)
    return safe.divide(moved, torch.maximum(size, moved)).sqrt()


def check_sparsity(sparsity: int, A: LinearMap) -> int:
    if sparsity > A.columns:
        raise ValueError(f"sparsity is {sparsity}, but A has only {A.columns} columns")
    return sparsity
