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

    def times(matrix: Tensor, values: Tensor) -> Tensor:
        return (matrix @ values.flatten(1)).view(values.shape)

    def shrink(strip: Tensor) -> Tensor:
        # The frequencies come first, so that each transform is one large product.
        rows = times(basis, strip.unfold(-1, size, stride).movedim(-1, 0))
        coefficients = times(basis, rows.unfold(-2, size, stride).movedim(-1, 0))
        energy = coefficients * coefficients
        energy[0, 0] = 0
        energy = energy if planes.shape[1] == 1 else energy.mean(3, keepdim=True)
        # The share of each coefficient that is taken away.
        noise = (
            (pooling @ times(pooling, energy).flatten(2)).view(energy.shape).add_(1).reciprocal_()
        )
        weight = 1 / (size**2 - noise.flatten(0, 1)[1:].sum(0))
        removed = (coefficients * noise).mul_(weight)
        removed[0, 0] = 0
        rows = _overlapped(times(basis.T, removed), stride, -2)
        total = _overlapped(times(basis.T, rows), stride, -1)
        for axis in (-1, -2):
            weight = _overlapped(weight.expand(size, *weight.shape), stride, axis)
        return total / weight

    rows = stride * max(4 * size, _STRIP_PATCHES * stride // (math.prod(planes.shape[:3]) * width))
    strips = [
        shrink(padded[..., top : top + rows + 2 * reach, :]) for top in range(0, height, rows)
    ]
    return planes - torch.cat(strips, -2)[..., :height, :width]


def _overlapped(patches: Tensor, stride: int, axis: int) -> Tensor:
    """Add up patches whose samples are the first dimension, and whose places lie along `axis`.

    Only the samples at which all of them overlap are kept.
    """
    layers = patches.unflatten(0, (-1, stride)).unbind()
    count = patches.shape[axis] - len(layers) + 1
    parts = [layer.narrow(axis, first, count) for first, layer in enumerate(layers[::-1])]
    return sum(parts[1:], parts[0]).movedim(0, axis).flatten(axis - 1, axis)
