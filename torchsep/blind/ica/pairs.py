"""Finding two components that are still mixtures of each other, at a point where steps rest."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.ica import diagnosis
from torchsep.core import safe
from torchsep.core.batch import per_item
from torchsep.linalg import factor
from torchsep.linalg.averages import spread_sample

_SUSPECTS, _ANGLES = 3, 8


class Turn(NamedTuple):
    """The unmixing with a mixed pair turned apart, and which rows those are, `(batch, k, 1)`."""

    unmixing: Tensor
    rows: Tensor


def turn_apart(unmixing: Tensor, z: Tensor, live: Tensor, samples: Tensor) -> Turn:
    """Try all angles in the planes of the most dependent pairs, and take a clearly better one.

    Better means a lower sum of the two entropies. `samples` counts the distinct samples in `z`.
    """
    if z.shape[1] == 1:
        return Turn(unmixing, torch.zeros_like(live, dtype=torch.bool))
    unit = unmixing * safe.energy(unmixing[..., :-1]).rsqrt()
    rows = unit.detach()[..., :-1]
    u = (rows @ spread_sample(z.detach(), diagnosis.SAMPLES)).float()
    pairs = _most_dependent(u, live.float()).to(rows)
    turns, volume = _turns(pairs, rows @ rows.mT)

    tried = torch.cat([pairs[:, :, None], turns], 2)
    entropies = diagnosis.entropies(tried.flatten(1, 3).float() @ u, samples)
    sums = entropies.reshape(tried.shape[:4]).sum(3)
    falls = (sums[..., :1] - volume.log() - sums[..., 1:]) * (pairs @ live[:, None]).prod(2)
    fall, best = (per_item(each, pairs) for each in falls.flatten(1).max(1))
    turn = turns.flatten(1, 2).take_along_dim(best, 1)[:, 0]
    pair = pairs.take_along_dim(best // _ANGLES, 1)[:, 0]
    pair = pair * (fall[:, 0] > diagnosis.least_fall(samples))
    return Turn(unmixing + pair.mT @ (turn @ unit - pair @ unmixing), pair.sum(1)[..., None] > 0)


def _most_dependent(u: Tensor, live: Tensor) -> Tensor:
    """By the correlations of bounded functions; as one-hot rows `(batch, suspects, 2, k)`."""
    count, even = u.shape[1], (u * u).add_(1).reciprocal_()
    features = torch.cat([even, u * even], 1)
    features = features.sub_(features.mean(2, keepdim=True))
    products = features @ features.mT
    sizes = factor.diagonal(products)[..., None] + 1e-12
    dependence = (products.square() / sizes / sizes.mT).reshape(-1, 2, count, 2, count).sum((1, 3))
    dependence = ((dependence + 1) * live * live.mT + 1).triu(1)
    places = dependence.flatten(1).topk(min(_SUSPECTS, count * (count - 1) // 2)).indices
    return factor.identity(dependence)[torch.stack([places // count, places % count], 2)]


def _turns(pairs: Tensor, correlations: Tensor) -> tuple[Tensor, Tensor]:
    """Rows that give uncorrelated pairs in each pair's plane, `(batch, suspects, angles, 2, k)`.

    Also the area that each pair spans as it is, where a turned one spans 1.
    """
    first, second = pairs.unbind(2)
    cosine = safe.inner(first @ correlations, second).clamp(-0.999, 0.999)
    sine = (1 - cosine.square()).sqrt()
    across = (second - cosine * first) / sine
    onto, aside = (torch.stack(two, 2)[:, :, None] for two in ([first, across], [across, -first]))
    steps = torch.arange(_ANGLES, dtype=pairs.dtype, device=pairs.device)[:, None, None]
    angles = steps * (math.pi / 2 / _ANGLES)
    return angles.cos() * onto + angles.sin() * aside, sine
