"""Noise whose variance grows with the brightness, measured in the finest detail of small tiles."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import safe
from torchsep.core.batch import per_item
from torchsep.linalg.averages import spread_sample
from torchsep.priors.images import averaged, cosine_basis

_TILE, _MOST_TILES = 8, 40_000
_BINS, _TILES_A_BIN = 16, 24
_FLATTEST_SHARE = 0.3
# The variance must grow by this factor from dark to bright, or the noise counts as white.
_GROWTH = 1.6
# The mean of a 3 x 3 window serves once it holds so many photons.
_ENOUGH_PHOTONS = 40


class NoiseModel(NamedTuple):
    """`variance = gain * mean + offset`, and at least `least`. Each has shape `(batch, 1)`.

    Attributes:
        gain: The value of one photon; 0 for white noise.
        typical: The variance, averaged over the image.
        known: Enough tiles were noisy for the rest to mean anything.
    """

    gain: Tensor
    offset: Tensor
    least: Tensor
    typical: Tensor
    known: Tensor

    @classmethod
    def white(cls, variance: Tensor) -> "NoiseModel":
        return cls(0 * variance, variance, variance, variance, variance >= 0)

    def variance(self, planes: Tensor, measured: Tensor) -> Tensor:
        """Of each measurement, by the mean around it."""
        gain, offset, least = (per_item(part, planes) for part in self[:3])
        there = measured.to(planes.dtype)
        near, wide = (
            gain * safe.divide(averaged(planes * there, radius), averaged(there, radius)) + offset
            for radius in (1, 3)
        )
        local = torch.where(9 * wide > _ENOUGH_PHOTONS * gain**2, near, wide)
        return torch.maximum(local.relu() + 3 / 8 * gain**2, least)

    def stabilised(self, y: Tensor) -> Tensor:
        """The generalised Anscombe transform of flat data, after which the noise is white."""
        roots = 2 * (self._photons(y) + 3 / 8).relu().sqrt()
        return torch.where(self.gain > 0, roots, y)

    def unstabilised(self, mean: Tensor) -> Tensor:
        """Its unbiased inverse, in the closed form of Makitalo and Foi (2013)."""
        root, c = mean.clamp(min=1.5**0.5), 1.5**0.5
        photons = root**2 / 4 - 1 / 8 + (c / 4 + (5 * c / 8 / root - 11 / 8) / root) / root
        y = self.gain * (photons - self._photons(0 * self.gain))
        return torch.where(self.gain > 0, y, mean)

    def _photons(self, y: Tensor) -> Tensor:
        gain = torch.where(self.gain > 0, self.gain, 1.0)
        return (y + self.offset / gain) / gain


def fit_noise(planes: Tensor, usable: Tensor) -> NoiseModel:
    """From the tiles of `planes (batch, planes, height, width)` that are wholly `usable`.

    In each bin of brightness, the tiles with the least coarse detail give their finest detail as
    the noise (Ponomarenko and others, 2007). Choosing by other frequencies leaves it unbiased.
    """
    if min(planes.shape[-2:]) < _TILE:
        nothing = planes.new_zeros(len(planes), 1)
        return NoiseModel(nothing, nothing, nothing, nothing, nothing > 0)
    mean, coarse, fine, whole = _tiles(planes, usable)
    number = whole.sum(1, keepdim=True)
    bins = (number // _TILES_A_BIN).clamp(1, _BINS)
    rank = torch.where(whole, mean, torch.inf).argsort(1).argsort(1)
    bin_of = torch.where(whole, rank * bins // number.clamp(min=1), -1)
    inside = bin_of[:, None] == torch.arange(_BINS, device=planes.device)[:, None]
    limit = torch.where(inside, coarse[:, None], torch.nan).nanquantile(_FLATTEST_SHARE, 2, True)
    flat = inside & (coarse[:, None] <= limit)
    means, variances = (
        safe.divide((flat * v[:, None]).sum(2), 1.0 * flat.sum(2)) for v in (mean, fine)
    )
    filled = flat.any(2)
    gain, offset = _line(means, variances, filled)

    ends = [torch.where(filled, means, edge) for edge in (torch.inf, -torch.inf)]
    dark, bright = gain * ends[0].amin(1, True) + offset, gain * ends[1].amax(1, True) + offset
    grows = (gain > 0) & (bright > _GROWTH * dark) & (bins >= 4)
    # Texture only ever adds, so a white level is the bins' median and not their mean.
    middle = torch.where(filled, variances, torch.nan).nanmedian(1, True).values.nan_to_num(0)
    least = torch.where(filled, variances, torch.inf).amin(1, True)
    typical = torch.where(grows, variances.sum(1, True) / bins, middle)
    known = (number >= 4) & (number >= 0.1 * whole.shape[1])
    gain, offset = torch.where(grows & known, gain, 0.0), torch.where(grows, offset, middle)
    return NoiseModel(gain, offset, torch.where(grows, least / 2, middle), typical, known)


def _tiles(planes: Tensor, usable: Tensor) -> tuple[Tensor, ...]:
    """Each tile's mean, its coarse and its fine power, and whether all of it is usable."""
    stride = _TILE // 2 if planes[0].numel() < _MOST_TILES * _TILE**2 // 4 else _TILE

    def cut(values: Tensor) -> Tensor:
        tiles = functional.unfold(values.flatten(0, 1)[:, None], _TILE, stride=stride)
        return spread_sample(
            tiles.unflatten(0, values.shape[:2]).movedim(1, 2).flatten(2), _MOST_TILES
        )

    basis, steps = cosine_basis(_TILE, planes), torch.arange(_TILE, device=planes.device)
    tiles, order = cut(planes), (steps[:, None] + steps).flatten()
    mean = tiles.mean(1)
    power = (torch.kron(basis, basis.contiguous()) @ (tiles - mean[:, None])).square()
    coarse, fine = power[:, order < _TILE - 1].mean(1), power[:, order > _TILE].mean(1)
    return mean, coarse, fine, cut(usable.to(planes.dtype)).amin(1) > 0


def _line(means: Tensor, variances: Tensor, filled: Tensor) -> tuple[Tensor, Tensor]:
    """Least squares of the relative errors, in which bins far above the line count less."""
    floor = 1e-3 * variances.amax(1, True)
    weight = filled * safe.divide(1.0, variances + floor).square()
    for _ in range(4):
        weight = safe.divide(weight, weight.sum(1, True))
        centre, level = ((weight * part).sum(1, True) for part in (means, variances))
        apart = means - centre
        gain = safe.divide(safe.inner(weight * apart, variances), safe.inner(weight * apart, apart))
        expected = torch.maximum(level + gain * apart, variances / 4) + floor
        error = safe.divide(variances, expected) - 1
        weight = filled * safe.divide(1.0, expected).square() / (1 + (error / 0.3).square())
    return gain, level - gain * centre
