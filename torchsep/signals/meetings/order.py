"""Keeping each talker in one output at all frequencies, by where the talker sits."""

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import safe
from torchsep.signals.meetings import beams

# The bins on either side of a cut that are compared, by direction and by activity: 100 and 400 Hz.
_SIDE, _BAND = 24, 96
# By how much the directions must agree better across the cut after a swap, of at most 2.
_CLEARLY = 0.25
_MOST_TRIES = 6
# With two microphones, echoes make the directions jump as much as a swap does.
_LEAST_CHANNELS = 3


def in_one_order(filters: Tensor, x: Tensor) -> Tensor:
    """Undo swaps of two outputs above some frequency, in `filters (bins, count, channels)`.

    A solver's prior may fail to tie a talker's hisses to the vowels. But the direction from which a
    talker reaches `x (bins, channels, frames)` changes smoothly from bin to bin. A jump in it is a
    swap if the talkers' activities just below and above it say so too.
    """
    if filters.shape[1] < 2 or x.shape[1] < _LEAST_CHANNELS or len(filters) <= 2 * _SIDE:
        return filters
    heard, filters = beams.wiener_filters(filters @ x, x).mT, filters.clone()
    directions = heard / safe.rms(heard) / heard.shape[2] ** 0.5
    tried = torch.zeros_like(heard.real[2 * _SIDE - 1 :, :1, :1], dtype=torch.bool)
    for _ in range(_MOST_TRIES):
        projections = (directions[..., None] * directions[..., None, :].conj()).flatten(2)
        means = projections.unfold(0, _SIDE, 1).mean(3)
        gains = _gains_of_swaps((means[:-_SIDE] @ means[_SIDE:].mH).real).masked_fill(tried, 0)
        if gains.max() < _CLEARLY:
            break
        place, first, second = map(int, torch.unravel_index(gains.argmax(), gains.shape))
        cut, tried[max(place - _SIDE, 0) : place + _SIDE] = place + _SIDE, True
        below, above = (
            _activities(filters[band] @ x[band])
            for band in (slice(max(cut - _BAND, 0), cut), slice(cut, cut + _BAND))
        )
        if _gains_of_swaps((below @ above.T)[None])[0, first, second] > 0:
            for part in (filters, directions):
                part[cut:, [first, second]] = part[cut:, [second, first]]
    return filters


def _gains_of_swaps(alike: Tensor) -> Tensor:
    """`alike (cuts, count, count)` compares each output below a cut with each above it."""
    own = alike.diagonal(dim1=1, dim2=2)
    return alike + alike.mT - own[:, None] - own[..., None]


def _activities(talkers: Tensor) -> Tensor:
    """Each talker's share of a band over time, centred and of unit length."""
    power = safe.squared(talkers)
    shares = safe.divide(power, power.sum(1, keepdim=True)).mean(0)
    return functional.normalize(shares - shares.mean(1, keepdim=True))
