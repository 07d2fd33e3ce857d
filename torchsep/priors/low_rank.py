"""The variance model of ILRMA: a few spectra, each with its own course in time."""

from typing import NamedTuple

from torch import Tensor, nn

from torchsep.core import checks, safe
from torchsep.linalg.maps import probe

_STEPS = 20
# Of the mean power: what every variance has at least.
_FLOOR = 1e-6


class LowRank(nn.Module):
    """A source's variances are a non-negative matrix of low rank. With it, `IVA` is ILRMA.

    The factors are fitted by multiplicative steps on the Itakura-Saito divergence. `IVA` keeps them
    from step to step. They start near `TimeVaryingGaussian`, and the same on every run.

    Source: Kitamura, Ono, Sawada, Kameoka and Saruwatari, "Determined blind source separation
    unifying independent vector analysis and nonnegative matrix factorization", 2016.

    Args:
        rank: The number of spectra of each source.
    """

    def __init__(self, rank: int = 2) -> None:
        super().__init__()
        self.rank = checks.integer("rank", rank, least=1, most=1024)

    def forward(self, power: Tensor) -> Tensor:
        """The variances, from the `power` of spectrograms `(..., bins, frames)`."""
        unit = safe.rms(safe.sqrt(power), (-2, -1)).square()
        factors = first_factors(power / unit, self.rank)
        for _ in range(_STEPS):
            factors = factors.refined(power / unit)
        return factors.product() * unit

    def extra_repr(self) -> str:
        return f"rank={self.rank}"


class Factors(NamedTuple):
    """`spectra (..., bins, rank)` and `courses (..., rank, frames)`, for a mean power near 1."""

    spectra: Tensor
    courses: Tensor

    def product(self) -> Tensor:
        return self.spectra @ self.courses + _FLOOR

    def refined(self, power: Tensor) -> "Factors":
        spectra = self.spectra * _gain(power, self.product(), self.courses.mT)
        variance = Factors(spectra, self.courses).product()
        return Factors(spectra, self.courses * _gain(power.mT, variance.mT, spectra).mT)


def first_factors(power: Tensor, rank: int) -> Factors:
    bins, frames = power.shape[-2:]
    spectra, courses = (
        1 + probe(power.new_empty(1, size * rank), seed).view(size, rank)
        for seed, size in enumerate((bins, frames), 1)
    )
    level = (power.mean(-2, keepdim=True) + _FLOOR) / rank
    return Factors(spectra.expand(*power.shape[:-1], rank), level * courses.T)


def _gain(power: Tensor, variance: Tensor, other: Tensor) -> Tensor:
    inverse = 1 / variance
    return (
        (((power + _FLOOR) * inverse * inverse) @ other) / (inverse @ other + 1e-12) + 1e-12
    ).sqrt()
