"""Judging a separation of sound by its outputs alone.

The limits were set on talkers in simulated rooms. The benchmark `failures` measures them on others.
"""

import math

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.signals.channels import frame_powers, is_flat
from torchsep.signals.choosing import usual_frame

_MOST_OUTPUTS, _LEAST_FRAMES, _LEAST_FRAME = 6, 24, 256
_LOWEST_HZ, _HIGHEST_HZ, _USUAL_RATE = 125, 4000, 16_000
# A point starts a sound if it has this many times the power of the frames before it.
_RISE = 3.0
# For each distance in bins, what a good separation stays below in `_shared_starts`.
_SHARED_BY_VOICES, _SHARED_BY_ANY = (1, 0.115), (3, 0.06)
# Voices stay below this flatness, and noise has pi / 4.
_FLAT = 0.7
_COHERENT = 0.04
# Two outputs hold one source from this likeness on. It takes less for each dB between them.
_ALIKE, _LESS_PER_DB, _MOST_DB, _LESS_IF_DEPENDENT = 0.56, 0.015, 6.0, 0.09
# Two outputs of FCA have not come apart from this likeness on.
_TOGETHER = 0.22
# A source is missing if the outputs leave this share of the power, and that is no echo of theirs.
_LEFT_OVER, _ECHO = 0.1, 0.5


def can_judge(length: int, rate: float | None) -> bool:
    return length >= _LEAST_FRAMES * usual_frame(rate) >= _LEAST_FRAMES * _LEAST_FRAME


@torch.no_grad()
def looks_unseparated(sources: Tensor, rate: float | None) -> bool:
    """Whether some sound reaches two of the outputs `(sources, time)` at once."""
    if len(sources) < 2:
        return False
    spectra = _spectra(sources[:_MOST_OUTPUTS], usual_frame(rate), rate)
    usual, loudness = _usual(power := safe.squared(spectra))
    first, second = torch.triu_indices(len(power), len(power), 1, device=power.device)
    power = power / usual
    both = power[first] + power[second]
    scale = 2 / (usual[first].sqrt() * usual[second].sqrt() * (both + 1e-6))
    phases = spectra[first] * spectra[second].conj() * scale
    heard = loudness * both / (both + 0.5)

    before = torch.maximum(both[:, 1:-2], both[:, :-3])
    starts = heard[:, 3:] * (1 - _RISE * before / (both[:, 3:] + 1e-9)).clamp(min=0)
    sizes = (power * loudness).sqrt()
    flatness = sizes.sum(2).square().sum() * loudness.sum() / loudness.sqrt().sum() ** 2
    voiced = flatness < _FLAT * sizes.square().sum()
    distance, limit = _SHARED_BY_VOICES if voiced else _SHARED_BY_ANY
    # Sustained sound, as in a song, keeps its phase from one whole frame to the next.
    sustained = _kept(phases, heard, 1, 2) > _COHERENT
    return sustained or _shared_starts(phases[:, 3:], starts, distance) > limit


def _shared_starts(phases: Tensor, starts: Tensor, distance: int) -> float:
    """How far sounds begin in two outputs at once, with one relative phase in nearby bins.

    The echoes that a good separation leaves come late. What leaks directly from its sources has
    the same phase every time, and is taken out. A further source comes early, in its own phase.
    """
    usual = (starts * phases).sum(1, keepdim=True) / (starts.sum(1, keepdim=True) + 1e-9)
    return _kept(phases - usual, starts, 2, distance)


def _kept(phases: Tensor, weights: Tensor, axis: int, lag: int) -> float:
    """The weighted mean product of phases that lie so far apart along an axis."""
    length, weighted = phases.shape[axis] - lag, torch.view_as_real(phases * weights)
    products, total = (
        (part.narrow(axis, lag, length) * part.narrow(axis, 0, length)).sum()
        for part in (weighted, weights)
    )
    return float(safe.divide(products, total))


@torch.no_grad()
def split_source(
    spectra: Tensor, frame: int, rate: float | None, dependent: bool
) -> tuple[int, int] | None:
    """Two outputs that hold one source, the stronger first, from `(sources, bins, frames)`.

    Given an output to spare, IVA fills it with a part of a loud source, or with its echoes. Less
    likeness shows that if the outputs are known to be `dependent`.
    """
    spectra = spectra[:, _band(frame, rate), ::2].mT
    if len(spectra) < 2 or not spectra.shape[2]:
        return None
    power = safe.squared(spectra * (1 / safe.rms(spectra[..., ::8], (0, 1, 2))))
    decibels = 10 * power.sum((1, 2)).log10()
    apart = (decibels[:, None] - decibels).abs().clamp(max=_MOST_DB)
    limit = _ALIKE - _LESS_PER_DB * apart - _LESS_IF_DEPENDENT * dependent * (apart > 2)
    excess = (_likeness(power) - limit).nan_to_num(-1).triu(1)
    if excess.max() <= 0:
        return None
    first, second = divmod(int(excess.argmax()), len(spectra))
    return (first, second) if decibels[first] >= decibels[second] else (second, first)


@torch.no_grad()
def rise_together(spectra: Tensor, frame: int, rate: float | None) -> bool:
    """Whether two outputs of FCA, `(sources, bins, frames)`, hold the same sound.

    They divide every point between them, so their phases agree even where all went well.
    """
    spectra = spectra[:, _band(frame, rate)].mT
    if not spectra.shape[2]:
        return False
    power = safe.squared(spectra / safe.rms(spectra, (0, 1, 2)))
    return bool(_likeness(power).triu(1).max() > _TOGETHER)


@torch.no_grad()
def missed_share(whole: Tensor, explained: Tensor, rate: float | None) -> float:
    """The share of a channel's power that belongs to a source without an output, or 0."""
    pair = torch.stack([whole - explained, explained]) / safe.rms(whole)
    power = frame_powers(pair, usual_frame(rate))
    share = float(power[0].sum() / power.sum())
    if not share > _LEFT_OVER or is_flat(power[0]):
        return 0.0
    likeness = _likeness(safe.squared(_spectra(pair, 4 * usual_frame(rate), rate)))
    return share * bool(likeness[0, 1] < _ECHO)


def _likeness(power: Tensor) -> Tensor:
    """The correlations of the magnitudes' courses in time, between all the outputs."""
    usual, loudness = _usual(power)
    sizes = (power * (loudness / usual)).sqrt()
    swings = torch.nn.functional.normalize((sizes - sizes.mean(1, keepdim=True)).flatten(1), dim=1)
    return swings @ swings.T


def _usual(power: Tensor) -> tuple[Tensor, Tensor]:
    """Each output's mean power in each bin, and a weight near 1 for the bins that hold sound."""
    usual = power.mean(1, keepdim=True)
    total = usual.sum(0)
    floor = 1e-4 * usual.mean(2, keepdim=True) + torch.finfo(power.dtype).tiny ** 0.5
    return usual + floor, total / (total + 0.1 * total.mean())


def _band(frame: int, rate: float | None) -> slice:
    bins_per_hz = frame / (rate or _USUAL_RATE)
    return slice(math.ceil(_LOWEST_HZ * bins_per_hz), math.ceil(_HIGHEST_HZ * bins_per_hz))


def _spectra(x: Tensor, frame: int, rate: float | None) -> Tensor:
    """`(channels, frames, bins)`, of frames that overlap by half."""
    window = torch.hann_window(frame, dtype=x.dtype, device=x.device) / safe.rms(x[:, ::7], (0, 1))
    return torch.fft.rfft(x.unfold(1, frame, frame // 2) * window)[..., _band(frame, rate)]
