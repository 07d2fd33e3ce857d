"""A large image in overlapping tiles, which fade into each other."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import torch
from torch import Tensor

_TILE_VALUES = 2**20
# Beside the blur's width: the overlap, and the least that a tile adds to it.
_OVERLAP, _LEAST_STRIDE = 48, 96
# Tiles start on the grid of the priors' patches, so that neighbours nearly agree.
_GRID = 8


def tiles(images: Tensor, reach: int) -> list[tuple[tuple[Any, ...], Tensor]]:
    """Each tile's index into `images (items, ..., height, width)`, and its share of each pixel.

    The shares add up to 1. They are 0 near a tile's inner edges, where it knows too little.
    """
    depth, overlap = images[0].numel() // images.shape[-2:].numel(), _OVERLAP + reach
    side = max(int((_TILE_VALUES / depth) ** 0.5), 2 * overlap + _LEAST_STRIDE)
    axes = (_spans(length, side, overlap, images) for length in images.shape[-2:])
    return [((..., rows, columns), a[:, None] * b) for (rows, a), (columns, b) in product(*axes)]


def _spans(length: int, side: int, overlap: int, like: Tensor) -> Iterator[tuple[slice, Tensor]]:
    count = max(-(-(length - overlap) // (side - overlap)), 1)
    starts = [(length - overlap) * index // count // _GRID * _GRID for index in range(count)]
    starts.append(length - overlap)
    places = torch.arange(length, dtype=like.real.dtype, device=like.device)
    # Each tile takes over from the one before in the middle half of their overlap.
    taken = [(2 * (places - start + 0.5) / overlap - 0.5).clamp(0, 1) for start in starts[1:-1]]
    taken = [torch.ones_like(places), *taken, torch.zeros_like(places)]
    for index in range(count):
        span = slice(starts[index], starts[index + 1] + overlap)
        yield span, (taken[index] - taken[index + 1])[span]
