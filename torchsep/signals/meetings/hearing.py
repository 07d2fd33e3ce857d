"""Telling speech from noise in sound, by the mask network."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import safe
from torchsep.io.shipped import pretrained
from torchsep.priors.speech_mask import SpeechMask
from torchsep.signals.choosing import exact_frame
from torchsep.signals.transforms import STFT

MASK_NETWORK = "speech-mask"
LEAST_RATE, LEAST_SECONDS = 8000, 1.0
# With frames of 64 ms, these bins reach from 60 Hz to 4 kHz at every rate.
VOICE = slice(4, 256)
FRAMES_PER_SECOND = 4 / SpeechMask.frame_seconds
# A deeper mask would remove little more, and make the rest of the noise warble.
_LEAST_GAIN = 0.1
# So many bins lie below any voice. The network lets an offset or a rumble through there.
_RUMBLE = 3


class Hearing(NamedTuple):
    """The mask network, for sound `(channels, time)` at one sample rate."""

    network: nn.Module
    rate: float

    def transform(self, multiple: float = 1) -> STFT:
        """With frames so many times as long as the network's 64 ms, in steps of a half."""
        return STFT(round(2 * multiple) * exact_frame(SpeechMask.frame_seconds / 2, self.rate))

    def mask(self, spectra: Tensor) -> Tensor:
        return self.network(safe.squared(spectra))

    def speech(self, x: Tensor) -> Tensor:
        """Each channel, masked by itself."""
        spectra = self.transform().analyse(x)
        masked = spectra * self.mask(spectra).clamp(min=_LEAST_GAIN)
        masked[:, :_RUMBLE] = 0
        return self.transform().synthesise(masked, x.shape[1:])

    def noise(self, x: Tensor) -> Tensor:
        """What is surely no speech. The channels share a mask, which keeps its directions."""
        spectra = self.transform().analyse(x)
        masked = spectra * (1 - self.mask(spectra[:1])).square()
        return self.transform().synthesise(masked, x.shape[1:])


def hearing_for(device: torch.device, rate: float) -> Hearing:
    return Hearing(pretrained(MASK_NETWORK).requires_grad_(False).to(device), rate)


def evened(power: Tensor) -> Tensor:
    """Powers `(channels, bins, frames)` half way to a flat spectrum, so that all bins count."""
    spectrum = power.mean((0, 2), keepdim=True)
    return safe.divide(power, (spectrum + 0.01 * spectrum.mean()).sqrt())
