"""What the priors on images share: one layout for every kind of image."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchsep.core.devices import tile_bytes
from torchsep.core.tensors import has_colours_last


def as_planes(images: Tensor) -> Tensor:
    """Real planes `(batch, parts, channels, height, width)`; a complex image has two parts.

    A signal is one row. An image that looks like `(height, width, colours)` is taken as that.
    """
    if has_colours_last(images.shape[1:]):
        images = images.movedim(-1, 1)
    size = images.shape[-2:] if images.ndim > 2 else (1, images.shape[1])
    planes = images.reshape(len(images), -1, *size)
    return torch.stack([planes.real, planes.imag], 1) if planes.is_complex() else planes[:, None]


def as_images(planes: Tensor, shape: Sequence[int]) -> Tensor:
    """Undo `as_planes` for images `(batch, ...)` of that shape."""
    images = torch.complex(*planes.unbind(1)) if planes.shape[1] == 2 else planes[:, 0]
    return (images.movedim(1, -1) if has_colours_last(shape[1:]) else images).reshape(
        -1, *shape[1:]
    )


def level_of(noise_std: Tensor | float, planes: Tensor) -> Tensor:
    """One positive noise level per item, shaped to broadcast against `planes`."""
    level = torch.as_tensor(noise_std, dtype=planes.dtype, device=planes.device)
    level = level.reshape(len(level) if level.ndim else 1, -1).mean(1).reshape(-1, 1, 1, 1, 1)
    return level.clamp(min=torch.finfo(planes.dtype).tiny ** 0.25)


def cosine_basis(size: int, like: Tensor) -> Tensor:
    """The orthogonal DCT matrix, with a frequency in each row."""
    steps = torch.arange(size, dtype=like.dtype, device=like.device)
    waves = (steps[:, None] * (steps + 0.5) * (math.pi / size)).cos()
    return waves / waves.norm(dim=1, keepdim=True)


def decorrelated(planes: Tensor, inverse: bool = False) -> Tensor:
    """Colours become their mean and their differences, which hold far less detail."""
    if planes.shape[2] == 1:
        return planes
    basis = cosine_basis(planes.shape[2], planes)
    return ((basis.mT if inverse else basis) @ planes.flatten(3)).reshape(planes.shape)


def mirrored(planes: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Extend an axis by reflection, however short it is."""
    size = planes.shape[axis]
    places = torch.arange(-before, size + after, device=planes.device) % (2 * size)
    return planes.index_select(axis, torch.minimum(places, 2 * size - 1 - places))


def strip_height(like: Tensor, numbers_per_row: int, least: int) -> int:
    """How many rows of a large image to work on at a time, on the device of `like`."""
    return max(tile_bytes(like) // (numbers_per_row * like.element_size()), least)


def averaged(planes: Tensor, radius: int) -> Tensor:
    """The mean of the square around each pixel."""
    width = 2 * radius + 1
    for axis in (-2, -1):
        padded = mirrored(planes, axis, radius, radius)
        first, *others = (padded.narrow(axis, at, planes.shape[axis]) for at in range(width))
        planes = reduce(Tensor.add_, others, first.clone())
    return planes / width**2
