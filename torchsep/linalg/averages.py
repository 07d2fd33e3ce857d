"""Averages over time, taken a stretch at a time."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsep.core.devices import tile_bytes

_SHORTEST_TILE = 512


def time_averages(sums: Callable[[Tensor], Sequence[Tensor]], z: Tensor) -> list[Tensor]:
    """The means over the last dimension of `z`, given a function that sums over any part of it."""
    length, tiles = z.shape[-1], 1
    if not torch.compiler.is_compiling():
        # Half a tile, since the sums hold several arrays of that size.
        halves = -(-2 * z.numel() * z.element_size() // tile_bytes(z))
        tiles = max(1, min(halves, length // _SHORTEST_TILE))
    width = -(-length // (16 * tiles)) * 16  # whole vector registers
    parts = zip(*[sums(tile) for tile in z.split(width, -1)], strict=True)
    return [(torch.stack(part).sum(0) if tiles > 1 else part[0]) / length for part in parts]


def spread_sample(z: Tensor, count: int) -> Tensor:
    """At most `count` of the samples. Steps of the golden ratio keep time with no rhythm."""
    length = z.shape[-1]
    if length <= count:
        return z
    places = torch.arange(count, device=z.device) * 40503 % 65536 * length // 65536
    return z.index_select(-1, places.sort().values)
