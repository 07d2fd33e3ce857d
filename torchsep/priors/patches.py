"""Shrinkage of the cosine coefficients of every patch of an image."""

import math

import torch
from torch import Tensor, nn

from torchsep.core import checks
from torchsep.priors.images import (
    as_images,
    as_planes,
    cosine_basis,
    decorrelated,
    level_of,
    mirrored,
)

# The patches of one strip, whose coefficients then stay near a CPU's cache.
_STRIP_PATCHES = 2**13
# The share of a coefficient's energy that is taken from its neighbours in frequency, on each axis.
_POOLING = 0.2


class PatchShrinkage(nn.Module):
    """Shrinks the DCT of overlapping patches and averages them. It keeps edges and textures.

    A coefficient of energy `e` is multiplied by `e / (e + (strength * noise_std)^2)`, where `e`
    includes a little of the neighbouring frequencies. A patch's mean is kept, and patches that keep
    few coefficients weigh more (Guleryuz, 2007). Colours are first turned into their mean and
    differences.

    Args:
        size: The side of a patch.
        stride: The distance between patches; it must divide `size`. Twice the stride is nearly four
            times as fast.
        strength: The threshold, in units of the noise level.
    """

    def __init__(self, size: int = 8, stride: int = 1, strength: float = 0.88) -> None:
        super().__init__()
        self.size = checks.integer("size", size, least=2, most=64)
        self.stride = checks.integer("stride", stride, least=1, most=self.size)
        if self.size % self.stride:
            raise ValueError(f"stride must divide size, but they are {stride} and {size}")
        self.strength = checks.number("strength", strength, above=0)

    def forward(self, noisy: Tensor, noise_std: Tensor | float) -> Tensor:
        planes = decorrelated(as_planes(noisy))
        threshold = self.strength * level_of(noise_std, planes)
        shrunk = shrink_patches(planes / threshold, self.size, self.stride) * threshold
        return as_images(decorrelated(shrunk, inverse=True), noisy.shape)

    def extra_repr(self) -> str:
        return f"size={self.size}, stride={self.stride}, strength={self.strength}"


def shrink_patches(planes: Tensor, size: int, stride: int) -> Tensor:
    """`PatchShrinkage` on the layout of `as_planes`, with a threshold of 1."""
    (height, width), reach = planes.shape[-2:], size - stride
    padded = mirrored(planes, -2, reach, reach + -height % stride)
    padded = mirrored(padded, -1, reach, reach + -width % stride)
    basis = cosine_basis(size, planes)
    apart = torch.arange(size, device=planes.device)
    neighbours = ((apart[:, None] - apart).abs() == 1).to(planes.dtype)
    pooling = torch.lerp(basis @ basis.T, neighbours / neighbours.sum(1, True), _POOLING)

    def across(matrix: Tensor, values: Tensor) -> Tensor:
        return (matrix @ values.unflatten(-2, (size, size))).flatten(-3, -2)

    def down(matrix: Tensor, values: Tensor) -> Tensor:
        return (matrix @ values.unflatten(-2, (size, size)).flatten(-2)).view(values.shape)

    def shrink(strip: Tensor) -> Tensor:
        rows = basis @ strip.unfold(-1, size, stride).mT.contiguous()
        # Shape (batch, parts, channels, rows of patches, frequencies, columns of patches).
        columns = rows.flatten(-2).unfold(-2, size, stride).mT.contiguous()
        coefficients = (basis @ columns).unflatten(-1, (size, -1)).flatten(-3, -2)
        energy = coefficients * coefficients
        energy[..., 0, :] = 0
        energy = energy if planes.shape[1] == 1 else energy.mean(1, keepdim=True)
        # The share of each coefficient that is taken away.
        noise = down(pooling, across(pooling, energy)).add_(1).reciprocal_()
        weight = 1 / (size**2 - noise[..., 1:, :].sum(-2, keepdim=True))
        removed = (coefficients * noise).mul_(weight)
        removed[..., 0, :] = 0
        patches = down(basis.T, removed).unflatten(-2, (size, size))
        rows = _overlapped(patches.flatten(-2), stride).unflatten(-1, (size, -1))
        total = _overlapped((basis.T @ rows).permute(0, 1, 2, 5, 4, 3), stride).mT
        weights = _overlapped(weight.expand(*weight.shape[:-2], size, -1), stride).mT
        weights = _overlapped(weights[..., None, :].expand(*weights.shape[:-1], size, -1), stride)
        return total / weights.mT

    rows = stride * max(4 * size, _STRIP_PATCHES * stride // (math.prod(planes.shape[:3]) * width))
    strips = [
        shrink(padded[..., top : top + rows + 2 * reach, :]) for top in range(0, height, rows)
    ]
    return planes - torch.cat(strips, -2)[..., :height, :width]


def _overlapped(patches: Tensor, stride: int) -> Tensor:
    """Add `(..., places, size, rest)` up to `(..., samples, rest)`, where all patches overlap."""
    layers = patches.unflatten(-2, (-1, stride)).unbind(-3)
    count = patches.shape[-3] - len(layers) + 1
    parts = [layer.narrow(-3, first, count) for first, layer in enumerate(layers[::-1])]
    return sum(parts[1:], parts[0]).flatten(-3, -2)
