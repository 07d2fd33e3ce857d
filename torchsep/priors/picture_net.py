"""A learned denoiser for the layers of an unrolled `PlugAndPlay`."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsep.core import checks
from torchsep.priors.images import (
    as_images,
    as_planes,
    decorrelated,
    level_of,
    mirrored,
    strip_height,
)
from torchsep.priors.patches import shrink_patches

_PATCH, _STRIDE = 8, 4
# The half-resolution rows that the four convolutions look beyond a strip.
_MARGIN = 4


class PictureNet(nn.Module):
    """Patch shrinkage, corrected by four convolutions at half resolution.

    Untrained it is `PatchShrinkage(stride=4, strength=1)`. In `PlugAndPlay` it remembers its hidden
    channels and its last answer, from which it sees what the data have changed since. Train it with
    `share_prior=False`. It has no sense of brightness or scale, and takes colours one at a time.

    Args:
        width: The number of hidden channels.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.width = checks.integer("width", width, least=1, most=1024)
        self.read = nn.Conv2d(12, width, 3, padding=1)
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)
        self.write = nn.Conv2d(width, 4, 3, padding=1, bias=False)
        nn.init.zeros_(self.write.weight)

    def first_memory(self, images: Tensor) -> tuple[Tensor, ...]:
        """The last answer, and hidden channels of zero."""
        planes = _even(decorrelated(as_planes(images)))
        height, width = planes.shape[-2:]
        zero = planes.new_zeros(())
        return planes, zero.expand(*planes.shape[:3], height // 2, width // 2, self.width)

    def forward(
        self, noisy: Tensor, noise_std: Tensor | float, memory: tuple[Tensor, ...] | None = None
    ) -> Tensor | tuple[Tensor, tuple[Tensor, ...]]:
        last, hidden = self.first_memory(noisy) if memory is None else memory
        planes = decorrelated(as_planes(noisy))
        level, (height, width) = level_of(noise_std, planes), planes.shape[-2:]
        scaled = _even(planes) / level
        shrunk = shrink_patches(scaled, _PATCH, _STRIDE)
        image, removed, news = map(_halved, (shrunk, scaled - shrunk, scaled - last / level))
        around = functional.avg_pool2d(image.mean(1, True), 3, 1, 1, count_include_pad=False)
        seen = torch.cat([0.5 * (image - around), 2 * removed, news], 1).movedim(1, -1).contiguous()
        change, hidden = self._in_strips(seen, hidden.flatten(0, 2))
        change = change.unflatten(-1, (2, 2)).transpose(2, 3).reshape(shrunk.shape)
        answer = (shrunk + change) * level
        estimate = as_images(decorrelated(answer[..., :height, :width], inverse=True), noisy.shape)
        if memory is None:
            return estimate
        return estimate, (answer, hidden.unflatten(0, answer.shape[:3]))

    def _in_strips(self, seen: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """`_convolve`, with the working memory of a strip of a large image."""
        rows, parts = strip_height(seen, seen.shape[2] * self.width, 32 * _MARGIN), []
        for top in range(0, seen.shape[1], rows):
            wider = slice(max(top - _MARGIN, 0), top + rows + _MARGIN)
            results = self._convolve(seen[:, wider], hidden[:, wider])
            parts.append([result[:, top - wider.start :][:, :rows] for result in results])
        changes, hiddens = zip(*parts, strict=True)
        return torch.cat(changes, 1), torch.cat(hiddens, 1)

    def _convolve(self, seen: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        # Channels come last in memory, where a CPU convolves fastest.
        hidden = self.read(seen.permute(0, 3, 1, 2)).add_(hidden.permute(0, 3, 1, 2))
        hidden = self.second(self.first(hidden.relu()).relu_()).add_(hidden)
        return 0.1 * self.write(hidden).permute(0, 2, 3, 1), hidden.permute(0, 2, 3, 1)

    def extra_repr(self) -> str:
        return f"width={self.width}"


def _even(planes: Tensor) -> Tensor:
    for axis in (-2, -1):
        planes = mirrored(planes, axis, 0, 1) if planes.shape[axis] % 2 else planes
    return planes


def _halved(planes: Tensor) -> Tensor:
    """`(planes, 4, height / 2, width / 2)`, with the pixels of each 2 x 2 block as channels."""
    height, width = planes.shape[-2:]
    return planes.reshape(-1, height // 2, 2, width // 2, 2).permute(0, 2, 4, 1, 3).flatten(1, 2)
