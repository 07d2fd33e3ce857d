"""A network that tells speech from noise."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsep.core import checks, safe
from torchsep.core.precision import full_precision

# With frames of 64 ms these bins reach 8 kHz, and this bin is at 900 Hz, where the bands widen.
_BINS, _BANDS, _CORNER = 513, 112, 58
# What is usual in a band is its mean over this many frames, which are three seconds.
_USUAL_FRAMES = 189
_FLOOR = 1e-7


class SpeechMask(nn.Module):
    """Gives the share of each bin of a spectrogram that is speech, without noise and late echoes.

    It sums the power in mel bands, and compares its logarithm with what is usual in that band
    around that time. Dilated convolutions over time make the mask from that, so the level of the
    sound does not matter. It reads up to 8 kHz; the bins above follow the highest band.

    Args:
        width: The number of hidden channels.
        depth: The number of convolutions. Each reaches twice as far as the one before.
    """

    frame_seconds = 0.064

    def __init__(self, width: int = 128, depth: int = 5) -> None:
        super().__init__()
        self.width = checks.integer("width", width, least=1, most=1024)
        self.depth = checks.integer("depth", depth, least=1, most=10)
        self.first = nn.Conv1d(2 * _BANDS, width, 1)
        self.hidden = nn.ModuleList(
            nn.Conv1d(width, width, 3, padding=2**level, dilation=2**level)
            for level in range(depth)
        )
        self.last = nn.Conv1d(width, 2 * _BANDS, 1)

    def forward(self, power: Tensor) -> Tensor:
        """The mask, from 0 to 1, for the `power (..., bins, frames)` of an STFT.

        Its frames last 64 ms and overlap by three quarters, at any sample rate.
        """
        if power.ndim < 2 or not power.is_floating_point():
            raise ValueError(
                "power must be the real, squared size of an STFT, of shape (..., bins, frames), "
                f"not {power.dtype} of shape {tuple(power.shape)}"
            )
        bins = power.shape[-2]
        flat, triangles = power.reshape(-1, *power.shape[-2:]), _triangles(bins, power)
        with full_precision(power.device, network=True):
            bands = triangles[:_BINS].T @ flat[:, :_BINS]
            bands = bands / bands.amax((1, 2), keepdim=True).clamp(min=torch.finfo(flat.dtype).tiny)
            levels = (safe.divide(bands, bands.mean((1, 2), keepdim=True)) + _FLOOR).log()
        shares = self._shares(levels.to(self.first.weight.dtype)).to(power.dtype)
        return (triangles @ shares).reshape(power.shape)

    def _shares(self, levels: Tensor) -> Tensor:
        usual = _moving_mean(levels, _USUAL_FRAMES)
        contrast, colour = (levels - usual) / 2, (usual - usual.mean(1, keepdim=True)) / 4
        hidden = self.first(torch.cat([contrast, colour], 1))
        for layer in self.hidden:
            hidden = hidden + layer(_normalised(hidden).relu())
        # Each band's own contrast passes by the hidden channels, which are too few for its detail.
        offset, slope = self.last(_normalised(hidden).relu()).chunk(2, 1)
        return torch.sigmoid(offset + slope * contrast)

    def extra_repr(self) -> str:
        return f"width={self.width}, depth={self.depth}"


def _triangles(bins: int, like: Tensor) -> Tensor:
    """How much each bin belongs to each band, `(bins, bands)`. Every row adds up to 1."""
    numbers = torch.arange(max(bins, _BINS), dtype=like.dtype, device=like.device)
    mels = (numbers / _CORNER).log1p()
    places = (mels[:bins] / mels[_BINS - 1]).clamp(max=1) * (_BANDS - 1)
    return (1 - (places[:, None] - numbers[:_BANDS]).abs()).relu()


def _moving_mean(values: Tensor, count: int) -> Tensor:
    """Over `count` frames around each, or as many of them as there are."""
    frames = torch.arange(values.shape[-1], device=values.device)
    first, last = (
        (frames - count // 2).clamp(min=0),
        (frames + count // 2 + 1).clamp(max=len(frames)),
    )
    mean = values.mean(-1, keepdim=True)
    sums = functional.pad((values - mean).cumsum(-1), (1, 0))
    return mean + (sums[..., last] - sums[..., first]) / (last - first)


def _normalised(hidden: Tensor) -> Tensor:
    return hidden * (hidden.square().mean(1, keepdim=True) + 1e-6).rsqrt()
