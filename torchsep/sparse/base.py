"""What the sparse solvers share: their call, and the units in which they work."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsep.core import loop, safe
from torchsep.core.schedule import Scalar
from torchsep.core.solution import RUNNING, Solution, Status
from torchsep.core.solver import Solver
from torchsep.core.tensors import TensorLike
from torchsep.linalg import factor
from torchsep.linalg.conjugate_gradient import conjugate_gradient
from torchsep.linalg.dense import Dense
from torchsep.linalg.maps import LinearMap
from torchsep.operators.base import Bound, Operator, read_start
from torchsep.operators.matrix import bind
from torchsep.operators.positionwise import Positionwise
from torchsep.sparse.posterior import SparseSolution

Problem = TypeVar("Problem", bound=tuple)
State = TypeVar("State", bound=tuple)

# About how many vectors of each length a step holds at once.
_LIVE_VECTORS = 16
_START_RIDGE = 1e-3
_START_CG_STEPS = 10
# Keeps the zero eigenvalues of a rank-deficient matrix out of a geometric mean.
_LEAST_RIDGE = 2e-3
_LOUD = 10


class System(NamedTuple):
    """A sparse solver's problem, `x = A s + noise`, **in rescaled units**.

    Each item's data are divided by their root mean square, and `A` by the root mean square of its
    column norms. That is why a solver's results do not depend on the user's units. An option that
    has units must be converted: a bound on the sources is `bound / system.source_unit`, and a noise
    level is `noise_std / system.data_unit`.

    A matrix with more rows than columns is replaced by a square one with the same least-squares
    minimum. Sources are flat here, `(batch, m)`, whatever their own shape.

    Attributes:
        x: The data, shape `(batch, n)`.
        A: A `LinearMap`, with `apply` and `adjoint`.
        data_unit: The user's data are `data_unit * x`; shape `(batch, 1)`, as the next two.
        source_unit: The user's sources are `source_unit * s`.
        outside: The energy of the data that the columns of a tall matrix cannot reach.
        observations: The user's `n`.
        source_shape: The shape of one item's sources, as the user and a prior see them.
        start: The user's `start` in these units, or None.
    """

    x: Tensor
    A: LinearMap
    data_unit: Tensor
    source_unit: Tensor
    outside: Tensor
    observations: int
    source_shape: tuple[int, ...] = ()
    start: Tensor | None = None


class SparseSolver(Solver[Problem, State]):
    """The base class of solvers for a known `A`. It checks and rescales their input.

    The hooks work in the rescaled units of a `System`, and `solve` converts the answer back. A
    problem's first field must be its `System`, and a state's first field the sources `(batch, m)`.
    """

    def solve(
        self,
        x: TensorLike,
        A: TensorLike | Operator,
        *,
        start: TensorLike | None = None,
        history: bool = False,
    ) -> Solution:
        """Recover sparse sources.

        Args:
            x: Observations, shape `(..., n)`, or `(..., *data_shape)` for an operator.
            A: A matrix `(n, m)`, a batch of them `(..., n, m)`, or an `Operator`.
            start: A guess of the sources, such as the answer to a similar problem. It has the
                answer's shape, or one that broadcasts to it.
            history: Keep the sources after every step.

        Returns:
            A solution whose value has shape `(..., m)`, or `(..., *source_shape)`.
        """
        bound, failed = bind_matrix(A, x, checked=not self._fixed)
        system: System

        def problem(x: Tensor) -> Problem:
            nonlocal system
            system = self._normalise(bound._replace(x=x))
            if start is not None:
                guess = read_start(start, bound, zero_sources(system), not self._fixed)
                system = system._replace(start=guess / system.source_unit)
            return self._prepare(system)

        def solution(*fields: Any) -> Solution:
            remarks = _loud_rows(bound.map) if self._assumes_even_noise and not self._fixed else ()
            return self._solution(SparseSolution(*fields[:4], remarks=remarks), fields[4:], system)

        return self._solve_batch(bound.batch("x", failed), problem, solution, history)

    @abstractmethod
    def _prepare(self, system: System) -> Problem:
        """The problem: `system`, then whatever the steps need that can be computed once."""

    def _warm_start(self, problem: Problem, state: State, sources: Tensor) -> State:
        """The first state if the user gave `start`, which is `sources` in the system's units.

        `state` comes from `_start`. A solver whose state holds more than the sources must define
        this in order to take a `start`.
        """
        if len(state) > 1 or type(self)._sources is not SparseSolver._sources:
            raise TypeError(f"{type(self).__name__} takes no start until it defines _warm_start")
        kind: Any = type(state)
        return kind(sources) if hasattr(state, "_fields") else kind([sources])

    def _sources(self, problem: Problem, state: State) -> Tensor:
        """The answer that a state stands for, in the system's units; by default its first field."""
        return state[0]

    def _statistics(self, problem: Any, previous: State, state: State) -> list[Scalar]:
        """The size of the last move, then two for the shape of `A`."""
        rows, columns = problem[0].observations, problem[0].A.columns
        shape = [math.log(min(max(2 * rows / columns, 0.2), 3)), min(5 / rows**0.5, 2)]
        return [*super()._statistics(problem, previous, state), *shape]

    # The rest is private.

    def _solution(self, plain: Solution, further: tuple[Tensor, ...], system: System) -> Solution:
        """What `solve` returns, given the outputs of `_finish` beside the value."""
        return plain

    @property
    def _compresses(self) -> bool:
        return True

    @property
    def _assumes_even_noise(self) -> bool:
        """Whether it takes the noise for equal in all rows, although the user did not say so."""
        return False

    @property
    def _favours_zero(self) -> bool:
        """Whether silent data are known to have silent sources, and so need no step."""
        return False

    def _run_loop(self, algorithm: loop.Algorithm, problem: Problem, size: int) -> loop.Run:
        def start(problem: Any) -> State:
            system, state = problem[0], self._start(problem)
            if system.start is None:
                return state
            heard = (safe.energy(system.x.detach()) != 0) | (not self._favours_zero)
            return self._warm_start(problem, state, system.start * heard)

        return loop.run_batch(algorithm._replace(start=start), problem, size)

    def _normalise(self, bound: Bound) -> System:
        A, gain = bound.map.normalised()
        data_unit = safe.rms(bound.x)
        x, outside, observations = bound.x / data_unit, torch.zeros_like(data_unit), A.rows
        if isinstance(A, Dense) and A.rows > A.columns and self._compresses:
            basis, A = A.compressed()
            inside = basis.adjoint(x)
            x, outside = inside, safe.energy(x - basis.apply(inside))
        return System(x, A, data_unit, data_unit / gain, outside, observations, bound.source_shape)

    def _entries(self, A: LinearMap, option: str = "") -> Dense:
        if not isinstance(A, Dense):
            raise TypeError(
                f"{type(self).__name__}{option} needs the entries of A, which a matrix-free "
                "operator does not give; pass a matrix, or use plain ISTA, IHT or IRLS"
            )
        return A

    def _status_at_start(self, problem: Any, state: State) -> Tensor | None:
        if not self._favours_zero:
            return None
        silent = safe.energy(problem[0].x.detach())[:, 0] == 0
        return torch.where(silent, int(Status.CONVERGED), RUNNING)

    def _review(self, problem: Any, state: Any, status: Tensor) -> Tensor:
        # Beside sources whose energy has overflowed, any step looks small enough to stop.
        return status.masked_fill(~safe.energy(state[0])[:, 0].isfinite(), Status.DIVERGED)

    def _finish(self, problem: Any, state: Any) -> tuple[Tensor, ...]:
        return (self._sources(problem, state) * problem[0].source_unit,)

    def _item_bytes(self, problem: Any) -> int:
        x, A = problem[0][:2]
        own = 2 * A.rows * A.columns if isinstance(A, Dense) and not A.shared else 0
        return x.element_size() * (_LIVE_VECTORS * (A.rows + A.columns) + own)


def bind_matrix(
    A: TensorLike | Operator, x: TensorLike, checked: bool
) -> tuple[Bound, Tensor | None]:
    """As `bind`. Unchecked, an item's own matrix is replaced if it holds NaN; those are told."""
    bound = bind(A, x, checked)
    if checked or not isinstance(bound.map, Dense) or bound.map.shared:
        return bound, None
    matrix, failed = safe.without_failures(bound.map.matrix)
    stand_in = torch.eye(*matrix.shape[1:], dtype=matrix.dtype, device=matrix.device)
    return bound._replace(map=Dense(matrix + failed[:, None, None] * stand_in)), failed


def _loud_rows(A: LinearMap) -> tuple[str, ...]:
    """A sentence, if a few rows are far longer than the others. It reads values."""
    if not isinstance(A, Dense):
        return ()
    lengths = torch.linalg.vector_norm(A.matrix.detach(), dim=2)
    usual = lengths.kthvalue(max(3 * A.rows // 4, 1), keepdim=True).values
    gain, row = safe.divide(lengths, usual).amax(0).max(0)
    if not gain > _LOUD:
        return ()
    return (
        f"row {int(row)} of A has {float(gain):.0f} times the gain of most others, which may spoil "
        "the answer; if its noise is as much louder, divide that row of A and x by the gain",
    )


def zero_sources(system: System) -> Tensor:
    """All-zero sources `(batch, m)` of the right dtype and device, to start from."""
    # They depend on the data, so that an answer reached in no step still has a gradient.
    x, A = system.x, system.A
    zeros = 0 * (x[:, :1] if isinstance(A, Dense) or A.like.is_complex() else x[:, :1].real)
    return zeros.expand(-1, A.columns).contiguous()


def whitened(A: Dense, ridge: float) -> tuple[Dense, Dense]:
    """`V` and `V A`, where `V (A A^H + c I) V^H = I`.

    `c` is `ridge` times the geometric mean of the eigenvalues of `A A^H`, which one dominant
    direction, as in a non-negative matrix, hardly moves.
    """

    def compute() -> tuple[Dense, Dense]:
        gram = A.matrix @ A.matrix.mH
        mean = safe.rms(A.matrix.flatten(1)).square() * A.columns
        pivots = factor.diagonal(factor.cholesky(gram, _LEAST_RIDGE * mean))
        typical = (2 * pivots.log().mean(1, keepdim=True)).exp()
        root = factor.cholesky(gram, ridge * typical)
        whitener = torch.linalg.solve_triangular(root, factor.identity(root), upper=False)
        return Dense(whitener), Dense(whitener @ A.matrix)

    return A.derived(("whitened", ridge), compute)


def least_squares_start(system: System) -> Tensor:
    """The minimum-norm solution, slightly regularised: dense sources to start from."""
    x, A = system.x, system.A
    if isinstance(A, Positionwise):
        return A.weighted_solution(x, None, _START_RIDGE)
    if isinstance(A, Dense):
        whitener, white = whitened(A, _START_RIDGE)
        return white.adjoint(whitener.apply(x))
    return conjugate_gradient(lambda s: A.adjoint(A.apply(s)), A.adjoint(x), _START_CG_STEPS)


def relative_change(move: Tensor, sources: Tensor) -> Tensor:
    """`|move| / |sources|` per item, at most 1; shape `(batch, 1)`."""
    moved = safe.energy(move)
    return safe.divide(moved, torch.maximum(safe.energy(sources), moved)).sqrt()


def crowding(sources: Tensor, system: System) -> list[Scalar]:
    """Statistics: the share of the observations that the sources use up, counted in two ways."""
    power = safe.squared(sources)
    power = safe.divide(power, power.sum(1, keepdim=True))
    spread = (power + 1e-12).sqrt().sum(1, keepdim=True).square()
    strong = 1 / (safe.energy(power) + 1 / power.shape[1] ** 2)
    return [
        0.5 * (count / system.observations).clamp(0.005, 4).log() + 1 for count in (spread, strong)
    ]


def check_sparsity(sparsity: int, A: LinearMap) -> int:
    if sparsity > A.columns:
        raise ValueError(f"sparsity is {sparsity}, but A has only {A.columns} columns")
    return sparsity


def keep_largest(sources: Tensor, count: int) -> Tensor:
    index = safe.squared(sources.detach()).topk(count, sorted=False).indices
    return torch.zeros_like(sources).scatter(1, index, sources.gather(1, index))


def sparse_part(sources: Tensor, system: System) -> Tensor:
    """The largest sources of a guess, too few to fit wrong data: their residual tells its error."""
    return keep_largest(sources, min(max(system.observations // 3, 1), sources.shape[1]))
