"""The noise of an image's data, and how a transform or weights make it white."""

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import safe
from torchsep.imaging import faults
from torchsep.imaging.measurement import Measurement
from torchsep.imaging.noise import noise_level, stuck
from torchsep.imaging.photons import NoiseModel, fit_noise
from torchsep.imaging.response import Response
from torchsep.imaging.start import Sketcher, contrast_without_stars

# Rare photons come out with less variance than this, but would then pass for detail.
_LEAST_STABILISED = 0.5
_RIM_TILE = 16


def measure_noise(data: Measurement, sketcher: Sketcher, response: Response | None) -> NoiseModel:
    """From the data's own tiles if they are a picture, and otherwise as the solver finds it."""
    model = NoiseModel.white(torch.zeros_like(data.y.real[:, :1]))
    known = ~model.known
    if response is not None:
        model = fit_noise(data.planes(data.y), usable_for_noise(data))
        known = model.known & (response.positive & response.compact).flatten(1)
    if known.all():
        return model
    level = noise_level(data, sketcher, sketcher.sketch(data.whitened()[0]).correction)
    if data.y.is_complex():
        level = torch.minimum(level, _faintest(data))
    pairs = zip(model, NoiseModel.white(level.square()), strict=True)
    return NoiseModel(*(torch.where(known, own, other) for own, other in pairs))


def _faintest(data: Measurement) -> Tensor:
    """A bound on the noise: the level of the data's faintest parts, as at the rim of k-space."""
    power, measured = (
        functional.avg_pool2d(data.planes(part).mean(1, True), _RIM_TILE, ceil_mode=True).flatten(1)
        for part in (safe.squared(data.y), data.measured.expand_as(data.y).to(data.y.real.dtype))
    )
    means = torch.where(measured > 0.1 * measured.amax(1, True), power / measured, torch.nan)
    return means.nanquantile(0.1, 1, keepdim=True).sqrt()


def usable_for_noise(data: Measurement) -> Tensor:
    """Planes that are False where padding, clipping or a gap would hide the noise."""
    values, measured = data.planes(data.y), data.planes(data.measured.expand_as(data.y))
    # Where photons are rare, long runs of zeros are noise too. Lone photons give that away.
    step, height = faults.smallest_step(values, measured), values - faults.least(values, measured)
    lit = measured & (height > 0)
    rare = faults.count(lit & (height < 1.5 * step)) > 0.4 * faults.count(lit)
    rare &= faults.count(lit[..., 1:] & ~lit[..., :-1]) > 0.3 * faults.count(lit)
    flat = data.planes(stuck(data)) & ~rare
    return measured & ~flat & ~faults.clipped(values, measured)


def stabilised(data: Measurement, noise: NoiseModel) -> tuple[Tensor, Tensor]:
    """Flat data whose noise is white, and its level, which is measured again and not assumed."""
    if not noise.gain.any():
        return data.y, noise.typical.sqrt()
    values = noise.stabilised(data.y) * data.measured
    again = fit_noise(data.planes(values), usable_for_noise(data))
    variance = again.typical.clamp(min=_LEAST_STABILISED)
    return values, torch.where(noise.gain > 0, variance, noise.typical).sqrt()


def weighed(data: Measurement, noise: NoiseModel, inexact: float) -> tuple[Tensor, Tensor | None]:
    """A noise level, and the weights that make the noise white at that level.

    The operator's error counts as further noise, of `inexact` times the data's contrast.
    """
    allowance = (inexact * data_contrast(data)).square()
    typical = noise.typical + allowance
    if not noise.gain.any():
        return typical.sqrt(), data.weight
    measured = data.measured.expand_as(data.y)
    variance = data.flat(noise.variance(data.planes(data.y), data.planes(measured))) + allowance
    return typical.sqrt(), torch.where(noise.gain > 0, typical / variance, 1.0).sqrt() * measured


def data_contrast(data: Measurement) -> Tensor:
    mean = data.y.sum(1, True) / data.measured.sum(1, True).clamp(min=1)
    return contrast_without_stars(torch.where(data.measured, data.y, mean))
