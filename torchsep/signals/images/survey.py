"""What `restore` learns from the data before it solves: their faults, and their noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.imaging import faults
from torchsep.imaging.measurement import Measurement, read_measurement, read_noise
from torchsep.imaging.photons import NoiseModel
from torchsep.imaging.response import Response
from torchsep.imaging.screening import Screening, screen
from torchsep.imaging.start import Sketcher, contrast_of, contrast_without_stars
from torchsep.linalg.ridge import typical_gain
from torchsep.operators.base import Bound
from torchsep.signals.images.noise import measure_noise

# Without a known blur, a lone pixel is hot if it is sharper than this.
_SHARPEST_LENS = (1.0, 3.0)
# A network's levels follow the contrast, so it fails once stars multiply that by this much.
_STARRY = 4.0


class Survey(NamedTuple):
    """The flags have shape `(batch, 1)`.

    Attributes:
        unit: The user's data are this many times the screened ones.
        positive: The data add up light, and none lies far below zero.
        difficult: Stars outshine the rest, or only a few scattered pixels were measured.
    """

    screened: Screening
    unit: Tensor
    noise: NoiseModel
    positive: Tensor
    difficult: Tensor


def survey(bound: Bound, noise_std: float | Tensor | None, denoising: bool) -> Survey:
    data, told = read_measurement(bound, None, checked=True), []
    if (missing := ~data.y.isfinite()).any():
        if (missing | ~data.measured).all(1).any():
            raise ValueError("y holds an image that has nothing but NaN or Inf")
        told.append(f"left out {int(missing.sum()):,} values that are NaN or Inf")
        data = data.reweighted(~missing)
    unit = safe.power_of_two(safe.rms(data.y))
    screened = screen(data._replace(y=data.y / unit))
    screened = _without_hot_pixels(screened.data) if denoising else screened
    data = screened.data

    y, A = data.whitened()
    sketcher, response = Sketcher(A, typical_gain(A), data.source_shape), None
    if data.is_picture():
        response = Response.of(data)
    if noise_std is None:
        noise = measure_noise(data, sketcher, response)
    else:
        noise = NoiseModel.white((read_noise(noise_std, bound, checked=True) / unit).square())
    rough = data.y if denoising else sketcher.correct(y)
    contrast = contrast_of(rough)
    starry = contrast > _STARRY * contrast_without_stars(rough)
    starry &= contrast > 2 * _STARRY * (noise.typical / sketcher.gain).sqrt()
    positive = torch.zeros_like(starry)
    if response is not None:
        positive = response.positive.flatten(1) & (y.amin(1, True) > -6 * noise.typical.sqrt())
        positive &= y.mean(1, True) > 0.2 * y.abs().mean(1, True)
    screened = screened._replace(concerns=(*told, *screened.concerns))
    return Survey(screened, unit, noise, positive, starry | data.is_scattered())


def _without_hot_pixels(data: Measurement) -> Screening:
    if data.y.is_complex():
        return Screening(data)
    sharpness = faults.Sharpness(*map(data.y.new_tensor, _SHARPEST_LENS))
    hot = faults.hot(data.planes(data.y), data.planes(data.measured.expand_as(data.y)), sharpness)
    if not hot.any():
        return Screening(data)
    told = f"left out {int(hot.sum()):,} hot or dead pixels"
    return Screening(data.reweighted(data.flat(~hot)), (told,))
