"""Finding the few wild samples that would hide a sub-Gaussian source.

Kurtosis tells such a source from the others, and one sample at ten standard deviations turns its
sign. A sparse source has large samples too, and they carry its signal. So a sample is an outlier
only if it lies far out in a direction in which all the rest is clearly sub-Gaussian.
"""

import torch
from torch import Tensor

from torchsep.blind.ica import diagnosis
from torchsep.core import safe
from torchsep.linalg import kernels
from torchsep.linalg.whitening import whiten

# A suspect's squared length exceeds the 95th percentile by this many variances of a component.
_SUSPECT = 12.0
# Sub-Gaussian beyond doubt: a kurtosis below this, by this many standard errors.
_FLAT_KURTOSIS, _EVIDENCE = 2.6, 2.5
_WILD_DEVIATIONS = 4.0
_MOST_SHARE = 0.011


@torch.no_grad()
def stand_ins(z: Tensor) -> Tensor | None:
    """For whitened `(batch, k, time)` data, the index `(batch, 1, time)` of each sample to use.

    An outlier is replaced by an ordinary neighbour. None means that there is no outlier.
    """
    count, length = z.shape[1:]
    squares = z.square().sum(1)
    typical, high = (
        squares.kthvalue(max(int(share * length), 1), keepdim=True).values for share in (0.5, 0.95)
    )
    suspect = squares > high + _SUSPECT * typical / count
    if not suspect.any():
        return None
    ordinary = z.gather(2, _nearest_other(suspect).expand_as(z))
    whitening = whiten(ordinary, count)
    bulk = whitening.matrix @ ordinary.sub_(whitening.mean[..., None])
    # The eigenvalues of this matrix are the sources' kurtoses, plus a constant (Cardoso's FOBI).
    directions = kernels.eigh((bulk * bulk.square().sum(1, keepdim=True)) @ bulk.mT)[1].mT
    u = directions @ bulk
    kurtosis = safe.divide(length * safe.energy(u * u), safe.energy(u).square(), fallback=3.0)
    flat = (kurtosis < _FLAT_KURTOSIS) & (diagnosis.kurtosis_score(kurtosis, length) < -_EVIDENCE)
    if not flat.any():
        return None
    whole = whitening.matrix @ (z - whitening.mean[..., None])
    wild = suspect & (((directions @ whole).abs() > _WILD_DEVIATIONS) & flat).any(1)
    wild = wild & (wild.sum(1, keepdim=True) <= max(_MOST_SHARE * length, 2))
    return _nearest_other(wild) if wild.any() else None


def _nearest_other(excluded: Tensor) -> Tensor:
    """Each sample's own index, or for an excluded one that of the last sample before it."""
    places = torch.arange(excluded.shape[1], device=excluded.device)
    first = excluded.byte().argmin(1, keepdim=True)
    return torch.where(excluded, first, places).cummax(1).values[:, None]
