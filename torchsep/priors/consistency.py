"""Frames overlap, so few arrays are the STFT of any sound. The nearest that is has less error."""

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import safe

_OVERLAP = 4
# The sources' sum is taken to be another kind of STFT if it lacks this share of its power.
_FOREIGN = 0.1


def consistent(sources: Tensor) -> Tensor:
    """The STFTs of the sounds that spectrograms `(batch, sources, bins, frames)` stand for.

    That takes Hann windows that overlap by three quarters, with the phases of `torch.stft`. The
    sources' sum, a recording, then stays as it is. Where it does not, they come back unchanged.
    """
    change = _round_trip(sources.mT).mT - sources
    missed, whole = (safe.squared(part.sum(1)).sum((1, 2)) for part in (change, sources))
    trust = (-(safe.divide(missed, whole) / _FOREIGN).square()).exp()
    return sources + trust[:, None, None, None] * change


def _round_trip(spectra: Tensor) -> Tensor:
    """As `stft(istft(spectra))` for `(..., frames, bins)`, without waiting for the device."""
    (frames, bins), like = spectra.shape[-2:], spectra.real
    size = _OVERLAP * max(bins // 2, 1)
    window = torch.hann_window(size, dtype=like.dtype, device=like.device)
    sound = _overlap_add(torch.fft.irfft(spectra, size) * window)
    sound = sound / _overlap_add(window.square().expand(frames, -1)).clamp(min=1)
    cut = torch.cat([sound[..., hop : hop + frames, :] for hop in range(_OVERLAP)], -1)
    return torch.fft.rfft(cut * window)[..., :bins]


def _overlap_add(frames: Tensor) -> Tensor:
    """Sound with a row for each hop."""
    parts = enumerate(frames.chunk(_OVERLAP, -1))
    return torch.stack(
        [functional.pad(p, (0, 0, hop, _OVERLAP - 1 - hop)) for hop, p in parts]
    ).sum(0)
