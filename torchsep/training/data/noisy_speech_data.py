"""Clips of speech, played on the fly in simulated rooms with synthetic noise."""

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchsep.core import checks
from torchsep.priors.speech_mask import SpeechMask
from torchsep.signals.choosing import exact_frame
from torchsep.training.batches import SpeechBatch
from torchsep.training.data.clips import Clips
from torchsep.training.data.drawn import DrawnData
from torchsep.training.data.noises import at_unit_power, curves, noises
from torchsep.training.data.random import Levels, Random, levels

_EARLY_SECONDS = 0.05
# The share of the recordings with each of these.
_CHANCES = {
    "second talker": 0.35,
    "pause": 0.3,
    "room": 0.6,
    "babble": 0.12,
    "no noise": 0.1,
    "no speech": 0.06,
    "narrow band": 0.15,
}
_BABBLERS = 10


class NoisySpeechData(DrawnData):
    """The clips of a folder as one microphone hears them in a noisy room, for `MaskModule`.

    A recording holds one or two talkers at a varied pitch and pace, or none. The noise is hiss,
    clatter, tones and babble. The target is the talkers' direct sound and the 50 ms after it.

    Args:
        folder: Holds sound files of any rate, also in subfolders. They are read into memory.
        rate: The sample rate to which the clips are brought.
        seconds: The length of a recording.
        rt60: The seconds in which the reverberation falls by 60 dB, or a range `[low, high]`.
        snr: The signal-to-noise ratio in dB, or a range.
        held_out: As for `PannedData`.
        batch_size: The recordings in a batch, on each device.
        steps_per_epoch: The training batches between validations and checkpoints.
        evaluation_batches: The batches in the validation set, and in the test set.
        seed: Chooses the training batches; by default Lightning's global seed.
    """

    def __init__(
        self,
        folder: str,
        *,
        rate: int = 16_000,
        seconds: float = 3.0,
        rt60: Levels = (0.1, 0.8),
        snr: Levels = (-3.0, 25.0),
        held_out: float = 0.05,
        batch_size: int = 12,
        steps_per_epoch: int = 250,
        evaluation_batches: int = 8,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, evaluation_batches, seed)
        self.rate = checks.integer("rate", rate, least=8000)
        self.seconds = checks.number("seconds", seconds, least=0.5)
        self.rt60 = levels("rt60", rt60, above=0, most=self.seconds)
        self.snr = levels("snr", snr)
        self._clips = Clips(folder, self.rate, held_out, together=1)

    def _draw(self, random: Random, split: str) -> SpeechBatch:
        count, length = self.batch_size, next_fast_len(round(self.seconds * self.rate), real=True)
        has = {name: random.uniform(count, 1) < chance for name, chance in _CHANCES.items()}
        dry = self._voices(random, split, length)
        babble = sum(dry.roll((k + 1, random.size((0, length))), (0, 1)) for k in range(_BABBLERS))
        dry = dry + has["second talker"] * random.uniform(count, 1, ends=(0.3, 1)) * dry.roll(1, 0)
        talking = (4 * curves(random, count, length, knots=5) + 1).clamp(0, 0.2) * 5
        dry = at_unit_power(dry) * torch.where(has["pause"], talking, 1) * ~has["no speech"]

        noise = noises(random, count, length, self.rate)
        noise = at_unit_power(noise + 2 * has["babble"] * at_unit_power(torch.as_tensor(babble)))
        snr = random.uniform(count, 1, ends=self.snr) + 40 * (has["no noise"] & ~has["no speech"])
        noise = torch.fft.rfft(noise * 10 ** (snr / -20))

        # The convolutions are circular, as if the clip had been played before.
        bins = length // 2 + 1
        colour = 10 ** (4 * curves(random, count, bins, knots=8) / 20)
        speech = torch.fft.rfft(dry) * colour
        whole, early = torch.fft.rfft(self._responses(random, has["room"]), length) * speech
        highest = (
            random.uniform(count, 1, ends=(0.4, 0.9)).clamp(min=0.5) * bins
        )  # a half is a telephone's
        passed = ~has["narrow band"] | (torch.arange(bins, device=random.device) < highest)
        noisy, target = torch.fft.irfft(torch.stack([whole + noise, early]) * passed, length)
        return SpeechBatch(noisy, target, exact_frame(SpeechMask.frame_seconds, self.rate))

    def _voices(self, random: Random, split: str, length: int) -> Tensor:
        """Clips that are played faster or slower, which makes other voices of them."""
        played = next_fast_len(round(length * random.level((0.85, 1.2))), real=True)
        clips = self._clips.draw(random, split, (self.batch_size, 1, played), 0)[:, 0]
        return torch.fft.irfft(torch.fft.rfft(clips), length)

    def _responses(self, random: Random, in_room: Tensor) -> Tensor:
        """Each room's impulse response and its early part: a pulse, and noise that dies away."""
        count, length = len(in_room), round(self.rt60[1] * self.rate)
        times = torch.arange(length, device=random.device) / self.rate
        rt60 = random.log_uniform(count, 1, ends=self.rt60)
        tail = random.normal(count, length) * 10 ** (-3 * (times / rt60).clamp(max=3))
        strength = 10 ** (random.uniform(count, 1, ends=(-12, 5)) / 20) * in_room
        whole = (times == 0) + strength * torch.nn.functional.normalize(tail)
        whole = torch.nn.functional.normalize(whole)
        return torch.stack([whole, whole * (times < _EARLY_SECONDS)])
