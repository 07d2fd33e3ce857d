"""The denoiser of total variation."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsep.core import checks
from torchsep.priors.images import as_images, as_planes, level_of

# The dual iteration converges for steps up to 1/4.
_DUAL_STEP = 0.24


class TotalVariation(nn.Module):
    """Minimises `|s - noisy|^2 / 2 + strength * noise_std * TV(s)`, for images of flat regions.

    `TV` sums the length of the gradient, taken over all channels together. It is minimised by
    projected gradients on the dual (Chambolle, 2005). `PlugAndPlay` carries the dual from call to
    call, so that a few steps are enough; for another solver, raise `steps` to about 100.

    Args:
        strength: The weight of the total variation, in units of the noise level.
        steps: The steps of each call.
    """

    def __init__(self, strength: float = 0.25, steps: int = 8) -> None:
        super().__init__()
        self.strength = checks.number("strength", strength, above=0)
        self.steps = checks.integer("steps", steps, least=1)

    def first_memory(self, images: Tensor) -> tuple[Tensor, ...]:
        """The dual before the first call: zeros, down and across."""
        zeros = torch.zeros_like(as_planes(images))
        return zeros, zeros

    def forward(
        self, noisy: Tensor, noise_std: Tensor | float, memory: tuple[Tensor, ...] | None = None
    ) -> Tensor | tuple[Tensor, tuple[Tensor, ...]]:
        planes = as_planes(noisy)
        weight = self.strength * level_of(noise_std, planes)
        down, across = self.first_memory(noisy) if memory is None else memory
        scaled = planes / weight
        for _ in range(self.steps):
            image = _DUAL_STEP * (scaled + _divergence(down, across))
            down = down + functional.pad(image.diff(dim=-2), (0, 0, 0, 1))
            across = across + functional.pad(image.diff(dim=-1), (0, 1))
            shrink = (down.square() + across.square()).sum((1, 2), True).clamp(min=1).rsqrt()
            down, across = down * shrink, across * shrink
        estimate = as_images(planes + weight * _divergence(down, across), noisy.shape)
        return estimate if memory is None else (estimate, (down, across))

    def extra_repr(self) -> str:
        return f"strength={self.strength}, steps={self.steps}"


def _divergence(down: Tensor, across: Tensor) -> Tensor:
    # The last row of one and the last column of the other are zero, so nothing wraps around.
    return down - down.roll(1, -2) + across - across.roll(1, -1)
