"""Spectral scenes and libraries, and how their unmixing is scored."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.io import loadmat
from scipy.optimize import linear_sum_assignment

# Networks train on so many spectra of the USGS library, and are tested on the rest.
USGS_HALF = 249


class Scene(NamedTuple):
    """`x (bands, pixels)` is `spectra @ abundances`, up to a factor for each pixel."""

    x: torch.Tensor
    spectra: torch.Tensor
    abundances: torch.Tensor

    def errors(self, mixing, value):
        """The mean spectral angle in degrees, and the RMSE of the abundances in percent.

        Abundances are taken against spectra of unit length, as shares of their sum.
        """
        mixing, value = (torch.as_tensor(part).double() for part in (mixing, value))
        lengths = mixing.norm(dim=0).clamp(min=1e-300)
        cosines = (self.spectra / self.spectra.norm(dim=0)).T @ (mixing / lengths)
        angles = cosines.clamp(max=1).acos().rad2deg()
        rows, order = linear_sum_assignment(angles)
        shares = (value * lengths[:, None])[order]
        error = shares / shares.sum(0).clamp(min=1e-300) - self.abundances
        return float(angles[rows, order].mean()), 100 * float(error.square().mean().sqrt())


def jasper(folder):
    x = loadmat(folder / "hyperspectral/jasperRidge2_R198.mat")["Y"].astype(float)
    truth = loadmat(folder / "hyperspectral/end4.mat")
    return Scene(*(torch.tensor(part) for part in (x, truth["M"], truth["A"])))


def usgs(folder):
    """The 498 spectra, shape `(224, 498)`."""
    return torch.tensor(loadmat(folder / "hyperspectral/USGS_1995_Library.mat")["datalib"][:, 3:])


def mixtures(library, pixels, count, snr, seed=0):
    """Pixels `(pixels, bands)` of `count` spectra each, and their random shares."""
    random = np.random.default_rng(seed)
    shares = np.zeros((pixels, library.shape[1]))
    chosen = random.random(shares.shape).argsort(1)[:, :count]
    np.put_along_axis(shares, chosen, random.dirichlet(np.ones(count), pixels), 1)
    clean = shares @ library.numpy().T
    level = np.sqrt(np.mean(clean**2, 1, keepdims=True)) * 10 ** (-snr / 20)
    return torch.tensor(clean + level * random.normal(size=clean.shape)), torch.tensor(shares)


def signal_to_error(estimate, shares):
    """In dB, pooled over the pixels."""
    return float(10 * (shares.square().sum() / (estimate - shares).square().sum()).log10())


def synthetic_scene(library, count, pixels=6000, snr=30, seed=0):
    """Common and rare materials that vary a little, under uneven light; the last is dark."""
    random, bands = np.random.default_rng(seed), len(library)
    while True:
        spectra = library.numpy()[:, random.choice(library.shape[1], count, replace=False)]
        spectra = spectra / np.linalg.norm(spectra, axis=0)
        if np.max(spectra.T @ spectra - np.eye(count)) < np.cos(np.deg2rad(10)):
            break
    shares = random.dirichlet(np.geomspace(0.5, 0.08, count)[random.permutation(count)], pixels).T
    bright = shares * np.append(random.uniform(0.6, 1.4, count - 1), 0.2)[:, None]
    waves = np.cos(np.pi * np.linspace(0, 1, bands)[:, None] * np.arange(1, 5))
    x = sum(
        spectrum[:, None] * share * (1 + 0.025 * waves @ random.normal(size=(4, pixels)))
        for spectrum, share in zip(spectra.T, bright, strict=True)
    ) * random.uniform(0.6, 1.2, pixels)
    x = x + np.sqrt(np.mean(x**2)) * 10 ** (-snr / 20) * random.normal(size=x.shape)
    return Scene(torch.tensor(x), torch.tensor(spectra), torch.tensor(bright / bright.sum(0)))
