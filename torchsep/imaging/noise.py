"""The level of white noise in any linear measurements. No value is read on the host."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import safe
from torchsep.imaging.measurement import Measurement
from torchsep.imaging.start import Sketcher, smoothed
from torchsep.linalg.maps import probe
from torchsep.priors.images import as_images, as_planes

_TILE = 8
_QUIET_SHARE = 0.2
# Real images have sharper detail than the test image, and so leak more.
_LEAK_MARGIN = 4.0
# So many equal values, among so many in a row, are no noisy measurement.
_EQUAL, _RUN = 7, 15
# Along the detectors: the order of the differences, and how many make a stretch.
_ORDER, _STRETCH = 4, 24


def noise_level(data: Measurement, sketcher: Sketcher, correction: Tensor) -> Tensor:
    """The standard deviation of the noise, `(batch, 1)`, from the `correction` of a sketch.

    Where an image is smooth, the finest detail of its correction is noise, so the quietest tiles
    are compared with those of data that are noise of level 1. But an operator may spread the busy
    parts of an image over the quiet ones. That leak is measured on a test image and taken off.
    Where it is large, as for a sinogram, the data themselves may be smooth and show the noise.
    Random projections leave neither way, and count as exact.
    """
    A, shape = sketcher.A, data.source_shape
    white = probe(A.apply(A.like), seed=3)
    white = white / safe.rms(white)
    unit = _tile_energies(sketcher.sketch(white).correction, shape)
    # Tiles that the operator hardly sees, as in a hole, are quiet whatever the noise is.
    seen = unit >= 0.1 * unit.mean(1, keepdim=True)
    # So are those that were padded or clipped. If few others are left, the image is clean.
    still = stuck(data)
    lost, whole = (_tile_energies(sketcher.correct(w), shape) for w in (white * still, white))
    live = seen & (lost <= 0.2 * whole)
    seen = torch.where(live.sum(1, True) >= 0.1 * seen.sum(1, True), live, seen)

    test = A.apply(_busy_bands(A.like, shape))
    echo = sketcher.correct(test)
    leak = safe.divide(_quiet(_tile_energies(echo, shape), seen), safe.energy(echo))
    leaked = _LEAK_MARGIN * leak * safe.energy(correction)
    found = _quiet(_tile_energies(correction, shape), seen)
    variance = safe.divide(found - leaked, _quiet(unit, seen))
    direct = _variance_in_smooth_data(data, data.measured & ~still, white)
    blind = (leaked > 0.2 * found) & direct.isfinite()
    return safe.sqrt(torch.where(blind, direct, variance))


def stuck(data: Measurement) -> Tensor:
    """The measurements that lie in a run of equal values, as padding and clipping leave them."""
    values, measured = data.planes(data.y.detach().real), data.planes(data.measured)
    ends = torch.where(measured, torch.stack([values, -values]), -torch.inf)
    found = torch.zeros_like(values, dtype=torch.bool)
    for axis in (-2, -1):
        if values.shape[axis] >= _RUN:
            high, low = ends.unfold(axis, _RUN, 1).amax(-1)
            runs = (high == -low) & (measured.unfold(axis, _RUN, 1).sum(-1) >= _EQUAL)
            room = (0, 0) * (axis == -2) + (_RUN - 1, _RUN - 1)
            found = found | functional.pad(runs, room).unfold(axis, _RUN, 1).any(-1)
    return data.flat(found & measured)


def _variance_in_smooth_data(data: Measurement, live: Tensor, white: Tensor) -> Tensor:
    """By high differences along an axis on which the data are smooth; Inf if there is none."""
    A, y = data.A, data.y
    variance = torch.full_like(y.real[:, :1], torch.inf)
    # Any image's data are smooth where those of a fine texture are, beside its mean.
    texture = A.apply(smoothed(probe(A.like, seed=5) + 0.1, data.source_shape, 1))
    weight = live * (1.0 if data.weight is None else data.weight.detach())
    for axis in (-2, -1):
        length = min(_STRETCH, data.planes(y).shape[axis] - _ORDER)
        if length < _STRETCH // 2:
            continue

        def energies(values: Tensor, axis: int = axis, length: int = length) -> Tensor:
            detail = safe.squared(data.planes(values).diff(n=_ORDER, dim=axis))
            return detail.unfold(axis, length, length).mean(-1).flatten(1)

        least = data.planes(weight).unfold(axis, length + _ORDER, length).amin(-1).flatten(1)
        usable, unit = least > 0, energies(white)
        roughness = _quiet(energies(texture), usable) / _quiet(unit, usable)
        smooth = roughness < 0.02 * safe.energy(texture) / data.measured.sum(1, True)
        own = _quiet(energies(y) * least.square(), usable) / _quiet(unit, usable)
        smooth = smooth & (usable.sum(1, True) >= 0.1 * usable.shape[1])
        variance = torch.where(smooth, torch.minimum(variance, own), variance)
    return variance


def _quiet(energies: Tensor, counted: Tensor) -> Tensor:
    """A low quantile of the counted ones, or of all if none is."""
    energies, counted = torch.broadcast_tensors(energies, counted | ~counted.any(1, True))
    rank = (_QUIET_SHARE * counted.sum(1, keepdim=True)).long()
    return torch.where(counted, energies, torch.inf).sort(1).values.gather(1, rank)


def _busy_bands(like: Tensor, shape: Sequence[int]) -> Tensor:
    """A flat image that is zero but for narrow bands of smooth texture, which cross any blocks."""
    planes = as_planes(probe(like, seed=4).reshape(1, *shape))
    inside = (torch.arange(planes.shape[-1], device=like.device) - 12) % 32 < 8
    return smoothed(as_images(planes * inside, (1, *shape)).flatten(1), shape, 1)


def _tile_energies(images: Tensor, shape: Sequence[int]) -> Tensor:
    planes = as_planes(images.reshape(-1, *shape))
    for axis in (-2, -1):
        planes = planes.diff(n=min(2, planes.shape[axis] - 1), dim=axis)
    tile = [min(_TILE, size) for size in planes.shape[-2:]]
    return functional.avg_pool2d(planes.square().mean((1, 2))[:, None], tile).flatten(1)
