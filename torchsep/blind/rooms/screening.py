"""What classical IVA leaves out of its statistics, and how it evens out the channels.

Its filters still apply to the spectrograms as they were given.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.rooms.background import background_frames
from torchsep.core import safe
from torchsep.linalg import factor

# An offset fills the bins below this one. Its power is slight, or large, against that of the rest.
_OFFSET_BINS, _SLIGHT_OFFSET, _LARGE_OFFSET = 2, 3e-3, 3e-2
# With fewer bins, a frame's power says too little about it.
_LEAST_BINS = 32
# A click has this many times the power that the upper bins exceed in a third of the frames.
_WILD = 10.0
# Clicks are named if they hold this share of a channel's power.
_AUDIBLE = 0.01
# These may hold the step from the STFT's padding.
_EDGE_FRAMES = 3
# Channels whose powers differ by less keep their proportions.
_UNEVEN = 16.0
# The power of hiss swings by less than this share of the liveliest channel's swing.
_STEADIER = 0.4
# What a channel of hiss shares with another by chance, times the number of frames.
_CHANCE_COHERENCE = 4.0

CAUTIONS = (
    "a channel has an offset, which leaves a click at each end; subtract its mean before the STFT",
    "some frames hold wild samples or clicks; the filters ignore them, but the sources keep them",
)


class Screen(NamedTuple):
    """What to multiply spectrograms `(batch, bins, channels, frames)` by, and what was seen.

    Attributes:
        gains: Shape `(batch, 1, channels, 1)`.
        frames: 1 for those that count and 0 for the others, shape `(batch, 1, 1, frames)`.
        bins: Likewise, shape `(batch, bins, 1, 1)`. The sources get nothing of the others.
        steady: Which channels could be mere hiss, shape `(batch, channels)`.
        faults: 1 where one of the `CAUTIONS` applies, shape `(batch, 2)`.
    """

    gains: Tensor
    frames: Tensor
    bins: Tensor
    steady: Tensor
    faults: Tensor


def cautions(faults: Tensor | None, sentences: Sequence[str] = CAUTIONS) -> tuple[str, ...]:
    """A sentence for each of a screen's faults that some item has."""
    found = [] if faults is None else (faults > 0).reshape(-1, len(sentences)).any(0).tolist()
    return tuple(compress(sentences, found))


def unscreened(x: Tensor) -> Screen:
    batch, _, channels, _ = x.shape
    ones = x.real.new_ones(batch, 1, channels, 1)
    one, faults = ones[:, :, :1], ones.new_zeros(batch, len(CAUTIONS))
    return Screen(ones, one, one, ones[:, 0, :, 0] == 0, faults)


@torch.no_grad()
def screened(x: Tensor, unit: Tensor) -> Screen:
    """`unit` is about the largest value of each item."""
    if x.shape[1] < _LEAST_BINS:
        return unscreened(x)._replace(gains=_even_gains(safe.squared(x / unit).mean((1, 3))))
    points = safe.squared(x * (1 / unit))
    whole = points[:, _OFFSET_BINS:].sum(1)
    clicks = _clicks(points[:, x.shape[1] // 2 :])
    wild = clicks.any(1)
    # In place of a click, the frame before it: zero would pass for silence.
    frames = torch.arange(x.shape[3], device=x.device)
    places = torch.where(wild, 0, frames).cummax(1).values
    power = torch.minimum(whole, whole.take_along_dim(places[:, None], 2))
    counted = ~(wild | background_frames(power))
    # Padded with zeros, an offset makes a step at each end.
    offset = safe.squared(x[:, 0].mean(2) / unit[:, 0, 0])
    stepped = (offset > _SLIGHT_OFFSET * power.mean(2)).any(1, keepdim=True)
    inside = (frames >= _EDGE_FRAMES) & (frames < len(frames) - _EDGE_FRAMES)
    counted &= inside | ~stepped | (len(frames) < 8 * _EDGE_FRAMES)
    level = (power * counted[:, None]).sum(2) / counted.sum(1, keepdim=True)
    clicking = (whole * (clicks & inside)).mean(2) > _AUDIBLE * level
    swings = safe.divide(((power - level[..., None]).abs() * counted[:, None]).sum(2), level)
    steady = swings < _STEADIER * swings.amax(1, keepdim=True)
    faults = torch.stack([offset > _LARGE_OFFSET * level, clicking], 1) & ~steady[:, None]
    weights = counted[:, None, None].to(power.dtype)
    bins = ~stepped | (torch.arange(x.shape[1], device=x.device) >= _OFFSET_BINS)
    return Screen(
        _even_gains(level), weights, bins[..., None, None], steady, faults.any(2).to(power.dtype)
    )


def _clicks(power: Tensor) -> Tensor:
    """A click has one power in all bins. That of noise has a mean square of 2, for a mean of 1."""
    bins, frames = power.shape[1], power.shape[3]
    mean = power.mean(1)
    loud = mean.topk(frames // 3 + 1).values[..., -1:]
    even = (power / mean[:, None]).square_().mean(1) < 2 - 10 / bins**0.5
    return even & (mean > _WILD * loud)


def _even_gains(level: Tensor) -> Tensor:
    ratio = safe.divide(level.amax(1, keepdim=True), level, fallback=1.0)
    # Powers of 2 stay as they are under a small change of the data, so derivatives stay right.
    return torch.where(ratio > _UNEVEN, safe.power_of_two(ratio.sqrt()), 1.0)[:, None, :, None]


def live_channels(screen: Screen, gram: Tensor) -> Tensor:
    """In each bin, all but the steady ones that share nothing with any other: a column of flags."""
    gram = gram.detach()
    powers = factor.diagonal(gram)
    roots = safe.divide(1.0, powers.sqrt())
    coherence = safe.squared(gram * roots[..., None] * roots[:, :, None]).mean(1)
    shared = (coherence * (1 - factor.identity(coherence))).amax(2)
    unrelated = shared * screen.frames.sum(3)[:, 0] < _CHANCE_COHERENCE
    return ~(screen.steady & unrelated)[:, None, :, None] * screen.bins
