"""The denoiser of total variation."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsep.core import checks
from torchsep.priors.images import as_images, as_planes, level_of

# The dual iteration converges for steps up to 1/2 over the number of axes.
_DUAL_STEP = 0.48


class TotalVariation(nn.Module):
    """Minimises `|s - noisy|^2 / 2 + strength * noise_std * TV(s)`, for images of flat regions.

    `TV` sums the length of the gradient, taken over all channels together. It is minimised by
    projected gradients on the dual (Chambolle, 2005). `PlugAndPlay` carries the dual from call to
    call, so that a few steps are enough; for another solver, raise `steps` to about 100.

    Args:
        strength: The weight of the total variation, in units of the noise level.
        steps: The steps of each call.
    """

    _axes: tuple[int, ...] = (-2, -1)

    def __init__(self, strength: float = 0.25, steps: int = 8) -> None:
        super().__init__()
        self.strength = checks.number("strength", strength, above=0)
        self.steps = checks.integer("steps", steps, least=1)

    def first_memory(self, images: Tensor) -> tuple[Tensor, ...]:
        """The dual before the first call: zeros, along each axis."""
        return (torch.zeros_like(as_planes(images)),) * len(self._axes)

    def forward(
        self, noisy: Tensor, noise_std: Tensor | float, memory: tuple[Tensor, ...] | None = None
    ) -> Tensor | tuple[Tensor, tuple[Tensor, ...]]:
        planes, axes = as_planes(noisy), self._axes
        weight = self.strength * level_of(noise_std, planes)
        dual = self.first_memory(noisy) if memory is None else memory
        scaled, together = planes / weight, (1, 2)[: 4 - len(axes)]
        for _ in range(self.steps):
            image = _DUAL_STEP / len(axes) * (scaled + _divergence(dual, axes))
            dual = tuple(part + _slope(image, axis) for part, axis in zip(dual, axes, strict=True))
            length = reduce(torch.add, map(torch.square, dual)).sum(together, True)
            shrink = length.clamp(min=1).rsqrt()
            dual = tuple(part * shrink for part in dual)
        estimate = as_images(planes + weight * _divergence(dual, axes), noisy.shape)
        return estimate if memory is None else (estimate, dual)

    def extra_repr(self) -> str:
        return f"strength={self.strength}, steps={self.steps}"


class VolumeVariation(TotalVariation):
    """`TotalVariation` of a stack `(depth, height, width)`, whose gradient crosses slices."""

    _axes = (-3, -2, -1)


def _slope(image: Tensor, axis: int) -> Tensor:
    return functional.pad(image.diff(dim=axis), (0, 0) * (-1 - axis) + (0, 1))


def _divergence(dual: Sequence[Tensor], axes: Sequence[int]) -> Tensor:
    # Each part is zero at the end of its axis, so nothing wraps around.
    return reduce(torch.add, (p - p.roll(1, axis) for p, axis in zip(dual, axes, strict=True)))
