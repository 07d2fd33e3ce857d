"""A learned variance model for talkers who outnumber the microphones."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsep.core import checks, safe
from torchsep.priors.local_average import SHARE, neighbourhood

# The bins and frames of a patch, and the dilations in which the patches see each other.
_BINS, _FRAMES = 4, 2
_DILATIONS = ((1, 1), (3, 2), (7, 1))
# With frames of 128 ms, this bin is at 2.5 kHz. The network treats all those above alike.
_TOP = 320
_PLANES, _FLOOR = 8, 1e-4


class CrowdNet(nn.Module):
    """A small network that estimates talkers' variances from their posterior power, for `FCA`.

    As in `LocalAverage`, with which it starts, a variance is a blend of a point's power and its
    neighbours'. The network sets the two weights. It reads the points nearby one by one, and about
    700 Hz and half a second around them in patches, where it also sees the other sources. It takes
    any number of sources and bins, and treats the sources alike.

    Args:
        width: The number of hidden channels for each point. A patch gets four times that.
    """

    needs_sources = True

    def __init__(self, width: int = 8) -> None:
        super().__init__()
        self.width = checks.integer("width", width, least=1, most=256)
        wide, patch = 4 * width, (_BINS, _FRAMES)
        self.first = nn.Conv2d(_PLANES, width, 3, padding=1)
        self.gather = nn.Conv2d(width, wide, patch, stride=patch)
        self.context = nn.ModuleList(
            nn.Conv2d(wide, wide, 3, padding=step, dilation=step) for step in _DILATIONS
        )
        self.rivals = nn.ModuleList(nn.Linear(wide, wide, bias=False) for _ in _DILATIONS)
        self.spread = nn.Linear(wide, width * _BINS * _FRAMES)
        self.last = nn.Conv2d(width, 2, 3, padding=1)
        nn.init.zeros_(self.last.weight)
        self.last.bias.data.zero_()

    def forward(self, power: Tensor, sources: Tensor) -> Tensor:
        """The variances, from the `power` and the estimates `(batch, sources, bins, frames)`."""
        if power.ndim != 4:
            raise ValueError(
                "CrowdNet takes spectrograms (batch, sources, bins, frames), not shape "
                f"{tuple(power.shape)}; give it to FCA"
            )
        batch, count, bins, frames = power.shape
        around = neighbourhood(power)
        planes = _planes(power, around, safe.squared(sources)).flatten(0, 1)
        planes = functional.pad(planes, (0, 0, 0, -frames % _FRAMES, 0, -bins % _BINS))
        # Channels come last in memory, where a CPU convolves fastest.
        points = self.first(planes.permute(0, 3, 1, 2))
        hidden = (points + self._from_patches(points.relu(), count)).relu_()
        logarithms = self.last(hidden)[:, :, :bins, :frames].unflatten(0, (batch, count))
        own, near = logarithms.contiguous().clamp(-8, 4).exp().unbind(2)
        return (1 - SHARE) * own * power + SHARE * near * around

    def _from_patches(self, points: Tensor, count: int) -> Tensor:
        patches = self.gather(points)
        for context, rivals in zip(self.context, self.rivals, strict=True):
            active = patches.relu()
            mean = active.permute(0, 2, 3, 1).unflatten(0, (-1, count)).mean(1)
            shared = rivals(mean).repeat_interleave(count, 0).permute(0, 3, 1, 2)
            patches = patches + context(active) + shared
        spread = self.spread(patches.relu().permute(0, 2, 3, 1)).unflatten(3, (_BINS, -1))
        return (
            spread.transpose(2, 3).reshape(len(points), *points.shape[2:], -1).permute(0, 3, 1, 2)
        )

    def extra_repr(self) -> str:
        return f"width={self.width}"


def _planes(power: Tensor, around: Tensor, estimated: Tensor) -> Tensor:
    """What the network reads, without units, along a last dimension."""
    level = power.mean((1, 3), keepdim=True) + _FLOOR**2
    power, around, estimated = (part / level + _FLOOR for part in (power, around, estimated))
    total = power.sum(1, keepdim=True)
    height = torch.arange(power.shape[2], dtype=power.dtype, device=power.device)[:, None] / _TOP
    frame = power[:, :, :_TOP].sqrt().mean(2, keepdim=True)
    share = power / total
    planes = (
        3 * share - 1,
        0.5 * share.log() + 1,
        0.4 * total.log() + 0.4,
        0.7 * (estimated / power).log() + 0.7,
        (power / around).log(),
        4 * frame / frame.sum(1, keepdim=True) - 1.3,
        0.8 * frame.log() + 0.7,
        3 * height.clamp(1e-3, 1).sqrt() - 2,
    )
    return torch.stack(torch.broadcast_tensors(*planes), 4)
