"""Clearing a faint image of the noise that a prior of small patches cannot tell from detail."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.batch import per_item
from torchsep.imaging.rings import Rings
from torchsep.imaging.start import Sketcher, contrast_of
from torchsep.linalg.maps import probe
from torchsep.priors.images import as_images, as_planes, averaged, decorrelated

# A ring holds signal once its power exceeds the noise's by this factor; the level may be inexact.
_MARGIN = 1.15
# Detail stays where its power, over a window of this radius, exceeds this share of the noise's.
_RADIUS, _LEFT = 5, 0.6
# Between these ratios of noise to contrast, an image comes to count as faint.
_CLEAR, _FAINT = 0.15, 0.3


def without_faint_detail(image: Tensor, y: Tensor, sketcher: Sketcher, noise_std: Tensor) -> Tensor:
    """Wiener's filter for the spectrum that the data show, but for what stands out locally.

    Args:
        image: Flat images that a solver found from `y`.
        y: The data, with white noise of `noise_std (batch, 1)`.
        sketcher: Of their operator.
    """
    shape = (len(image), *sketcher.shape)
    white = probe(y, seed=3)
    found, rough, noise = (
        decorrelated(as_planes(part.reshape(shape)))
        for part in (
            image,
            image + sketcher.correct(y - sketcher.A.apply(image)),
            sketcher.correct(white / safe.rms(white)) * noise_std,
        )
    )
    ours, theirs, noises = (_spectrum(planes) for planes in (found, rough, noise))
    rings = Rings(ours)
    signal = 1 - _MARGIN * safe.divide(*(rings.sums(safe.squared(s)) for s in (noises, theirs)))
    # The solver has already shrunk each ring by some factor.
    undone = safe.divide(rings.sums((ours.conj() * theirs).real), rings.sums(safe.squared(ours)))
    lost = ours * (1 - rings.spread((signal.relu() * undone).clamp(0, 1)))
    detail = torch.fft.irfft2(lost)[..., : found.shape[-2], : found.shape[-1]]
    power = averaged(detail.square().mean(1, keepdim=True), _RADIUS)
    level = noise_std / sketcher.gain.sqrt()
    left = per_item(_LEFT * level.square() / found.shape[1], power)
    share = 1 / (1 + safe.divide(power, left).clamp(max=1e3) ** 4)
    faintness = (safe.divide(level, contrast_of(image)) - _CLEAR) / (_FAINT - _CLEAR)
    share = share * per_item(faintness.clamp(0, 1), share)
    return image - as_images(decorrelated(share * detail, inverse=True), shape).flatten(1)


def _spectrum(planes: Tensor) -> Tensor:
    """Of the planes beside their mirror images, which leaves no seam."""
    planes = planes - planes.mean((-2, -1), keepdim=True)
    for axis in (-2, -1):
        planes = torch.cat([planes, planes.flip(axis)], axis)
    return torch.fft.rfft2(planes)
