"""Whether the data bear out that the sources are sparse.

A sparse solver also settles where they are not. It then takes signal for noise, or picks one of
many answers that fit. So a classical answer is weighed against the dense model, by the
log-likelihood of the data under each.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.batch import concatenate, take
from torchsep.core.devices import chunk_bytes
from torchsep.core.schedule import Scalar
from torchsep.core.solution import Status
from torchsep.linalg.dense import Dense
from torchsep.priors.spike_and_slab import degrees
from torchsep.sparse.base import System
from torchsep.sparse.dense_model import dense_fit, evidence_bound, least_variance

NOT_SPARSE = (
    "no sparse answer explains the data, and they determine no other: too many sources are active, "
    "the noise is too strong, or A is ill-conditioned"
)
_FEW_CHANNELS = 8
# The nats by which a sparse answer must lead. It needs more where the data could do without it.
_LEAD_IF_WIDE, _LEAD = 1.5, 5.0
# Shares of the sources' energy: the difference of equal answers, the most error of a determined
# one, and the most where it is owed to the noise and not to the matrix.
_SAME, _DETERMINED, _NOISY = 0.003, 0.03, 0.3
# Many sources are ranked in classes, so many to an octave of power; that is quicker than sorting.
_CLASSES, _PER_OCTAVE = 96, 3
# About how many numbers the dense fit holds for each row of an item.
_NUMBERS_PER_ROW = 400


class _Truncations(NamedTuple):
    """Of an answer to its largest `k` sources, from none to all; shape `(batch, truncations)`."""

    k: Tensor
    misfit: Tensor  # about the energy of the residual


class Doubts(NamedTuple):
    """The `items` whose answers are not sparse, and the dense model's, in the system's units.

    Attributes:
        determined: Whether the data pin those down; shape `(items,)`, as the next two.
        reached: Whether they do, and the solver's answer is about the same.
        noisy: Whether the two answers differ only by what noise does on a sound matrix.
    """

    items: Tensor
    sources: Tensor
    variance: Tensor
    determined: Tensor
    reached: Tensor
    noisy: Tensor


def has_few_channels(system: System) -> bool:
    """As a bin of a spectrogram has. An answer with as many sources is then the usual one."""
    return system.observations <= _FEW_CHANNELS and system.A.rows < system.A.columns


def without_false_sparsity(
    status: Tensor,
    system: System,
    sources: Tensor,
    noise: Tensor | None = None,
    lead: float | None = None,
) -> Tensor:
    """`status`, with `DEGENERATE` for converged answers that are neither sparse nor determined."""
    found = doubts(system, sources, noise, status == Status.CONVERGED, lead)
    if found is None:
        return status
    return status.index_fill(0, found.items[~(found.reached | found.noisy)], Status.DEGENERATE)


def doubts(
    system: System, sources: Tensor, noise: Tensor | None, among: Tensor, lead: float | None = None
) -> Doubts | None:
    """Find the answers that do not beat the dense model; None if all do. It reads values.

    Args:
        system: It is judged only if its matrix has entries.
        sources: A solver's answer, in the system's units.
        noise: The noise variance, if the user gave one.
        among: Which items to judge, shape `(batch,)`.
        lead: The nats by which an answer must beat the dense model, if not the usual.
    """
    if not isinstance(system.A, Dense):
        return None
    (A, norms), count = system.A.unit_columns(), system.observations
    if lead is None:
        lead = _LEAD_IF_WIDE if A.rows < A.columns else _LEAD
    given = torch.zeros_like(system.outside) if noise is None else noise.detach()
    with torch.no_grad():
        system, sources = system._replace(A=A), sources * norms
        cuts = _truncations(system, sources)
        close = _sparse_evidence(system, cuts, given, count) < evidence_bound(system, given) + lead
        # With the noise known, data may well hold few sources or none.
        explained = ((3 * cuts.k <= A.rows) & (cuts.misfit <= 2 * count * given)).any(1, True)
    if not len(items := (among & (close & ~explained)[:, 0]).nonzero()[:, 0]):
        return None

    width = chunk_bytes(items.device) // (_NUMBERS_PER_ROW * A.rows * system.x.element_size())
    parts = system, norms, sources, cuts, given
    found = concatenate([_weigh(at, *take(parts, at), lead) for at in items.split(max(width, 1))])
    return found if len(found.items) else None


def _weigh(
    items: Tensor,
    system: System,
    norms: Tensor,
    sources: Tensor,
    cuts: _Truncations,
    given: Tensor,
    lead: float,
) -> Doubts:
    fit = dense_fit(system, given)
    with torch.no_grad():
        behind = _sparse_evidence(system, cuts, given, fit.observations) < fit.evidence + lead
        distance = safe.divide(safe.energy(sources - fit.sources), safe.energy(fit.sources), 1.0)
        noisy = (fit.error <= (3 * fit.ratio).clamp(max=_NOISY)) & (distance <= 3 * fit.error)
    determined = fit.error <= _DETERMINED
    verdicts = determined, determined & (distance <= _SAME), noisy
    found = items, fit.sources / norms, fit.variance / norms.square(), *(v[:, 0] for v in verdicts)
    return Doubts(*(part[behind[:, 0]] for part in found))


def _truncations(system: System, sources: Tensor) -> _Truncations:
    misfit = safe.energy(system.x - system.A.apply(sources)) + system.outside
    power = safe.squared(sources)
    classes, width = _classes(power), min(power.shape[1], _CLASSES) + 1
    counts, dropped = (
        power.new_zeros(len(power), width).scatter_add_(1, classes, part).cumsum(1).flip(1)
        for part in (power.new_ones(()).expand_as(power), power)
    )
    # Atoms that overlap, or sources that were shrunk, explain more than their own energy.
    explained = safe.energy(system.x) + system.outside - misfit
    gain = safe.divide(explained, dropped[:, :1]).clamp(min=1)
    return _Truncations(counts[:, :1] - counts, misfit + gain * dropped)


def _classes(power: Tensor) -> Tensor:
    """Each source's, from 1 for the weakest."""
    if power.shape[1] <= _CLASSES:
        return power.argsort(1).argsort(1) + 1
    peak = power.amax(1, keepdim=True) + least_variance(power)
    octaves = (power / peak).clamp_(min=2 ** (-_CLASSES / _PER_OCTAVE)).log2_().nan_to_num_()
    return (_CLASSES + _PER_OCTAVE * octaves).clamp_(1, _CLASSES).long()


def _sparse_evidence(system: System, cuts: _Truncations, given: Tensor, count: Scalar) -> Tensor:
    """Of the best truncation, as if its atoms were orthogonal, from `count` observations."""
    (k, misfit), m = cuts, system.A.columns
    signal, spare = (misfit[:, :1] - misfit) / k.clamp(min=1), (count - k).relu()
    noise = torch.maximum(misfit / spare.clamp(min=1), given).clamp(min=least_variance(misfit))
    cost = spare * noise.log() + misfit / noise + k * ((noise + signal).log() + 1)
    supports = math.lgamma(m + 1) - (k + 1).lgamma() - (m - k + 1).lgamma()
    evidence = -degrees(system.x) * cost - supports
    return evidence.masked_fill(k > count, -torch.inf).amax(1, keepdim=True)
