"""The spiky model: a source is zero, or with probability `activity` Gaussian."""

import math
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import checks, loop, safe
from torchsep.core.batch import take
from torchsep.core.solution import Status
from torchsep.priors.spike_and_slab import degrees
from torchsep.sparse.base import Problem, SparseSolver, State, System
from torchsep.sparse.evidence import NOT_SPARSE, Doubts, doubts

# An atom was missed if it would raise the log-likelihood by this much more than the best of so many
# does in pure noise, and remove more than this share of the data's energy.
_MISSED_NATS = 10.0
_LEAST_MISFIT = 1e-3
# By default, a step this small beside the answer's own error is not worth another.
_NEGLIGIBLE = 0.08
# The share of a dense answer's energy that may lie outside the prior's constraint.
_SLACK = 1e-3


class Given(NamedTuple):
    """The variances that the user gave, in a system's units, shape `(batch, 1)`."""

    source_variance: Tensor | None
    noise_variance: Tensor | None


class SpikySolver(SparseSolver[Problem, State]):
    _advice: ClassVar[dict[Status, str]] = {
        Status.DEGENERATE: f"{NOT_SPARSE}; add observations, or give noise_std",
    }

    def __init__(
        self,
        activity: float | None,
        source_std: float | None,
        noise_std: float | None,
        max_iter: int,
        tol: float | None,
        prior: nn.Module | None = None,
    ) -> None:
        super().__init__(max_iter, tol, prior)
        self.activity = checks.optional_number("activity", activity, above=0, below=1)
        self.source_std = checks.optional_number("source_std", source_std, above=0)
        self.noise_std = checks.optional_number("noise_std", noise_std, least=0)

    @property
    def _assumes_even_noise(self) -> bool:
        return self.noise_std is None

    def _given(self, system: System) -> Given:
        return Given(
            variance(self.source_std, system.source_unit),
            variance(self.noise_std, system.data_unit),
        )

    def _first_activity(self, system: System) -> float:
        """The given activity, or a guess in the middle of what the system's shape can recover."""
        return self.activity or min(0.3 * system.observations / system.A.columns, 0.4)

    def _run_loop(self, algorithm: loop.Algorithm, problem: Any, size: int) -> loop.Run:
        """Sources that are not sparse get the dense model's answer, if the data determine it."""
        system, run = problem.system, self._run_sparse(algorithm, problem, size)
        if self._fixed or not self._doubts_itself:
            return run
        sources, noise = run.outputs[0] / system.source_unit, problem.given.noise_variance
        dense = doubts(system, sources, noise, run.status != Status.DIVERGED)
        return run if dense is None else self._mended(run, dense, system)

    def _mended(self, run: loop.Run, dense: Doubts, system: System) -> loop.Run:
        usable, converged = self._usable(dense.sources), run.status[dense.items] == Status.CONVERGED
        feasible = (safe.energy(usable - dense.sources) <= _SLACK * safe.energy(usable))[:, 0]
        # A constraint that binds may determine what the data alone do not.
        wrong = converged & ~dense.noisy & (feasible | (system.A.rows < system.A.columns))
        status = run.status.index_fill(0, dense.items[wrong], Status.DEGENERATE)

        taken = feasible & dense.determined & (wrong | ~converged)
        dense = Doubts(*(part[taken] for part in dense))
        items, history = dense.items, run.history
        found = self._dense_outputs(dense, take(system.source_unit, items))
        outputs = tuple(a.index_copy(0, items, b) for a, b in zip(run.outputs, found, strict=True))
        if history is not None:
            history = torch.cat([history[:-1], history[-1:].index_copy(1, items, found[0][None])])
        return loop.Run(
            outputs, status.index_fill(0, items, Status.CONVERGED), run.iterations, history
        )

    @property
    def _doubts_itself(self) -> bool:
        return self._favours_zero

    def _run_sparse(self, algorithm: loop.Algorithm, problem: Problem, size: int) -> loop.Run:
        return super()._run_loop(algorithm, problem, size)

    def _dense_outputs(self, dense: Doubts, unit: Tensor) -> tuple[Tensor, ...]:
        """What `_finish` would give for the dense model's answers."""
        return (self._usable(dense.sources) * unit,)

    def _usable(self, sources: Tensor) -> Tensor:
        """The part that the prior allows."""
        return sources


class IterativeSpikySolver(SpikySolver[Problem, State]):
    """Its iteration can settle without an atom that the data plainly hold.

    That happens where the atom's column is so short that its source would have to be far larger
    than the others. Such an item is solved again with sources in inverse proportion to the columns.
    """

    def _review(self, problem: Any, state: Any, status: Tensor) -> Tensor:
        status = super()._review(problem, state, status)
        if not self._favours_zero:
            return status
        system, noise = problem.system, problem.given.noise_variance
        sources, norms = self._rough_sources(problem, state), system.A.column_norms()
        residual = system.x - system.A.apply(sources)
        energy, half = safe.energy(residual) + system.outside, degrees(residual)
        if not (energy > _LEAST_MISFIT * system.observations).any():
            return status

        def gains(data: Tensor) -> Tensor:
            """The energy that each atom would take from the data."""
            return safe.squared(self._usable(safe.divide(system.A.adjoint(data), norms)))

        # An atom could join the answer, or replace all of it.
        joining = gains(residual)
        joining = joining * (joining > safe.squared(sources * norms))
        left = torch.minimum(
            energy - joining.amax(1, keepdim=True),
            safe.energy(system.x) + system.outside - gains(system.x).amax(1, keepdim=True),
        ).clamp(min=0)
        nats = half * system.observations * (energy / left).log()
        if noise is not None:
            nats = torch.minimum(nats, half * (energy - left) / noise)
        missed = (nats > math.log(system.A.columns) + _MISSED_NATS) & (
            energy - left > _LEAST_MISFIT * system.observations
        )
        return status.masked_fill(missed[:, 0] & (status == Status.CONVERGED), Status.STALLED)

    def _rough_sources(self, problem: Any, state: Any) -> Tensor:
        """`_sources`, less any costly last refinement."""
        return self._sources(problem, state)

    def _run_sparse(self, algorithm: loop.Algorithm, problem: Problem, size: int) -> loop.Run:
        solved = partial(super()._run_sparse, algorithm)

        def with_unit_columns(items: Tensor) -> loop.Run:
            return solved(self._with_unit_columns(take(problem, items)), len(items))

        if self._fixed or self.source_std is not None or not self._favours_zero:
            return solved(problem, size)
        return loop.retried(solved(problem, size), Status.STALLED, with_unit_columns)

    def _with_unit_columns(self, problem: Any) -> Problem:
        system = problem.system
        A, norms = system.A.unit_columns()
        return self._prepare(
            system._replace(A=A, source_unit=system.source_unit / norms, start=None)
        )


def negligible_change(error: Tensor, energy: Tensor) -> Tensor:
    """The relative change that hardly matters to sources with this energy and squared error."""
    # A large error may only mean that the iteration has far to go.
    return _NEGLIGIBLE * safe.divide(error, energy).sqrt().clamp(max=0.025)


def variance(std: float | None, unit: Tensor) -> Tensor | None:
    """A standard deviation in the user's units as a variance in a system's."""
    # The limits keep products of variances finite when the data are far from the given level.
    return None if std is None else (std / unit).clamp(1e-15, 1e6).square()
