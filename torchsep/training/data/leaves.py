"""Synthetic images: overlapping "dead leaves" (Matheron, 1975), plain, striped or textured."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.training.data.random import Random

_LEAVES = 12


def with_leaves(random: Random, background: Tensor, texture: Tensor) -> Tensor:
    """Cover part or all of square images `(batch, size, size)` with leaves.

    They have what a dozen photographs lack: edges and stripes at every angle, curve and spacing.
    """
    count, size = background.shape[:2]

    def drawn(low: float, high: float) -> Tensor:
        return random.uniform(count, _LEAVES, 1, 1, ends=(low, high))

    def scaled(low: float, high: float) -> Tensor:
        return random.log_uniform(count, _LEAVES, 1, 1, ends=(low, high))

    places = torch.arange(size, device=random.device)
    bend = random.normal(count, 2, 4, 4) * random.log_uniform(count, 1, 1, 1, ends=(0.2, 5))
    bend = functional.interpolate(bend, size, mode="bicubic", align_corners=True)
    down = places[:, None] + bend[:, :1] - drawn(0, size)
    across = places + bend[:, 1:] - drawn(0, size)

    def along(angle: Tensor) -> Tensor:
        return down * angle.cos() + across * angle.sin()

    # The large leaves lie below the small ones. Each is an ellipse or a rectangle.
    length = scaled(size / 12, size).sort(1, descending=True).values
    breadth, angle = (length * scaled(0.04, 2).clamp(max=1)).clamp(min=0.6), drawn(0, math.pi)
    u, v = along(angle).abs(), along(angle + math.pi / 2).abs()
    ellipse = breadth * (1 - torch.hypot(u / length, v / breadth))
    depth = torch.where(drawn(0, 1) < 0.5, ellipse, torch.minimum(length - u, breadth - v))
    softness = random.log_uniform(count, 1, 1, 1, ends=(0.2, 0.6)) * scaled(0.8, 1.6)
    cover = torch.sigmoid(depth / softness) * (drawn(0, 1) < random.uniform(count, 1, 1, 1) + 0.3)

    def stripes(share: float) -> Tensor:
        period = scaled(2.6, 16)
        wave = torch.sin(along(drawn(0, math.pi)) * (2 * math.pi / period))
        steep = drawn(0.02, 0.25) * period
        fading = 1 + 0.6 * torch.sin(along(drawn(0, math.pi)) / scaled(4, 30))
        wave = torch.tanh(steep * (wave + drawn(-0.5, 0.5))) / steep.tanh()
        return scaled(0.03, 0.3) * (drawn(0, 1) < share) * fading * wave

    texture = (texture - texture.mean((1, 2), keepdim=True))[:, None]
    paint = drawn(0.15, 0.85) + along(drawn(0, 2 * math.pi)) * scaled(0.01, 0.3) / length
    paint = paint + stripes(0.3) + stripes(0.05) + drawn(-1, 1) * drawn(0, 1) * texture
    images = background
    for leaf in range(_LEAVES):
        images = torch.lerp(images, paint[:, leaf], cover[:, leaf])
    grain = random.log_uniform(count, 1, 1, ends=(0.001, 0.012)) * random.normal(count, size, size)
    return (images + grain).clamp(0, 1)


def framed(random: Random, images: Tensor) -> Tensor:
    """Make the images black outside an oval, as in a scan, or beyond a straight border."""
    count, size = images.shape[:2]
    places = torch.linspace(-1, 1, size, device=random.device)
    down, across = (
        (axis + random.uniform(count, 1, 1, ends=(-0.6, 0.6))).abs()
        / random.uniform(count, 1, 1, ends=(0.6, 1.4))
        for axis in (places[:, None], places)
    )
    oval = torch.sigmoid((1 - torch.hypot(down, across)) * size)
    inside = torch.where(random.uniform(count, 1, 1) < 0.6, oval, torch.maximum(down, across) < 1)
    return images * inside
