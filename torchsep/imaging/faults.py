"""Measurements that no image could have given: hot, clipped, padded, or across a false seam.

Each function takes planes `(batch, planes, height, width)`, and marks the faulty values.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

# A hot pixel stands out by so many times the usual difference from the neighbours, and by so many
# times what the blur lets a point of light do.
_HOT_DEVIATIONS, _HOT_MARGIN = 7.0, 1.5
_LEAST_CLIPPED = 8
# A seam's jump, over that between neighbouring lines.
_SEAM_JUMP = 2.5


class Sharpness(NamedTuple):
    """How far a point of light rises above its brightest neighbour, each `(batch, 1, 1, 1)`.

    Attributes:
        of_peak: As a share of its own height.
        of_ring: As a multiple of the range of its neighbours.
    """

    of_peak: Tensor
    of_ring: Tensor


def sharpness_of(response: Tensor, measured: Tensor) -> Sharpness:
    """From the data of one bright pixel."""
    high, low, enough = _ring(response, measured)
    peak = over_item(Tensor.amax, response)
    rise = torch.where(measured & enough & (response > 0.05 * peak), response - high, 0.0)
    of_ring = torch.where(rise > 0, rise / (high - low), 0.0)
    return Sharpness(over_item(Tensor.amax, rise) / peak, over_item(Tensor.amax, of_ring))


def hot(values: Tensor, measured: Tensor, sharpness: Sharpness) -> Tensor:
    """Lone pixels that are brighter or darker than the blur allows."""
    high, low, enough = _ring(values, measured)
    counted = measured & enough
    bottom, top = least(values, measured), _top(values, measured)
    # Rare counts on a dark ground have no spread in the middle of their distribution.
    usual = _quantile((values - (high + low) / 2).abs(), counted, 0.98) / 2.3
    usual = torch.maximum(usual, smallest_step(values, measured))
    # In the brightest parts, photon noise is larger than anywhere else.
    bright = _quantile(values, counted, 0.9) - bottom + usual
    usual = usual * (((high + low) / 2 - bottom) / bright).clamp(min=1).sqrt()
    by_ring = sharpness.of_ring * (high - low - 3 * usual).relu()
    found = torch.zeros_like(counted)
    for rise, height in ((values - high, values - bottom), (low - values, top - values)):
        allowed = torch.fmin(by_ring, sharpness.of_peak * height)
        found |= rise > torch.maximum(_HOT_DEVIATIONS * usual, _HOT_MARGIN * allowed)
    return found & counted


def clipped(values: Tensor, measured: Tensor) -> Tensor:
    """The largest value, if far more measurements have it than have the next few."""
    at_top = measured & (values == _top(values, measured))
    below, beside = measured & ~at_top, 0 * count(at_top)
    for _ in range(3):
        following = below & (values == _top(values, below))
        below, beside = below & ~following, beside + count(following)
    # A picture of a few values only is a drawing.
    piled = (count(at_top) >= _LEAST_CLIPPED) & (count(at_top) > beside) & (count(below) > 0)
    return at_top & piled


def padded(values: Tensor, measured: Tensor, stuck: Tensor) -> Tensor:
    """Flat areas with a corner's value, that end in a step which no blur would leave."""
    found = torch.zeros_like(stuck)
    for corner in (values[..., :1, :1], values[..., -1:, -1:]):
        area = stuck & (values == corner)
        rest, apart = measured & ~area, (values - corner).abs()
        step = _quantile(apart, rest & widened(area, 1))
        further = _quantile(apart, rest & widened(area, 3) & ~widened(area, 2))
        clear = torch.maximum(0.1 * _quantile(apart, rest), 3 * smallest_step(values, measured))
        found |= area & (step > torch.maximum(0.7 * further, clear))
    return found


def has_seam(values: Tensor, measured: Tensor, axis: int) -> Tensor:
    """Whether the first and the last line differ far more than neighbouring lines do."""
    size = values.shape[axis]
    places = torch.tensor([size - 3, size - 2, size - 1, 0, 1, 2], device=values.device) % size
    lines, there = values.index_select(axis, places), measured.index_select(axis, places)
    both = there.narrow(axis, 0, 5) & there.narrow(axis, 1, 5)
    jumps = (lines.diff(dim=axis).abs().square() * both).movedim(axis, -1).sum((1, 2))
    return (jumps[:, 2] > _SEAM_JUMP**2 * jumps[:, [0, 1, 3, 4]].mean(1))[:, None, None, None]


def widened(area: Tensor, radius: int) -> Tensor:
    return functional.max_pool2d(area.float(), 2 * radius + 1, 1, radius) > 0


def smallest_step(values: Tensor, measured: Tensor) -> Tensor:
    """Between any two different values: one count or grey level, if they come in such steps."""
    steps = torch.where(measured, values, torch.nan).flatten(1).sort(1).values.diff(dim=1)
    steps = functional.pad(torch.where(steps > 0, steps, torch.inf), (0, 1), value=torch.inf)
    return steps.amin(1).nan_to_num(posinf=0)[:, None, None, None]


def count(area: Tensor) -> Tensor:
    return over_item(Tensor.sum, area)


def over_item(reduction: Callable[..., Tensor], planes: Tensor) -> Tensor:
    return reduction(planes, (1, 2, 3), keepdim=True)


def least(values: Tensor, counted: Tensor) -> Tensor:
    return -_top(-values, counted)


def _top(values: Tensor, counted: Tensor) -> Tensor:
    return over_item(Tensor.amax, torch.where(counted, values, -torch.inf))


def _quantile(values: Tensor, counted: Tensor, share: float = 0.5) -> Tensor:
    """NaN if none is counted."""
    ordered = torch.where(counted, values, torch.nan).flatten(1).sort(1).values
    return ordered.gather(1, (share * count(counted).flatten(1)).long())[..., None, None]


def _ring(values: Tensor, measured: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The largest and the least of each pixel's measured neighbours, and if there are enough."""
    height, width = values.shape[-2:]
    known = functional.pad(torch.where(measured, values, torch.nan), [1] * 4, value=torch.nan)
    high = low = torch.full_like(known[..., 1:-1, 1:-1], torch.nan)
    number = torch.zeros_like(high, dtype=torch.uint8)
    for down, across in ((0, 0), (0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1), (2, 2)):
        other = known[..., down : down + height, across : across + width]
        high, low, number = high.fmax(other), low.fmin(other), number + ~other.isnan()
    return high, low, number >= 5
