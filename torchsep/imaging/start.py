"""A first, smooth image from any linear measurements, and the noise level that it reveals."""

from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import safe
from torchsep.linalg.maps import LinearMap, probe
from torchsep.priors.images import as_images, as_planes, mirrored

# Half the width of each step's moving average.
_RADII = (4, 4, 3, 3, 2, 2, 2, 2, 1, 1, 1, 1)
_MOMENTUM = 0.8
_TILE = 8
_QUIET_SHARE = 0.2
# Real images have sharper detail than the test image, and so leak more.
_LEAK_MARGIN = 4.0


def smooth_start(
    y: Tensor, A: LinearMap, shape: Sequence[int], correct: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """A smooth image that roughly fits `y`, and its last correction; both are linear in `y`.

    It begins with the best flat image. Then corrections and narrowing averages take turns.

    Args:
        y: Flat data.
        A: The operator.
        shape: One image's shape.
        correct: Turns a residual into a change of the image that removes most of it.
    """
    flat = A.apply(torch.ones_like(A.like))
    # An operator that is blind to the mean, up to rounding, leaves it at zero.
    seen = safe.energy(flat) + 1e-6 * safe.energy(A.apply(probe(A.like)))
    image = safe.divide(safe.inner(flat, y), seen) * torch.ones_like(A.like)
    image = previous = image + correct(y - A.apply(image))
    for radius in _RADII:
        smooth = _averaged(image + _MOMENTUM * (image - previous), shape, radius)
        correction = correct(y - A.apply(smooth))
        previous, image = image, smooth + correction
    return smooth, correction


def noise_level(
    correction: Tensor, A: LinearMap, shape: Sequence[int], correct: Callable[[Tensor], Tensor]
) -> Tensor:
    """The standard deviation of the noise, `(batch, 1)`, from the `correction` of `smooth_start`.

    Where an image is smooth, the finest detail of its correction is noise, so the quietest tiles
    are compared with those of data that are noise of level 1. But an operator may spread the busy
    parts of an image over the quiet ones. That leak is measured on a test image and taken off. For
    random projections it leaves nothing, and the data count as exact.
    """
    white = probe(A.apply(A.like), seed=3)
    reference = smooth_start(white / safe.rms(white), A, shape, correct)[1]
    unit = _tile_energies(reference, shape)
    # Tiles that the operator hardly sees, as in a hole, are quiet whatever the noise is.
    seen = unit >= 0.1 * unit.mean(1, keepdim=True)
    rank = (_QUIET_SHARE * seen.sum(1, keepdim=True)).long()

    def quiet(energies: Tensor) -> Tensor:
        ordered = torch.where(seen, energies, torch.inf).sort(1).values
        return ordered.gather(1, rank.expand(len(ordered), 1))

    echo = correct(A.apply(_busy_bands(A.like, shape)))
    leak = safe.divide(quiet(_tile_energies(echo, shape)), safe.energy(echo))
    noise = quiet(_tile_energies(correction, shape)) - _LEAK_MARGIN * leak * safe.energy(correction)
    return safe.sqrt(safe.divide(noise, quiet(unit)))


def _busy_bands(like: Tensor, shape: Sequence[int]) -> Tensor:
    """A flat image that is zero but for narrow bands of smooth texture, which cross any blocks."""
    planes = as_planes(probe(like, seed=4).reshape(1, *shape))
    inside = (torch.arange(planes.shape[-1], device=like.device) - 12) % 32 < 8
    return _averaged(as_images(planes * inside, (1, *shape)).flatten(1), shape, 1)


def _averaged(images: Tensor, shape: Sequence[int], radius: int) -> Tensor:
    planes, width = as_planes(images.reshape(-1, *shape)), 2 * radius + 1
    for axis in (-2, -1):
        padded = mirrored(planes, axis, radius, radius)
        first, *others = (padded.narrow(axis, at, planes.shape[axis]) for at in range(width))
        planes = reduce(Tensor.add_, others, first.clone())
    return as_images(planes / width**2, (len(images), *shape)).flatten(1)


def _tile_energies(images: Tensor, shape: Sequence[int]) -> Tensor:
    planes = as_planes(images.reshape(-1, *shape))
    for axis in (-2, -1):
        planes = planes.diff(n=min(2, planes.shape[axis] - 1), dim=axis)
    tile = [min(_TILE, size) for size in planes.shape[-2:]]
    return functional.avg_pool2d(planes.square().mean((1, 2))[:, None], tile).flatten(1)
