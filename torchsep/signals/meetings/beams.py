"""A filter for each talker in each bin, which keeps out the others and the noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.rooms.iva import IVA
from torchsep.core import safe
from torchsep.linalg import decompositions, factor, lu
from torchsep.signals.transforms import STFT

# The noise is taken to hold white noise with this share of the whole sound's power. So no
# direction ranks above a talker merely because the noise is empty there.
_WHITE = 1e-4
_LOADING = 1e-6


class Scene(NamedTuple):
    """Spectrograms `x (bins, channels, frames)`, and the covariance of the noise in each bin."""

    x: Tensor
    noise: Tensor


def scene_of(x: Tensor, noise: Tensor, transform: STFT, bins: int | None = None) -> Scene:
    """From sound and its noise, both `(channels, time)`; of the lowest `bins` only, if given."""
    covariance = _gram(by_bin(noise, transform, bins))
    return Scene(by_bin(x, transform, bins), covariance)


def by_bin(x: Tensor, transform: STFT, bins: int | None = None) -> Tensor:
    return torch.stack([transform.analyse(channel[None])[0, :bins] for channel in x], 1)


def talker_filters(scene: Scene, count: int, solver: IVA) -> Tensor:
    """`(bins, count, channels)`: they give each talker as the first channel hears them.

    The talkers lie along the directions in which the sound most exceeds the noise, which are the
    top generalised eigenvectors of the two covariances. `solver` tells them apart there.
    """
    whole = _gram(scene.x)
    root = factor.cholesky(scene.noise, _WHITE * _power(whole))
    whitening = torch.linalg.solve_triangular(root, factor.identity(root), upper=False)
    directions = decompositions.eigh(whitening @ whole @ whitening.mH)[1].flip(2)[:, :, :count]
    filters, heard = directions.mH @ whitening, (root @ directions)[:, :1]
    if count == 1:
        return heard * filters
    # The solver's prior expects the spectrum that speech has at a microphone.
    level = safe.rms(heard)
    unmixing = solver.solve((level * filters @ scene.x).transpose(0, 1)).filters
    return lu.solve(unmixing.mT, heard.mT).nan_to_num(0, 0, 0) * (unmixing @ filters)


def wiener_filters(x: Tensor, talkers: Tensor) -> Tensor:
    """The filters that come closest to making `talkers (bins, count, frames)` from `x`."""
    gram = _gram(x)
    return factor.solve_cholesky(factor.cholesky(gram, _LOADING * _power(gram)), x @ talkers.mH).mH


def unexplained(x: Tensor, talkers: Tensor) -> Tensor:
    """The covariance of what remains of `x` once the talkers are taken out of every channel."""
    return _gram(x - wiener_filters(talkers, x) @ talkers)


def _gram(x: Tensor) -> Tensor:
    return x @ x.mH


def _power(gram: Tensor) -> Tensor:
    """The channels' mean in each bin, and a trace of it in an empty bin."""
    power = factor.diagonal(gram).mean(1, keepdim=True)
    return power + 1e-8 * power.mean()
