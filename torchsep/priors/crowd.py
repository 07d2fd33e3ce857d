"""A learned variance model for talkers who outnumber the microphones."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsep.core import checks, safe
from torchsep.priors.consistency import consistent
from torchsep.priors.local_average import neighbourhood

# The bins and frames of a patch, and the dilations in which the patches see each other.
_BINS, _FRAMES = 4, 2
_DILATIONS = ((1, 1), (3, 2), (7, 1))
# With frames of 128 ms, this bin is at 2.5 kHz. The network treats all those above alike.
_TOP = 320
_PLANES, _FLOOR = 10, 1e-4
# The neighbours' first share of a variance; and the share of a power that no estimate corrects.
_FIRST_SHARE, _UNCERTAIN = 0.3, 0.3


class CrowdNet(nn.Module):
    """A small network that estimates talkers' variances from their posterior power, for `FCA`.

    The power is first corrected by what the estimates gain or lose on their way to sound and back.
    Then, as in `LocalAverage`, a variance is a blend of a point's power and its neighbours'. The
    network sets the two weights. It reads the points nearby one by one, and about 700 Hz and half a
    second around them in patches, where it also sees the other sources. It takes any number of
    sources and bins, and treats the sources alike. It expects `torch.stft` with Hann windows of
    128 ms that overlap by three quarters.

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
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, power: Tensor, sources: Tensor) -> Tensor:
        """The variances, from the `power` and the estimates `(batch, sources, bins, frames)`."""
        if power.ndim != 4:
            raise ValueError(
                "CrowdNet takes spectrograms (batch, sources, bins, frames), not shape "
                f"{tuple(power.shape)}; give it to FCA"
            )
        batch, count, bins, frames = power.shape
        power, evidence = _corrected(power, sources)
        around = neighbourhood(power)
        planes = torch.stack(torch.broadcast_tensors(*evidence, *_planes(power, around)), 4)
        planes = planes.flatten(0, 1)
        planes = functional.pad(planes, (0, 0, 0, -frames % _FRAMES, 0, -bins % _BINS))
        # Channels come last in memory, where a CPU convolves fastest.
        points = self.first(planes.permute(0, 3, 1, 2))
        hidden = (points + self._from_patches(points.relu(), count)).relu_()
        logarithms = self.last(hidden)[:, :, :bins, :frames].unflatten(0, (batch, count))
        own, near = logarithms.contiguous().clamp(-8, 4).exp().unbind(2)
        return (1 - _FIRST_SHARE) * own * power + _FIRST_SHARE * near * around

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


def _corrected(power: Tensor, sources: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    """The power after the estimates were made consistent, and what the network reads of them."""
    sources = sources / safe.rms(sources, (1, 2, 3))
    nearest = consistent(sources)
    before, after = safe.squared(sources), safe.squared(nearest)
    unit = power.mean(3, keepdim=True) / (before.mean(3, keepdim=True) + _FLOOR**3)
    scale = unit / (power + _FLOOR**2)
    before, after, moved = before * scale, after * scale, safe.squared(nearest - sources) * scale
    gain = (after + _UNCERTAIN) / (before + _UNCERTAIN)
    evidence = (0.7 * (after + 0.01).log() + 0.4, 2 * gain.log(), 0.7 * (moved + 0.01).log() + 1.5)
    return power * gain, evidence


def _planes(power: Tensor, around: Tensor) -> tuple[Tensor, ...]:
    """What the network reads of the power, without units."""
    level = power.mean((1, 3), keepdim=True) + _FLOOR**2
    power, around = power / level + _FLOOR, around / level + _FLOOR
    total = power.sum(1, keepdim=True)
    height = torch.arange(power.shape[2], dtype=power.dtype, device=power.device)[:, None] / _TOP
    frame = power[:, :, :_TOP].sqrt().mean(2, keepdim=True)
    share = power / total
    return (
        3 * share - 1,
        0.5 * share.log() + 1,
        0.4 * total.log() + 0.4,
        (power / around).log(),
        4 * frame / frame.sum(1, keepdim=True) - 1.3,
        0.8 * frame.log() + 0.7,
        3 * height.clamp(1e-3, 1).sqrt() - 2,
    )
