"""A learned variance model for the spectrograms of several sounds."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsep.core import checks, safe

# With frames of 64 ms, this many bins reach 1 kHz, and hold most of the error of voices.
_LOW_BINS = 64
# The bins of the smallest transform that holds the low band with room to spare.
_CONSISTENT_BINS = 81
_LOW_PATCH, _HIGH_PATCH = (1, 1), (8, 2)
_LEVEL_FRAMES = 25
_LEAST_SHARE = 1e-5


class SpectrogramNet(nn.Module):
    """A small convolutional network that says how each bin's power is shared between the sources.

    It takes any number of sources, treats them alike, and has no sense of level. It works finely on
    the lowest 64 bins, where it also reads the phases, and coarsely above. It expects the STFT of
    `ts.separate`: Hann windows that overlap by three quarters.

    Use it with `IRLS(method="regularized")`, which suits the wide range of levels in a spectrogram.

    Args:
        width: The number of hidden channels.
    """

    needs_sources = True

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.width = checks.integer("width", width, least=1, most=1024)
        self.low = _Band(10, _LOW_PATCH, width, dilation=2)
        self.high = _Band(2, _HIGH_PATCH, width, dilation=1)
        self.exponent = nn.Parameter(torch.tensor(0.7))

    def forward(self, power: Tensor, sources: Tensor) -> Tensor:
        """The variances, from the `power` of complex `sources (batch, sources, bins, frames)`."""
        if power.ndim != 4 or not sources.is_complex():
            raise ValueError(
                "SpectrogramNet takes complex spectrograms (batch, sources, bins, frames), not "
                f"{sources.dtype} of shape {tuple(sources.shape)}; give the solver to ts.separate, "
                "with sound and the STFT"
            )
        total = power.sum(1, keepdim=True) + torch.finfo(power.dtype).tiny ** 0.5
        share = _log_share(power, total)
        level = total / _around(total.sum(2, keepdim=True))
        level = (0.25 * (level + 1e-8).log() + 1.8).expand_as(share)

        low = [part[:, :, :_LOW_BINS] for part in (share, level)]
        planes = low + _low_planes(power[:, :, :_LOW_BINS], total[:, :, :_LOW_BINS], sources)
        shifts = [self.low(planes)]
        if power.shape[2] > _LOW_BINS:
            shifts.append(self.high([share[:, :, _LOW_BINS:], level[:, :, _LOW_BINS:]]))
        scores = torch.addcmul(torch.cat(shifts, 2), share, 2.5 * self.exponent)
        return (scores.softmax(1) + _LEAST_SHARE) * total

    def extra_repr(self) -> str:
        return f"width={self.width}"


class _Band(nn.Module):
    """Three convolutions over patches of `(bins, frames)`, shared by the sources."""

    def __init__(self, planes: int, patch: tuple[int, int], width: int, dilation: int) -> None:
        super().__init__()
        self.patch = patch
        self.first = nn.Conv2d(planes * math.prod(patch), width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation)
        self.last = nn.Conv2d(width, math.prod(patch), 1)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, planes: list[Tensor]) -> Tensor:
        (batch, count, bins, frames), (tall, wide) = planes[0].shape, self.patch
        x = functional.pad(torch.stack(planes), (0, -frames % wide, 0, -bins % tall))
        rows, columns = x.shape[3] // tall, x.shape[4] // wide
        # Channels come last in memory, where a CPU convolves fastest.
        x = x.reshape(len(planes), batch * count, rows, tall, columns, wide)
        x = x.permute(1, 2, 4, 0, 3, 5).reshape(batch * count, rows, columns, -1).contiguous()
        hidden = self.first(x.permute(0, 3, 1, 2)).relu_()
        hidden = self.second(hidden).add_(hidden).relu_().permute(0, 2, 3, 1)
        shifts = functional.linear(hidden, 2 * self.last.weight.flatten(1), self.last.bias)
        shifts = shifts.reshape(batch, count, rows, columns, tall, wide).transpose(3, 4)
        return shifts.reshape(batch, count, rows * tall, columns * wide)[:, :, :bins, :frames]


def _low_planes(power: Tensor, total: Tensor, sources: Tensor) -> list[Tensor]:
    """What the low band sees beside each source's share of a bin and the bin's level."""
    consistent = _consistent(sources)[:, :, : power.shape[2]]
    its_power = safe.squared(consistent)
    phases = _phase_steps(consistent * (its_power + 1e-3 * total).rsqrt())
    # Who has been using this bin, and who is speaking in this frame.
    magnitude = (power + 1e-6 * total).sqrt()
    pooled = [mean.square() for mean in (_around(magnitude), magnitude.mean(2, keepdim=True))]
    shares = [_log_share(each, each.sum(1, keepdim=True)) for each in pooled]
    bins = torch.arange(2, power.shape[2] + 2, dtype=power.dtype, device=power.device)
    planes = [_log_share(its_power, total), *phases, *shares, bins.log()[:, None] - 3]
    return [plane.expand_as(power) for plane in planes]


def _around(values: Tensor) -> Tensor:
    """The mean over the nearby frames."""
    return functional.avg_pool2d(
        values, (1, _LEVEL_FRAMES), 1, (0, _LEVEL_FRAMES // 2), count_include_pad=False
    )


def _log_share(power: Tensor, total: Tensor) -> Tensor:
    return 0.4 * (power / total + 1e-4).log() + 0.8


def _consistent(spectra: Tensor) -> Tensor:
    """The low bins of the STFT of the sound that `spectra` give. Overlap averages errors out."""
    size, frames = 2 * (_CONSISTENT_BINS - 1), spectra.shape[-1]
    window = torch.hann_window(size, dtype=spectra.real.dtype, device=spectra.device)
    low = spectra[..., :_CONSISTENT_BINS, :].mT
    quarters = (torch.fft.irfft(low, size) * (window / 1.5)).unflatten(-1, (4, -1))
    # Not torch.istft, whose check of the window waits for the device.
    hops = sum(functional.pad(quarters[..., q, :], (0, 0, q, 3 - q)) for q in range(4))
    overlapping = torch.cat([hops[..., q : q + frames, :] for q in range(4)], -1)  # type: ignore[index]
    return torch.fft.rfft(overlapping * window).mT


def _phase_steps(spectra: Tensor) -> list[Tensor]:
    """How the phase turns from each bin to the next, and from each frame to the next."""
    bins = torch.arange(spectra.shape[-2], dtype=spectra.real.dtype, device=spectra.device)
    # A tone at a bin's own frequency turns by a quarter circle per bin and hop.
    expected = torch.polar(torch.ones_like(bins), -math.pi / 2 * (bins % 4))[:, None]
    up = functional.pad(spectra[..., 1:, :] * spectra[..., :-1, :].conj(), (0, 0, 0, 1))
    on = functional.pad(spectra[..., 1:] * spectra[..., :-1].conj() * expected, (0, 1))
    return [up.real, up.imag, on.real, on.imag]
