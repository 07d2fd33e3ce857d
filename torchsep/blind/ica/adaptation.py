"""Fitting relative Newton's source model to the sources, and telling when they are Gaussian."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.ica.newton_system import sources
from torchsep.core import safe
from torchsep.linalg.averages import time_averages

# The smoothing is set so that about this share of a source's samples lies within it of zero:
# enough for a steady Hessian, and no wider than the source's own peak.
_INSIDE = 0.1
_FASTEST_OCTAVES = 3
# How many standard errors of kurtosis it takes to change a source's kind.
_EVIDENCE = 1.0
# A Gaussian's two squared scores add up to less than this, in a direction chosen to raise them.
_GAUSSIAN_LIMIT = 12.0


class Shape(NamedTuple):
    """By how many standard errors each source's moments differ from a Gaussian's, `(..., k, 1)`."""

    skewness: Tensor
    kurtosis: Tensor
    samples: int

    def flat(self, before: Tensor) -> Tensor:
        """1 for the sources that count as sub-Gaussian from now on, and 0 for the others."""
        return torch.where(self.kurtosis.abs() > _EVIDENCE, self.kurtosis < 0, before > 0).to(
            before
        )

    def gaussian(self) -> Tensor:
        """Which sources cannot be told from a Gaussian."""
        fourth = 3 * (self.kurtosis / math.sqrt(3 * self.samples / 8)).exp()
        score = kurtosis_score(fourth, self.samples)
        return self.skewness.square() + score.square() < _GAUSSIAN_LIMIT


def kurtosis_score(kurtosis: Tensor, samples: int) -> Tensor:
    """Standard normal for a Gaussian's sample kurtosis, even a short one's (Anscombe and Glynn)."""
    n = max(samples, 8)
    spread = math.sqrt(24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5)))
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    inner = 1 + (kurtosis - 3 * (n - 1) / (n + 1)) / spread * math.sqrt(2 / (a - 4))
    root = ((1 - 2 / a) / inner.clamp(min=1e-6)) ** (1 / 3)
    return (1 - 2 / (9 * a) - root) / math.sqrt(2 / (9 * a))


@torch.no_grad()
def shape_sums(u: Tensor, squares: Tensor) -> list[Tensor]:
    return [safe.inner(squares, u), safe.energy(squares)]


@torch.no_grad()
def shape(third: Tensor, fourth: Tensor, unmixing: Tensor, length: int) -> Shape:
    """From the sources' moments about zero; the unmixing of white data gives the first two."""
    mean, variance = unmixing[..., -1:], safe.energy(unmixing[..., :-1])
    third = third - 3 * mean * variance - mean**3
    fourth = fourth - 4 * mean * third - 6 * mean.square() * variance - mean**4
    # The logarithm makes the kurtosis of a short recording nearly normal.
    return Shape(
        third / variance**1.5 * math.sqrt(length / 6),
        (fourth / (3 * variance.square())).clamp(min=0.1).log() * math.sqrt(3 * length / 8),
        length,
    )


def survey(unmixing: Tensor, z: Tensor) -> tuple[Tensor, Shape]:
    """The sources' mean magnitudes and shapes, from one pass over the whitened data."""

    def sums(z: Tensor) -> list[Tensor]:
        u = sources(unmixing.to(z.dtype), z)
        return [u.abs().sum(-1, keepdim=True), *shape_sums(u, u * u)]

    size, third, fourth = (average.to(unmixing.dtype) for average in time_averages(sums, z))
    return size, shape(third, fourth, unmixing, z.shape[-1])


@torch.no_grad()
def peak_sums(u: Tensor, smoothing: Tensor) -> list[Tensor]:
    """Of the first three powers of `q = 1 - |h'(u)|`, for the modulus `h`."""
    q = smoothing / u.abs().add_(smoothing)
    squares = q * q
    return [power.sum(-1, keepdim=True) for power in (q, squares, squares * q)]


def blunt(first: Tensor, second: Tensor, third: Tensor) -> Tensor:
    """Whether less smoothing would raise the estimate's variance, `mean h'^2 / (mean h'')^2`.

    That is so for a peak that is round at this scale. The arguments are the means of `peak_sums`.
    """
    return (2 * second - first - third) * second < (second - 2 * third) * (1 - 2 * first + second)


@torch.no_grad()
def reach(move: Tensor) -> Tensor:
    """How far a move changes each source, its scaling aside."""
    return safe.sqrt(safe.energy(move) - move.diagonal(dim1=-2, dim2=-1)[..., None].square())


@torch.no_grad()
def annealing(smoothing: Tensor, stiffness: Tensor, reach: Tensor, forced: bool) -> Tensor:
    """The factor on the smoothing, which follows the `reach` of the moves down.

    Unless `forced`, it stops at a source's own width. It is a power of 2, so the smoothing comes
    to rest, and small changes of the data leave it be.
    """
    octaves = (reach / smoothing).log2()
    if not forced:
        inside = (smoothing * stiffness).clamp(min=1e-6)
        octaves = torch.maximum(octaves, 2 * (_INSIDE / inside).log2())
    return octaves.clamp(-_FASTEST_OCTAVES, 0).trunc().exp2()
