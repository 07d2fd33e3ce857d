"""Judging an answer by its data: does it fit them, and did it have to ring to do so?"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.batch import per_item
from torchsep.imaging.measurement import Measurement
from torchsep.imaging.response import Response
from torchsep.imaging.rings import Rings
from torchsep.imaging.start import contrast_of
from torchsep.priors.images import as_planes

# A misfit counts above this many noise levels, and this share of the data's spread.
_LEVELS, _SPREAD = 2.0, 0.02
# The shares of an image's power that may lie in the blur's gaps, and in a rise of its spectrum.
_IN_GAPS, _IN_RISE = 0.22, 0.35
# The share of the data's power that may lie in those gaps.
_FILLED = 1e-3
# A frequency is strong or blocked by these shares of what the blur passes in its ring.
_STRONG, _BLOCKED = 0.56, 0.05
_LEAST_SIDE = 32


class Doubts(NamedTuple):
    """For each item, shape `(batch, 1)`.

    Attributes:
        misfit: The root mean square of the weighted residual.
        unexplained: The misfit is far above the noise.
        rings: The image or its data are strong where the blur is weak.
    """

    misfit: Tensor
    unexplained: Tensor
    rings: Tensor

    def sentences(self) -> tuple[str, ...]:
        told = {
            "the image misses its data by far more than the noise: the operator does not match "
            "them, or noise_std is too low": self.unexplained,
            "the image rings at the frequencies that the blur takes away: the operator's kernel "
            "does not match the data, or noise_std is too low": self.rings,
        }
        return tuple(sentence for sentence, found in told.items() if found.any())


@torch.no_grad()
def doubts(data: Measurement, images: Tensor, noise_std: Tensor) -> Doubts:
    """Of images of any shape, and a noise level for each."""
    (y, A), images = data.whitened(), images.reshape(len(data.y), -1).to(data.A.like.device)
    images = images.to(y.dtype if images.is_complex() else y.real.dtype)
    count = data.measured.sum(1, keepdim=True).clamp(min=1)
    unit = safe.rms(y)
    misfit = unit * (safe.energy((y - A.apply(images)) / unit) / count).sqrt()
    centred = (y - y.sum(1, keepdim=True) / count) * data.measured / unit
    spread = unit * (safe.energy(centred) / count + 1e-3).sqrt()
    unexplained = misfit > _LEVELS * noise_std.reshape(-1, 1) + _SPREAD * spread
    rings = torch.zeros_like(unexplained)
    if data.is_picture() and min(data.planes(data.y).shape[-2:]) >= _LEAST_SIDE:
        response = Response.of(data)
        if (blurs := (response.blurs & response.compact).flatten(1)).any():
            kernel = response.planes.sum(1)[:, None, None]
            rings = _rings(data, images, kernel) | _fills_gaps(data, images, kernel, noise_std)
            rings &= blurs & ~unexplained
    return Doubts(misfit, unexplained, rings)


def _rings(data: Measurement, images: Tensor, kernel: Tensor) -> Tensor:
    """A scene does not know the blur, so it has no more power where that passes less.

    This is the discrete Picard condition (Hansen, 1990). A wrong kernel breaks it.
    """
    planes = as_planes((images / safe.rms(images)).reshape(-1, *data.source_shape))
    power = _power(planes.mean(2, True), taper=0.5)
    passed = safe.squared(torch.fft.rfft2(kernel, planes.shape[-2:]))
    rings = Rings(power)
    numbers, typical = rings.sums(torch.ones_like(power)), rings.means(passed)
    strong = passed > _STRONG * rings.spread(typical)
    in_gaps = _total((power - rings.spread(rings.means(power, strong))) * ~strong)
    # A round blur has no gaps, so there the rings are compared with the lower ones.
    density = torch.where(numbers > 4, rings.means(power), torch.inf)
    excess = (density - 1.5 * density.flip(-1).cummin(-1).values.flip(-1)).nan_to_num(0, 0, 0)
    in_rise = _total(excess.relu() * numbers * (typical < 0.1 * passed[..., 0, :1]))
    return (in_gaps > _IN_GAPS * _total(power)) | (in_rise > _IN_RISE * _total(power))


def _fills_gaps(data: Measurement, images: Tensor, kernel: Tensor, noise_std: Tensor) -> Tensor:
    """Whether the data have power at the frequencies that the kernel blocks."""
    y = torch.where(data.measured, data.y, data.A.apply(images))
    unit, weight = contrast_of(y), 1.0 if data.weight is None else data.weight
    noise = (data.measured * safe.divide(noise_std.reshape(-1, 1) / unit, weight + 0 * y)).square()
    planes = data.planes(y / unit)[:, None]
    noise = per_item(noise.mean(1) / planes.shape[2], planes)
    power = _power(planes.mean(2, True), taper=1) - noise
    # The taper spreads each frequency over its neighbours, and so fills the gaps a little.
    passed = safe.squared(torch.fft.fft2(kernel, planes.shape[-2:]))
    for axis in (-2, -1):
        passed = (4 * passed + passed.roll(1, axis) + passed.roll(-1, axis)) / 6
    passed, rings = passed[..., : power.shape[-1]], Rings(power)
    share = safe.divide(passed, rings.spread(rings.means(passed)))
    scene = safe.divide(*(rings.means(part, share > _STRONG) for part in (power, passed)))
    expected, gaps = rings.spread(scene.relu()) * passed, share < _BLOCKED
    excess = _total((power - expected) * gaps)
    filled = (excess > _total((expected + noise) * gaps)) & (excess > _FILLED * power[0].numel())
    # Where pixels are skipped, aliases fill the gaps.
    return filled & (data.measured.sum(1, keepdim=True) > 0.4 * data.A.columns)


def _power(planes: Tensor, taper: float) -> Tensor:
    """The spectrum behind a power of Hann's window; white noise has its variance everywhere."""
    down, across = (torch.hann_window(n).to(planes) ** taper for n in planes.shape[-2:])
    window = down[:, None] * across
    tapered = (planes - planes.mean((-2, -1), True)) * window / window.norm().clamp(min=1e-6)
    return safe.squared(torch.fft.rfft2(tapered))


def _total(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1, keepdim=True)
