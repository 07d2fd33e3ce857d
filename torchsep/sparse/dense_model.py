"""The rival of a sparse answer: every source is active and Gaussian, and the noise is white."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.implicit import with_implicit_gradient
from torchsep.core.tensors import epsilon
from torchsep.linalg.dense import Dense
from torchsep.linalg.maps import LinearMap, probe
from torchsep.priors.spike_and_slab import degrees
from torchsep.sparse.base import System

# The fit assumes the least noise that is within so many nats of the likeliest.
_PLAUSIBLE = 4.0
# Noise up to this share of the data is common enough to be reckoned with, however weak its signs.
_COMMON_NOISE = 1e-3
_PROBES = 16


class DenseFit(NamedTuple):
    """The posterior for a system with unit columns. All but the first two have shape `(batch, 1)`.

    Attributes:
        evidence: The log-likelihood of the data, at the likeliest levels.
        observations: Those on which that rests.
        ratio: The least plausible one of the noise's variance to a source's.
        error: The expected error as a share of the sources' energy, with any weak noise that the
            data hint at; 1 without full rank.
    """

    sources: Tensor
    variance: Tensor
    evidence: Tensor
    observations: Tensor
    ratio: Tensor
    error: Tensor


def dense_fit(system: System, least_noise: Tensor) -> DenseFit:
    """Ridge regression, at the ridge that the data ask for. Only the sources have a gradient."""
    x, A = system.x, system.A
    assert isinstance(A, Dense)
    left, values, right = A.derived("singular", lambda: _singular(A))
    data, eigenvalues, live = left.adjoint(x.detach()), values.square(), values > 0
    # A dead or repeated row observes nothing, and speaks for no model.
    silent = safe.squared(data) <= epsilon(x) ** 1.5 * safe.energy(data)
    counted = live | ~silent
    count = counted.sum(1, keepdim=True) + (system.observations - A.rows)

    ratios = _ratios(values)
    spread, counts = eigenvalues[:, None] + ratios[:, None], counted[:, None]
    misfit = (counts * safe.squared(data)[:, None] / spread).sum(
        2
    ) + system.outside.detach() / ratios
    variances = torch.maximum(misfit / count, least_noise / ratios).clamp(min=least_variance(x))
    volume = (counts * spread.log()).sum(2) + (system.observations - A.rows) * ratios.log()
    evidences = -degrees(x) * (volume + count * variances.log() + misfit / variances)
    evidence, likeliest = evidences.max(1, keepdim=True)
    least = (evidences >= evidence - _PLAUSIBLE).to(torch.uint8).argmax(1, keepdim=True)
    ratio, atoms = ratios[least], (A.column_norms() > 0).sum(1, keepdim=True)

    def solve(rhs: Tensor) -> Tensor:
        return right.apply(right.adjoint(rhs) * live / (eigenvalues + ratio))

    mean = right.apply(values * data / (eigenvalues + ratio))
    mean = with_implicit_gradient(mean, A.adjoint(A.apply(mean) - x) + ratio * mean, solve)
    noise = ratio * variances.gather(1, least)
    variance = Dense(safe.squared(right.matrix)).apply(noise * live / (eigenvalues + ratio))
    likely = torch.maximum(ratio, ratios[likeliest].clamp(max=_COMMON_NOISE))
    error = (live * likely / (eigenvalues + likely)).sum(1, keepdim=True) / atoms
    error = torch.where(live.sum(1, keepdim=True) < atoms, 1.0, error)
    return DenseFit(mean, variance, evidence, count, ratio, error)


def evidence_bound(system: System, least_noise: Tensor) -> Tensor:
    """More than the evidence is likely to be, without a factorisation.

    It is that for equal singular values, and a generous allowance for their spread.
    """
    inside, outside, rows = safe.energy(system.x), system.outside, system.A.rows
    spare = system.observations - rows
    noise = torch.minimum(outside / max(spare, 1), (inside + outside) / system.observations)
    noise = torch.maximum(noise, least_noise).clamp(min=least_variance(noise))
    level = torch.maximum(inside / rows, noise)
    cost = rows * level.log() + inside / level + spare * noise.log() + outside / noise
    return degrees(system.x) * (4 * rows * (_spread(system.A) + 0.1) - cost)


def _spread(A: LinearMap) -> Tensor:
    """About `log(mean(e^2) / mean(e)^2)` for the eigenvalues `e` of `A A^H`; `(1 or batch, 1)`."""
    assert isinstance(A, Dense)
    probes = probe(A.like.new_empty(1, _PROBES * A.rows)).view(_PROBES, A.rows)
    once = probes @ A.matrix
    energies = [safe.energy(part.flatten(-2)) for part in (probes, once, once @ A.matrix.mH)]
    return safe.divide(energies[0] * energies[2], energies[1].square()).clamp(min=1).log()


def least_variance(like: Tensor) -> float:
    """That of the rounding error, in a system's units."""
    return (4 * epsilon(like)) ** 2


def _ratios(like: Tensor) -> Tensor:
    """Of the noise's variance to a source's: three to a decade, from rounding level up."""
    lowest = math.log10(least_variance(like))
    return torch.logspace(lowest, 3, round(3 * (3 - lowest)), dtype=like.dtype, device=like.device)


def _singular(A: Dense) -> tuple[Dense, Tensor, Dense]:
    # Not the spectrum of A A^H, which has half the digits.
    left, values, right = torch.linalg.svd(A.matrix.detach(), full_matrices=False)
    return Dense(left), values * (values > 8 * epsilon(values) * values[:, :1]), Dense(right.mH)
