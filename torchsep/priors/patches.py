"""Shrinkage of the cosine coefficients of every patch of an image."""

import math

import torch
from torch import Tensor, nn

from torchsep.core import checks
from torchsep.linalg import factor
from torchsep.priors.images import (
    as_images,
    as_planes,
    cosine_basis,
    decorrelated,
    level_of,
    mirrored,
    strip_height,
)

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
    basis, apart = cosine_basis(size, planes), torch.arange(size, device=planes.device)
    neighbours = ((apart[:, None] - apart).abs() == 1).to(planes.dtype)
    pooling = torch.lerp(factor.identity(basis), neighbours / neighbours.sum(1, True), _POOLING)
    coefficients_per_row = math.prod(planes.shape[:3]) * width * size**2 // stride
    rows = stride * strip_height(planes, coefficients_per_row, 4 * size)
    strips = (padded[..., top : top + rows + 2 * reach, :] for top in range(0, height, rows))
    noise = torch.cat([_noise_of(strip, basis, pooling, stride) for strip in strips], -2)
    return planes - noise[..., :height, :width]


def _noise_of(strip: Tensor, basis: Tensor, pooling: Tensor, stride: int) -> Tensor:
    """The weighted mean of what the patches lose, where all of them overlap."""
    size = len(basis)
    # The frequencies come first, so that each transform is one large product.
    rows = _times(basis, strip.unfold(-1, size, stride).movedim(-1, 0))
    coefficients = _times(basis, rows.unfold(-2, size, stride).movedim(-1, 0))
    coefficients[0, 0] = 0  # a patch's mean is kept
    energy = coefficients * coefficients
    energy = energy if strip.shape[1] == 1 else energy.mean(3, keepdim=True)
    pooled = (pooling @ _times(pooling, energy).flatten(2)).view(energy.shape)
    lost = pooled.add_(1).reciprocal_()
    weight = 1 / (size**2 - lost.flatten(0, 1)[1:].sum(0))
    total = (coefficients * lost).mul_(weight)
    for axis in (-2, -1):
        total = _overlapped(_times(basis.T, total), stride, axis)
        weight = _overlapped(weight.expand(size, *weight.shape), stride, axis)
    return total / weight


def _times(matrix: Tensor, values: Tensor) -> Tensor:
    return (matrix @ values.flatten(1)).view(values.shape)


def _overlapped(patches: Tensor, stride: int, axis: int) -> Tensor:
    """Add up patches whose samples are the first dimension, and whose places lie along `axis`.

    Only the samples at which all of them overlap are kept.
    """
    layers = patches.unflatten(0, (-1, stride)).unbind()
    count = patches.shape[axis] - len(layers) + 1
    parts = [layer.narrow(axis, first, count) for first, layer in enumerate(layers[::-1])]
    return sum(parts[1:], parts[0]).movedim(0, axis).flatten(axis - 1, axis)
