"""Samples as directions, and the sharp peaks among them, for `estimate_mixing`."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.linalg import factor
from torchsep.linalg.whitening import unit_rows

_MEASURED_SAMPLES = 2**12
# No sample counts for more than the longest but this share do.
_LONGEST_SHARE = 0.004
# Noise has a mean square of at most 1.6 times its squared mean size; sparse sources have far more.
_NOISY, _SPARSE = 1.7, 2.2
_CANDIDATES = 256
# Squared sines: the width of a peak, and of the surroundings that it must stand out from.
PEAK_WIDTH, _SURROUNDINGS = 3e-4, 3e-3
_CLIMBING_STEPS = 5


class Directions(NamedTuple):
    """Sphered samples; `colouring` undoes the sphering.

    Attributes:
        points: Shape `(batch, channels, samples)`.
        lengths: Shape `(batch, samples)`, as the next.
        loudness: The lengths, capped.
        purity: Near 0 for a complex sample that holds several sources, and otherwise 1.
    """

    points: Tensor
    lengths: Tensor
    loudness: Tensor
    purity: Tensor
    colouring: Tensor

    def drawn(self, count: int, exponent: float = 1.0) -> Tensor:
        """Unit vectors `(batch, count, channels)`, as likely as their loudness to that power.

        They are taken by even steps through the running sum of those weights.
        """
        running = (self.loudness**exponent * self.purity).cumsum(1)
        marks = (torch.arange(count, device=running.device) + 0.5) / count * running[:, -1:]
        chosen = torch.searchsorted(running, marks).clamp(max=running.shape[1] - 1)
        points = self.points.take_along_dim(chosen[:, None], 2)
        # With the points last in memory, products run along them.
        return safe.divide(points, self.lengths.gather(1, chosen)[:, None]).mT


def sphered(x: Tensor) -> Directions:
    """Whatever the channels' gains and offsets, a channel of hiss, and a few wild samples."""
    points = torch.cat([x.real, x.imag], 2) if x.is_complex() else x
    points = points / safe.rms(points, (1, 2))
    points = points if x.is_complex() else points - _offsets(_some(points))
    some = _some(points)
    sizes = torch.minimum(some.abs(), _cap(some.abs()))
    levels = safe.rms(sizes)
    peakedness = safe.divide(levels.square(), sizes.mean(2, keepdim=True).square())
    hiss = (peakedness < _NOISY) & (peakedness.amax(1, keepdim=True) > _SPARSE)
    points = points * (~hiss / levels)

    lengths = points.square().sum(1, keepdim=True).sqrt()
    tamed = points * safe.divide(_cap(_some(lengths)), lengths).clamp(max=1)
    moments = tamed @ tamed.mT
    colouring = factor.cholesky(moments, 1e-4 * factor.diagonal(moments).mean(1, keepdim=True))
    points = (
        torch.linalg.solve_triangular(colouring, factor.identity(moments), upper=False) @ points
    )
    energies = points.square().sum(1)
    lengths, purity = energies.sqrt(), torch.ones_like(energies)
    if x.is_complex():
        # One source alone gives parallel real and imaginary parts.
        (real, imaginary), (first, second) = points.chunk(2, 2), energies.chunk(2, 1)
        total = (first + second).clamp(min=torch.finfo(first.dtype).tiny)
        purity = ((first - second) / total).square() + (2 * (real * imaginary).sum(1) / total) ** 2
        purity = (purity.square().square().square() + 1e-6).repeat(1, 2)
    loudness = torch.minimum(lengths, _cap(_some(lengths)))
    return Directions(points, lengths, loudness, purity, levels * ~hiss * colouring)


def _some(values: Tensor) -> Tensor:
    return values[..., :: (values.shape[-1] // _MEASURED_SAMPLES) | 1]


def _cap(sizes: Tensor) -> Tensor:
    """Inf for data so sparse that all but the longest are zero."""
    cap = sizes.topk(int(_LONGEST_SHARE * sizes.shape[-1]) + 1).values[..., -1:]
    return cap.masked_fill(cap == 0, torch.inf)


def _offsets(x: Tensor) -> Tensor:
    """The medians, if the samples gather there far more than at zero."""
    medians, place = x.median(2, keepdim=True).values, max(x.shape[2] // 10, 1)
    about_zero, about_medians = (
        (x - centre).abs().amax(1, keepdim=True).kthvalue(place, keepdim=True).values
        for centre in (0, medians)
    )
    return medians * (about_medians < 0.7 * about_zero)


def squared_sines(lines: Tensor, points: Tensor) -> Tensor:
    return (lines @ points.mT).square_().neg_().add_(1).clamp_(min=0)


def density(lines: Tensor, points: Tensor, width: Tensor | float) -> Tensor:
    """The share of the points that lie near each line, `(batch, lines)`."""
    return _nearness(squared_sines(lines, points), width).mean(2)


def _nearness(sines: Tensor, width: Tensor | float) -> Tensor:
    return (1 - sines / (4 * width)).clamp_(min=0).square_()


def prominence(lines: Tensor, points: Tensor) -> Tensor:
    """The density at each line, less what the surroundings account for. In a plane, 0 if even."""
    sines = squared_sines(lines, points)
    peak, around = (_nearness(sines, width).mean(2) for width in (PEAK_WIDTH, _SURROUNDINGS))
    return peak - (PEAK_WIDTH / _SURROUNDINGS) ** 0.5 * around


def sharpest_beside(lines: Tensor, points: Tensor) -> Tensor:
    """The line `(batch, 1, channels)` of the most prominent peak that is well away from `lines`."""
    away = squared_sines(lines, points).amin(1)
    likely = (away > 4 * _SURROUNDINGS).to(points.dtype).add_(1e-6).cumsum(1)
    marks = (torch.arange(_CANDIDATES, device=points.device) + 0.5) / _CANDIDATES * likely[:, -1:]
    chosen = torch.searchsorted(likely, marks).clamp(max=points.shape[1] - 1)
    candidates = points.take_along_dim(chosen[..., None], 1)
    # Among peaks that are mere chance, the farthest does the least harm.
    scores = (prominence(candidates, points) + 1e-6) * away.gather(1, chosen).clamp(max=0.2)
    line = candidates.take_along_dim(scores.argmax(1)[:, None, None], 1)
    for _ in range(_CLIMBING_STEPS):
        pull = _nearness(squared_sines(line, points), PEAK_WIDTH) * (line @ points.mT)
        line = unit_rows(line + pull @ points)
    return line
