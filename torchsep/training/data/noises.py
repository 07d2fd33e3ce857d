"""Synthetic noise: a few sounds, each with a spectrum and a course in time."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.signals.transforms import STFT
from torchsep.training.data.random import Random

_FRAME_SECONDS = 0.032
_STEADY, _STRUCK = 3, 8
_HARMONICS = 12


def noises(random: Random, count: int, length: int, rate: int) -> Tensor:
    """`(count, length)` at unit power: hiss and rumble, things that are struck, and tones."""
    transform = STFT(round(_FRAME_SECONDS * rate))
    white = transform.analyse(random.normal(count, length))
    bins, frames = white.shape[1:]
    steady = _spectra(random, count, _STEADY, bins, ringing=0.3).mT @ _swells(random, count, frames)
    struck = _spectra(random, count, _STRUCK, bins, ringing=0.7).mT @ _blows(random, count, frames)
    power = _sometimes(random, steady, 1.0) + _sometimes(random, struck, 0.65)
    sound = at_unit_power(transform.synthesise(white * power.sqrt(), (length,)))
    tones = _tones(random, count, length, rate)
    gains = 10 ** (random.uniform(count, 1, ends=(-20, 10)) / 20) * (
        random.uniform(count, 1) < 0.25
    )
    return at_unit_power(sound + gains * tones)


def at_unit_power(sound: Tensor) -> Tensor:
    return sound * (sound.square().mean(-1, keepdim=True) + 1e-12).rsqrt()


def curves(random: Random, *shape: int, knots: int) -> Tensor:
    """Lines through so many standard normal values, along the last dimension."""
    values = random.normal(math.prod(shape[:-1]), 1, knots)
    return functional.interpolate(values, shape[-1], mode="linear", align_corners=True).view(shape)


def _sometimes(random: Random, power: Tensor, chance: float) -> Tensor:
    """The power spectrograms at levels of their own, and each only by this chance."""
    shape = (len(power), 1, 1)
    level = 10 ** (random.uniform(*shape, ends=(-20, 0)) / 10) * (random.uniform(*shape) < chance)
    return level * power / (power.mean((1, 2), keepdim=True) + 1e-12)


def _spectra(random: Random, count: int, sounds: int, bins: int, ringing: float) -> Tensor:
    """Power spectra `(count, sounds, bins)`: a tilt, broad humps, and in some, sharp resonances."""
    shape = (count, sounds)
    places = torch.arange(bins, device=random.device)
    octaves = (places + random.log_uniform(*shape, 1, ends=(1, 40))).log2()
    decibels = random.uniform(*shape, 1, ends=(-9, 3)) * octaves
    for knots in (6, 40):
        humps = curves(random, *shape, bins, knots=knots)
        decibels = decibels + random.uniform(*shape, 1, ends=(0, 7)) * humps
    peaks = random.uniform(*shape, bins) < random.uniform(*shape, 1, ends=(0.005, 0.06))
    peaks = peaks & (random.uniform(*shape, 1) < ringing)
    power = 10 ** ((decibels + peaks * random.uniform(*shape, bins, ends=(5, 35))) / 10)
    return power / power.mean(2, keepdim=True)


def _swells(random: Random, count: int, frames: int) -> Tensor:
    """Powers `(count, sounds, frames)` that hold still, drift or flutter."""
    shape = (count, _STEADY)
    decibels = random.uniform(*shape, 1, ends=(-15, 0))
    for every in (120, 25, 4):
        depth = random.uniform(*shape, 1, ends=(-6, 7)).relu()
        decibels = decibels + depth * curves(random, *shape, frames, knots=2 + frames // every)
    return 10 ** (decibels / 10)


def _blows(random: Random, count: int, frames: int) -> Tensor:
    """Powers `(count, sounds, frames)` that jump up and die away, from clicks to chimes."""
    shape = (count, _STRUCK)
    hits = random.uniform(*shape, frames) < random.log_uniform(count, 1, 1, ends=(5e-4, 2e-2))
    hits = hits * 10 ** (random.uniform(*shape, frames, ends=(-25, 0)) / 10)
    lags = torch.arange(128, device=random.device).flip(0)
    decays = (-lags / random.log_uniform(math.prod(shape), 1, 1, ends=(0.3, 20))).exp()
    padded = functional.pad(hits.view(1, -1, frames), (len(lags) - 1, 0))
    return functional.conv1d(padded, decays.clamp(min=1e-9), groups=len(decays)).view(hits.shape)


def _tones(random: Random, count: int, length: int, rate: int) -> Tensor:
    """Hums, beeps and notes, whose pitch holds still as that of a voice does not."""
    notes, table = random.size((1, 8)), 1024
    harmonics = torch.arange(1, _HARMONICS + 1, device=random.device)
    lowest = random.log_uniform(count, 1, ends=(50, 1500))
    amplitudes = random.normal(count, _HARMONICS) * (2 * harmonics * lowest < rate / 2)
    amplitudes = amplitudes / harmonics ** random.uniform(count, 1, ends=(0, 2))
    period = torch.fft.irfft(functional.pad(amplitudes, (1, 0)), table)
    times = torch.arange(length, device=random.device)
    note, since = times * notes // length, times * notes % length / length
    melody = random.uniform(count, notes) * (random.uniform(count, 1) < 0.5)
    cycles = (lowest * 2**melody / rate)[:, note] * times
    fading = (-random.uniform(count, 1, ends=(-5, 5)).relu() * since).exp()
    return at_unit_power(period.gather(1, (cycles * table).long() % table) * fading)
