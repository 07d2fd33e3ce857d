"""Simulated rooms: a direct path, and reflections from random directions that die away."""

import math

import torch
from torch import Tensor

from torchsep.training.data.random import Random

_SOUND_SPEED = 343.0
_REFLECTIONS = 2000
# Arrivals are placed on a grid this many times finer than the samples.
_OVERSAMPLING = 8
_LEAD_SECONDS = 0.005
_LEAST_ANGLE = math.radians(25)


def responses(
    random: Random,
    shape: tuple[int, int, int],
    rate: int,
    size: int,
    rt60: tuple[float, float],
    spacing: tuple[float, float],
) -> Tensor:
    """Frequency responses `(rooms, microphones, talkers, size // 2 + 1)`, for an FFT of `size`."""
    rooms, microphones, talkers = shape
    places = torch.nn.functional.normalize(random.normal(rooms, microphones, 3), dim=2)
    places = places - places.mean(1, keepdim=True)
    places = places * places.new_tensor([1, 1, 0.3])
    places = places / places.norm(dim=2).amax(1)[:, None, None]
    places = places * random.log_uniform(rooms, 1, 1, ends=spacing) / 2

    slack = random.uniform(rooms, talkers, ends=(0, 2 * math.pi - _LEAST_ANGLE * talkers))
    azimuth = slack.sort().values + _LEAST_ANGLE * torch.arange(talkers, device=random.device)
    direct = torch.stack([azimuth.cos(), azimuth.sin(), 0 * azimuth], 2)[:, :, None]
    scattered = torch.nn.functional.normalize(random.normal(rooms, talkers, _REFLECTIONS, 3), dim=3)
    directions = torch.cat([direct, scattered], 2)

    # Reflections grow denser with time, and each is the weaker for it.
    decay = random.uniform(rooms, 1, 1, ends=rt60)
    share = random.uniform(rooms, talkers, _REFLECTIONS).sqrt()
    strengths = random.normal(*share.shape) * 10 ** (-3 * share) / (share + 0.01).sqrt()
    reverberant = 10 ** (random.uniform(rooms, 1, 1, ends=(-14, -2)) / 20) * (decay / 0.2)
    strengths = reverberant * torch.nn.functional.normalize(strengths, dim=2)
    strengths = torch.nn.functional.pad(strengths, (1, 0), value=1.0)
    times = torch.nn.functional.pad(share * decay, (1, 0)) + _LEAD_SECONDS

    ahead = torch.einsum("rmx,rtax->rmta", places, directions)
    # Some arrays shade the microphones that face away, as a head does.
    shade = (
        random.uniform(rooms, 1, 1, 1, ends=(-0.5, 0.7)).relu()
        / places.norm(dim=2).amax(1)[:, None, None, None]
    )
    length = math.ceil((rt60[1] + 3 * _LEAD_SECONDS) * rate)
    ticks = ((times[:, None] - ahead / _SOUND_SPEED) * (rate * _OVERSAMPLING)).round().long()
    fine = strengths.new_zeros(*shape, length * _OVERSAMPLING).scatter_add(
        3, ticks.clamp(0, length * _OVERSAMPLING - 1), strengths[:, None] * (shade * ahead).exp()
    )
    impulses = torch.fft.irfft(torch.fft.rfft(fine)[..., : length // 2 + 1], length)
    return torch.fft.rfft(impulses, size)
