"""A start for IVA in which the sources have the same order in every bin.

Started together, distant bands may each settle on an order of their own. So a few hundred bins are
separated first, several times over, each time led by another band. The likeliest result then guides
all the bins.
"""

import math

import torch
from torch import Tensor

from torchsep.blind.rooms import spatial, steering
from torchsep.core import safe
from torchsep.linalg import factor, lu

# Above this bin every octave counts alike.
_CORNER = 128
# The sample of bins: its size, and its range, 60 Hz to 4 kHz in frames of 256 ms.
_SAMPLE, _LOWEST, _HIGHEST = 160, 16, 1024
# Where each try's leading band starts and ends in the sample.
_LEADERS = ((0.0, 0.45), (0.2, 0.65), (0.5, 1.0))
_LED_SWEEPS, _FREE_SWEEPS, _GUIDED_SWEEPS = 7, 4, 2


def bin_weights(like: Tensor) -> Tensor:
    """For the bins along the last dimension. Most are high, where natural sound is weak."""
    bins = torch.arange(like.shape[-1], dtype=like.dtype, device=like.device)
    return 1 / (1 + bins / _CORNER)


def unit_power(bins: steering.Bins, rows: Tensor, pooled: bool) -> Tensor:
    """`spatial.powers`, with a mean of 1 for each source."""
    power = spatial.powers(bins.products, rows, pooled)
    return power * safe.divide(1.0, power.mean((2, 3), keepdim=True))


def first_rows(bins: steering.Bins, count: int) -> Tensor:
    """Rows whose first `count` are sources. With too few bins for a sample, the identity."""
    rows = _identity(bins)
    if rows.shape[3] < _SAMPLE:
        return rows
    variance = _likeliest_variance(_sample(bins), count)
    for _ in range(_GUIDED_SWEEPS):
        rows = _swept(bins, rows, variance)
    return rows


def _swept(bins: steering.Bins, rows: Tensor, variance: Tensor) -> Tensor:
    weighted = steering.weighted_covariances(bins, variance)
    return steering.steered(steering.in_best_places(rows, weighted)[0], weighted)[0]


def _identity(bins: steering.Bins) -> Tensor:
    eye = factor.identity(bins.covariance[..., 0])[..., None].expand(bins.covariance.shape)
    return torch.cat([eye, 0 * eye], 2)


def _sample(bins: steering.Bins) -> steering.Bins:
    """Bins as dense as their weights, each item's once for every try."""
    highest = min(bins.covariance.shape[3] - 1, _HIGHEST)
    low, high = (math.log1p(end / _CORNER) for end in (_LOWEST * highest / _HIGHEST, highest))
    steps = torch.linspace(low, high, _SAMPLE, device=bins.products.device)
    chosen = (steps.expm1() * _CORNER).long()
    parts = bins.products.index_select(1, chosen), bins.covariance.index_select(3, chosen)
    tries = (part.repeat_interleave(len(_LEADERS), 0) for part in (*parts, bins.most_weight))
    return steering.Bins(*tries)


def _likeliest_variance(tries: steering.Bins, count: int) -> Tensor:
    rows = _identity(tries)
    places = torch.arange(_SAMPLE, device=rows.device) / _SAMPLE
    leading = torch.stack([(places >= low) & (places < high) for low, high in _LEADERS])
    leading = leading.repeat(len(rows) // len(_LEADERS), 1)[:, None, None]
    for number in range(_LED_SWEEPS + _FREE_SWEEPS):
        heard = rows[:, :count] * leading if number < _LED_SWEEPS else rows[:, :count]
        rows = _swept(tries, rows, unit_power(tries, heard, pooled=True))

    with torch.no_grad():
        power = spatial.powers(tries.products, rows[:, :count], pooled=True)
        floor = steering.FLOOR * power.mean(3, keepdim=True) + torch.finfo(power.dtype).tiny
        volume = lu.slogdet(spatial.as_complex(rows))[1].mean(1)
        costs = (power + floor).log().mean(3).sum((1, 2)) - 2 * volume
        # Tries that end alike differ by rounding alone, which must not decide between them.
        costs = costs.view(-1, len(_LEADERS))
        costs = costs + 1e-3 * torch.arange(len(_LEADERS), device=rows.device)
    variance = unit_power(tries, rows[:, :count], pooled=True).unflatten(0, costs.shape)
    return variance.take_along_dim(costs.argmin(1).view(-1, 1, 1, 1, 1), 1)[:, 0]
