"""Where a scene holds no data: pixels filled with a marker such as -9999, and stuck bands.

No marker is known by its value, so the data's units do not matter. Zeros are harmless, and stay.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# A spectrum is nearly flat if its lowest band has this share of its highest.
_NEARLY_FLAT = 0.75
# With fewer bands or pixels than these, equal values may be chance.
_LEAST_BANDS, _LEAST_PIXELS = 3, 16
_PROBED_PIXELS = 256


class Gaps(NamedTuple):
    """Masks that broadcast against the scenes: `(batch, 1, pixels)` and `(batch, bands, 1)`."""

    pixels: Tensor
    bands: Tensor


def find_gaps(x: Tensor, probed_bands: int) -> Gaps:
    """In `x (batch, bands, pixels)`, by at most so many of its bands.

    A pixel is marked if it is exactly flat, and negative or too bright to be data. It is also
    marked if its largest entry in size is the scene's most negative one.
    """
    x = x.detach()
    live = ~_stuck_bands(x, torch.ones_like(x[:, :1], dtype=torch.bool))[0]
    bands = _spread_over(live[..., 0], min(probed_bands, x.shape[1]))
    probes = x[torch.arange(len(x), device=x.device)[:, None], bands]
    low, high = probes.amin(1, keepdim=True), probes.amax(1, keepdim=True)
    flat = low == high
    telling = (live.sum(1, keepdim=True) >= _LEAST_BANDS) & (x.shape[2] >= _LEAST_PIXELS)
    filled = flat & ((high < 0) | telling & (high > _brightest_flat(low, high)))
    lowest = low == low.masked_fill(filled, 0).amin(2, keepdim=True)
    # A marker that every pixel holds is a band's.
    holed = lowest & (-low > high) & ~(lowest | flat).all(2, keepdim=True)
    # A band that is zero in the sample may be that of a rare material.
    stuck, values = _stuck_bands(x, ~(flat | holed))
    return Gaps(filled | holed, stuck & (values != 0))


def _brightest_flat(low: Tensor, high: Tensor) -> Tensor:
    """What a flat pixel may be as data: as bright as a grey material, or by chance if it is dim."""
    uneven = low < high
    grey = torch.where(uneven & (low > _NEARLY_FLAT * high), high, 0.0).amax(2, keepdim=True)
    usual = torch.where(uneven, high, 0.0).sum(2, True) / uneven.sum(2, True).clamp(min=1)
    return torch.maximum(grey / _NEARLY_FLAT, usual)


def _stuck_bands(x: Tensor, among: Tensor) -> tuple[Tensor, Tensor]:
    """The bands with one value in a sample of those pixels, if most others vary; and values."""
    sample = x.gather(2, _spread_over(among, _PROBED_PIXELS).expand(-1, x.shape[1], -1))
    stuck = (sample == sample[..., :1]).all(2, keepdim=True)
    telling = among.sum(2, keepdim=True) >= _LEAST_PIXELS
    return stuck & telling & (2 * stuck.sum(1, keepdim=True) < x.shape[1]), sample[..., :1]


def _spread_over(mask: Tensor, count: int) -> Tensor:
    """So many places along the last dimension at which `mask` holds, evenly spread."""
    ranks = mask.cumsum(-1)
    wanted = (2 * torch.arange(count, device=mask.device) + 1) * ranks[..., -1:] // (2 * count)
    return torch.searchsorted(ranks, wanted + 1).clamp(max=mask.shape[-1] - 1)
