"""Listening for whether the channels of a sound differ by delays."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.signals.choosing import is_sound, usual_frame
from torchsep.signals.recording import Recording

_MOST_CHANNELS = 8
_LISTENED_FRAMES, _FRAMES_PER_EXCERPT, _LEAST_FRAMES = 96, 12, 24
# In shorter frames than this, the signals are hardly sound.
_LEAST_FRAME = 256
# Bins that are nearer than this share a Hann window's lobe.
_FRAME_LAGS, _BIN_LAGS = (1, 2), (3, 5)
# A bin is empty below this share of the mean power, and a point is faint below this of its bin's.
_EMPTY, _FAINT = 1e-3, 0.3
_LOADING = 1e-4
# Rooms reach 0.02 to 0.13, and instantaneous mixtures 0.003. An EEG has some true lags, so without
# a rate it takes more. Either way, so many standard errors over the bins must bear it out.
_PERSISTENT, _CLEARLY_PERSISTENT, _EVIDENCE = 0.01, (0.025, 0.15), 4.5


@torch.no_grad()
def differs_by_delays(x: Recording, rate: float | None) -> bool:
    """Whether the channels hear a source at different times, as in a room.

    Without delays, two channels are out of phase only where sources overlap, and then by chance.
    With delays, each source keeps them out of phase in the same way, in the next frame and in the
    next bins.
    """
    frame = min(2 * usual_frame(rate), 2 ** (x.shape[1] // (2 * _LEAST_FRAMES)).bit_length())
    if frame < (_LEAST_FRAME if rate else 2 * _LEAST_FRAME) or (rate and not is_sound(rate)):
        return False
    sample = x.excerpts(_LISTENED_FRAMES * frame, _FRAMES_PER_EXCERPT * frame)
    sines, count = _phase_differences(_spectra(sample[:_MOST_CHANNELS], frame))

    def persists(axis: int, lag: int, least: float) -> bool:
        length = sines.shape[axis] - lag
        by_bin = (sines.narrow(axis, lag, length) * sines.narrow(axis, 0, length)).sum((0, 1))
        return bool(by_bin.sum() > max(least * count, _EVIDENCE * by_bin.norm()))

    # At both lags, since two steady tones may beat in time with either.
    in_time, in_frequency = (_PERSISTENT, _PERSISTENT) if rate else _CLEARLY_PERSISTENT
    return all(persists(1, lag, in_time) for lag in _FRAME_LAGS) or all(
        persists(2, lag, in_frequency) for lag in _BIN_LAGS
    )


def _phase_differences(spectra: Tensor) -> tuple[Tensor, Tensor]:
    """Their sines between neighbouring channels, 0 where it is quiet; and how many count."""
    power, cross = safe.squared(spectra), spectra[:-1] * spectra[1:].conj()
    first, second, shared = (p.mean(1, keepdim=True) for p in (power[:-1], power[1:], cross.real))
    both = first + second
    live = both > _EMPTY * both.mean(2, keepdim=True)
    first, second = first + _LOADING * both, second + _LOADING * both
    # Each pair is whitened in each bin by a real matrix, which takes any instantaneous mixing out.
    area = (first * second - shared.square()).clamp(min=torch.finfo(power.dtype).tiny ** 0.5)
    size = (second * power[:-1] + first * power[1:] - 2 * shared * cross.real) / area
    weights = live / (size.clamp(min=0) + _FAINT)
    return 2 * weights * cross.imag / area.sqrt(), (weights * size).square().sum()


def _spectra(x: Tensor, frame: int) -> Tensor:
    """`(channels, frames, bins)`, of frames that do not overlap, at unit power."""
    x = x - x.mean(1, keepdim=True)
    window = torch.hann_window(frame, dtype=x.dtype, device=x.device)
    return torch.fft.rfft((x / safe.rms(x)).unfold(1, frame, frame) * window)
