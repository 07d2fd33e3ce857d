"""The exact MAP estimate of a few spiky sources."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.schedule import Knob, Layer
from torchsep.core.solution import Status
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor
from torchsep.linalg.dense import Dense, times
from torchsep.priors.spike_and_slab import degrees
from torchsep.sparse.base import System, zero_sources
from torchsep.sparse.spiky import Given, SpikySolver

_MOST_SOURCES = 16
# The ratios of noise variance to source variance among which an unknown one is sought.
_RATIOS = [10 ** (-half_decades / 2) for half_decades in range(21)]


class _Supports(NamedTuple):
    """For every support `q`, the eigensystem of `A diag(q) A^H`."""

    vectors: Tensor  # (1 or batch, n, supports * n)
    values: Tensor  # (1 or batch, supports, n)


class _Problem(NamedTuple):
    system: System
    given: Given
    supports: _Supports | None  # None where every item has a matrix of its own


class ExhaustiveMAP(SpikySolver[_Problem, tuple[Tensor]]):
    """The MAP estimate of at most 16 spiky sources, by trying all `2^m` supports.

        q = argmax  p(q) N(x; 0, source_std^2 A Q A^H + noise_std^2 I)
        s = source_std^2 Q A^H inv(source_std^2 A Q A^H + noise_std^2 I) x

    An unknown activity is integrated out under a uniform prior. Unknown levels are maximised over
    together with `q`, their ratio on a grid of 5 dB from 0 to 100 dB. The search takes one step,
    so there is nothing to unroll. Data may be real or complex; `A` must be a matrix. Without
    `noise_std`, sources that are not sparse are treated as by `EMMAP`.

    Shapes: `x (..., n)`, `A (n, m)` or `(..., n, m)`, result `(..., m)`.

    Source: equations (6) and (7) of Zayyani, Babaie-Zadeh, Mohimani and Jutten, "Sparse component
    analysis in presence of noise using an iterative EM-MAP algorithm", ICA 2007.

    Args:
        activity: The probability that a source is active.
        source_std: The standard deviation of an active source.
        noise_std: The standard deviation of the noise.
    """

    _favours_zero = True

    def __init__(
        self,
        activity: float | None = None,
        source_std: float | None = None,
        noise_std: float | None = None,
    ) -> None:
        super().__init__(activity, source_std, noise_std, max_iter=1, tol=None)

    def unroll(
        self,
        layers: int,
        *,
        checkpoint: bool = False,
        share_prior: bool = True,
        adaptive: bool = False,
    ) -> Self:
        raise TypeError("ExhaustiveMAP does not iterate, so it cannot be unrolled; EMMAP can")

    @property
    def _doubts_itself(self) -> bool:
        """With the noise given, the answer is the most probable one under the user's own model."""
        return self.noise_std is None

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {}

    def _prepare(self, system: System) -> _Problem:
        A = self._entries(system.A)
        if A.columns > _MOST_SOURCES:
            raise ValueError(
                f"A has {A.columns} columns, but ExhaustiveMAP tries all 2^m supports and takes "
                f"at most {_MOST_SOURCES}; use EMMAP"
            )
        supports = A.derived("supports", lambda: _factorise(A)) if A.shared else None
        return _Problem(system, self._given(system), supports)

    def _start(self, problem: _Problem) -> tuple[Tensor]:
        return (zero_sources(problem.system),)

    def _step(self, problem: _Problem, state: tuple[Tensor], layer: Layer) -> tuple[Tensor]:
        system, given = problem.system, problem.given
        A = self._entries(system.A)
        with torch.no_grad():
            gates, ratio = self._search(problem, problem.supports or _factorise(A))
        if given.noise_variance is not None and given.source_variance is not None:
            ratio = given.noise_variance / given.source_variance
        gram = gates[:, :, None] * (A.matrix.mH @ A.matrix) * gates[:, None, :]
        # More active sources than observations leave the Gram matrix singular.
        least = 4 * epsilon(gram) * factor.diagonal(gram).sum(1, keepdim=True)
        penalty = torch.where(gates > 0, torch.maximum(ratio, least), 1.0)
        rhs = gates * A.adjoint(system.x)
        return (factor.solve_positive(gram + torch.diag_embed(penalty), rhs)[0],)

    def _search(self, problem: _Problem, supports: _Supports) -> tuple[Tensor, Tensor]:
        """The best gates, and their ratio of noise variance to source variance."""
        system, (source, noise) = problem.system, problem.given
        n, spare = system.observations, system.observations - system.A.rows
        gates = _all_gates(system.A.columns, supports.values)
        energies = safe.squared(times(system.x, supports.vectors.conj()))
        energies = energies.unflatten(1, (-1, system.A.rows))
        if source is not None and noise is not None:
            candidates = [noise / source]
        else:
            candidates = [system.outside.new_full((1, 1), ratio) for ratio in _RATIOS]
        log_prior = self._log_prior(gates.sum(1), system.A.columns)

        scores, choices, ratios = [], [], []
        for ratio in candidates:
            ratio = ratio.clamp(min=(10 * epsilon(ratio)) ** 2)
            spread = supports.values + ratio[..., None]
            misfit = (energies / spread).sum(2) + system.outside / ratio
            scale = source if source is not None else misfit / n if noise is None else noise / ratio
            volume = spread.log().sum(2) + spare * ratio.log() + n * scale.log()
            score, best = (log_prior - degrees(system.x) * (volume + misfit / scale)).max(1)
            scores.append(score)
            choices.append(best)
            ratios.append(ratio[:, 0].expand_as(score))
        winner = torch.stack(scores, 1).argmax(1, keepdim=True)
        chosen = torch.stack(choices, 1).gather(1, winner)[:, 0]
        return gates[chosen], torch.stack(ratios, 1).gather(1, winner)

    def _log_prior(self, active: Tensor, sources: int) -> Tensor:
        if self.activity is None:
            return torch.lgamma(active + 1) + torch.lgamma(sources - active + 1)
        return active * math.log(self.activity / (1 - self.activity))

    def _status(self, problem: _Problem, previous: tuple[Tensor], state: tuple[Tensor]) -> Tensor:
        return torch.full_like(state[0][:, 0], Status.CONVERGED, dtype=torch.long)

    def _item_bytes(self, problem: _Problem) -> int:
        x, A = problem.system[:2]
        per_support = 4 * A.rows + (0 if problem.supports else 3 * A.rows * A.columns)
        return x.element_size() * 2**A.columns * per_support


def _all_gates(sources: int, like: Tensor) -> Tensor:
    numbers = torch.arange(2**sources, device=like.device)[:, None]
    return (numbers >> torch.arange(sources, device=like.device) & 1).to(like.dtype)


def _factorise(A: Dense) -> _Supports:
    # The SVD resolves the small eigenvalues, on which the evidence for a sparse support rests.
    gated = A.matrix.detach()[:, None] * _all_gates(A.columns, A.matrix.real)[:, None]
    vectors, singular_values, _ = torch.linalg.svd(gated, full_matrices=False)
    return _Supports(vectors.transpose(1, 2).flatten(2), singular_values.square())
