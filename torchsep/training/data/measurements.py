"""Random operators on square images, a few of each kind."""

import math
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.operators import Blocks, Blur, Fourier, Mask, Operator, Radon
from torchsep.training.batches import ImageBatch
from torchsep.training.data.random import Random

_KERNEL = 21


def blocks(random: Random, size: int, ratio: float) -> Operator:
    """Random orthonormal rows, on blocks of 16 to 33 pixels."""
    sides = [side for side in range(16, 34) if size % side == 0] or [min(size, 32)]
    pixels = sides[-1 if random.size((0, 2)) else 0] ** 2
    rows = _orthogonal(pixels)[random.sample(pixels, max(round(ratio * pixels), 1))]
    return Blocks(rows.to(random.device) * random.normal(pixels).sign(), (size, size))


@cache
def _orthogonal(order: int) -> Tensor:
    with torch.inference_mode(False):
        generator = torch.Generator().manual_seed(order)
        return torch.linalg.qr(torch.randn(order, order, generator=generator)).Q.contiguous()


def fourier(random: Random, size: int, ratio: float) -> Operator:
    """Spokes, rows or points of a real image's spectrum, densest near its centre."""
    across = torch.fft.fftfreq(size, 1 / size, device=random.device).expand(size, size)
    down, pattern = across.T, random.size((0, 3))
    if pattern < 2:
        spokes = max(round(ratio * size * 0.9), 2)
        angles = (torch.arange(spokes, device=random.device) + random.uniform(1)) / spokes
        angles = math.pi * angles[:, None, None]
        off_spoke = (down * angles.cos() + across * angles.sin()).abs()
        mask = (off_spoke <= 0.5 * torch.maximum(angles.cos().abs(), angles.sin().abs())).any(0)
    else:
        distance = down[:, :1].abs() if pattern == 2 else torch.hypot(down, across)
        order = random.uniform(*distance.shape, ends=(0.02, 1)) * distance ** random.level((1, 2.5))
        mask = order <= order.quantile(ratio)
    return Fourier(mask, (size, size), real=True)


def blur(random: Random, size: int, ratio: float) -> Operator:
    """By a random `kernel`, wrapping around. `ratio` plays no part."""
    return Blur(kernel(random, min(_KERNEL, size)), (size, size))


def kernel(random: Random, side: int) -> Tensor:
    """The path of a shaking camera, or a Gaussian spot."""
    path = random.normal(200, 2).cumsum(0)
    path = (path - path.mean(0)).cumsum(0) if random.size((0, 2)) else path
    path = path - (path.amax(0) + path.amin(0)) / 2
    shaken = random.size((0, 3)) > 0
    path = path / path.abs().max() * (random.level((0.15, 0.43)) * side if shaken else 0)
    spread = random.level((0.35, 0.7) if shaken else (0.7, 2.2))
    places = torch.arange(side, device=random.device) - (side - 1) // 2
    down, across = (-0.5 * ((places - path.T[..., None]) / spread).square()).exp()
    light = functional.threshold(down.T @ across, 1e-6, 0)
    return light / light.sum()


def mask(random: Random, size: int, ratio: float) -> Operator:
    """Pixels kept at random, at twice the ratio; with all of them it is plain denoising."""
    return Mask(random.uniform(size, size) < 2 * ratio)


def coils(random: Random, size: int, ratio: float) -> Operator:
    """Rows or points of the spectra that four coils around a complex image receive."""
    places = torch.linspace(-1, 1, size, device=random.device)
    turns = (torch.arange(4, device=random.device) + random.uniform(1))[:, None, None] * math.pi / 2
    offsets = places[:, None] + 1j * places - 1.2 * (1j * turns).exp()
    maps = offsets.sgn() / (random.level((0.2, 1)) + offsets.abs().square())
    distance = torch.fft.fftfreq(size, device=random.device).abs()[:, None]
    distance = distance if random.size((0, 2)) else torch.hypot(distance, distance.T)
    order = random.uniform(*distance.shape) * distance ** random.level((0.3, 1.5))
    sampled = (order <= order.quantile(ratio)) | (distance < 0.04)
    return Fourier(sampled, (size, size), sensitivities=maps / maps.norm(dim=0))


@cache
def radon(size: int, views: int) -> Operator:
    """Evenly spread views. Their matrices take longer to build than a training step."""
    return Radon((torch.arange(views) + 0.3) * (180 / views), (size, size))


def with_noise(random: Random, images: Tensor, operator: Operator, noise_std: float) -> ImageBatch:
    clean = operator(images)
    noise = random.normal(*clean.shape)
    if clean.is_complex():
        noise = torch.complex(noise, random.normal(*clean.shape)) / 2**0.5
    return ImageBatch(clean + noise_std * noise, operator, noise_std, images)


KINDS: dict[str, Callable[[Random, int, float], Operator]] = {
    kind.__name__: kind for kind in (blocks, fourier, blur, mask)
}
