"""Noisy scenes, as of few photons, in which archetypes would follow the noise."""

from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from torchsep.blind.factors.pixels import Pixels, centred_pixels
from torchsep.core import safe
from torchsep.core.batch import choose
from torchsep.linalg import decompositions, factor, kernels, lu

# Shares of the pixels' energy: noise above the first is removed, and above the second warned of.
_NOISY, _VERY_NOISY = 0.005, 0.03
# Noise blurs a principal component that has less than this many times its energy.
_CLEAR = 30
# Lets bands depend on each other, or be zero.
_RIDGE = 1e-6
# It takes so many more bands than components to measure noise, and so many pixels for each band.
_SPARE_BANDS, _PIXELS_PER_BAND = 5, 2


class Noise(NamedTuple):
    """Each scene's share of energy that is noise, and whether that blurs its materials."""

    share: Tensor
    blurs: Tensor

    def cautions(self) -> tuple[str, ...]:
        if not self.blurs.any():
            return ()
        return (
            f"noise, as from few photons, holds {float(self.share[self.blurs].max()):.1%} of a "
            "pixel's energy and blurs the materials, so the abundances are rough; add up "
            "neighbouring pixels, or ask for fewer components",
        )


def measure_noise(pixels: Pixels, components: int) -> Noise:
    """From the median energy of the principal components that the materials do not need."""
    gram = _gram(pixels).detach().nan_to_num()
    bands = (factor.diagonal(gram) > 0).sum(1)
    energies = kernels.eigh(gram)[0].flip(1)
    middle = ((components + bands) // 2).clamp(max=energies.shape[1] - 1)
    floor = energies.gather(1, middle[:, None])[:, 0]
    enough = (pixels.weights[:, 0] > 0).sum(1) >= _PIXELS_PER_BAND * bands
    share = floor * bands * (enough & (bands >= components + _SPARE_BANDS))
    faint = energies[:, components - 1] < _CLEAR * floor
    return Noise(share, (share > _VERY_NOISY) | (share > _NOISY) & faint)


def without_noise(pixels: Pixels, noise: Noise, components: int) -> Pixels:
    """Project noisy scenes on their materials' subspace, with each band weighed by its noise."""
    if not (noisy := noise.share > _NOISY).any():
        return pixels
    gram = _gram(pixels)
    # A band's noise is what the other bands cannot predict (Bioucas-Dias and Nascimento, 2008).
    precision = lu.inverse(gram + _RIDGE * factor.identity(gram))
    scales = factor.diagonal(precision).rsqrt()[..., None]
    leading = decompositions.eigh(gram / (scales * scales.mT))[1][..., -components:]
    basis, square = kernels.qr(scales * leading)
    inside = square @ (leading / scales).mT @ pixels.directions
    lengths = safe.rms(inside, 1) * components**0.5
    reduced = functional.pad(inside / lengths, (0, 0, 0, pixels.centred.shape[1] - components))
    spectra = basis @ (inside / lengths), pixels.brightness * lengths
    clean = centred_pixels(reduced, pixels.weights, *spectra)
    # With a mean energy below 1, the misfit still counts some of the noise, and so keeps averaging.
    unit = (safe.rms(pixels.mean, 1) / safe.rms(clean.mean, 1)).clamp(max=1) ** (1 / 3)
    clean = clean._replace(centred=unit * clean.centred, mean=unit * clean.mean)
    return choose(noisy, clean, pixels)


def _gram(pixels: Pixels) -> Tensor:
    return pixels.directions * pixels.weights @ pixels.directions.mT
