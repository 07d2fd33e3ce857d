"""`PictureNet`, for deep networks and complex images."""

import torch
from torch import Tensor, nn

from torchsep.core import safe
from torchsep.priors.images import as_images, as_planes, averaged
from torchsep.priors.picture_net import PictureNet

_PHASE_RADIUS = 3


class SceneNet(PictureNet):
    """`PictureNet`, whose hidden channels are each renewed by a learned share.

    A complex image is first turned by its own smooth phase, so a constant phase changes nothing.
    `PlugAndPlay` clears its answers of faint noise, as it does the classical ones.

    Args:
        width: The number of hidden channels.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__(width)
        self.renewal = nn.Parameter(torch.ones(width))

    def first_memory(self, images: Tensor) -> tuple[Tensor, ...]:
        """As `PictureNet`'s, and for a complex image its phase."""
        if not images.is_complex():
            return super().first_memory(images)
        planes = averaged(averaged(as_planes(images), _PHASE_RADIUS), _PHASE_RADIUS)
        smooth = as_images(planes, images.shape)
        size = safe.sqrt(safe.squared(smooth))
        phase = torch.complex(safe.divide(smooth.real, size, 1.0), safe.divide(smooth.imag, size))
        return *super().first_memory(images * phase.conj()), phase

    def forward(
        self, noisy: Tensor, noise_std: Tensor | float, memory: tuple[Tensor, ...] | None = None
    ) -> Tensor | tuple[Tensor, tuple[Tensor, ...]]:
        last, hidden, *phase = self.first_memory(noisy) if memory is None else memory
        turned = noisy * phase[0].conj() if phase else noisy
        estimate, (last, renewed) = super().forward(turned, noise_std, (last, hidden))
        remembered = last, torch.lerp(hidden, renewed, self.renewal)
        estimate = estimate * phase[0] if phase else estimate
        # Distributed training waits for a gradient of the last layer's shares too.
        estimate = estimate + 0 * self.renewal.sum()
        return estimate if memory is None else (estimate, (*remembered, *phase))
