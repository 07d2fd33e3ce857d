"""Clips of real sound, played on the fly in simulated rooms."""

import torch
from scipy.fft import next_fast_len

from torchsep.core import checks
from torchsep.signals.choosing import exact_frame
from torchsep.training.batches import RoomBatch
from torchsep.training.data import rooms
from torchsep.training.data.clips import Clips
from torchsep.training.data.drawn import DrawnData
from torchsep.training.data.random import Levels, Random, Sizes, levels, sizes

_FADE_SECONDS = 0.05


class RoomData(DrawnData):
    """The clips of a folder in simulated rooms, for `IVA` and `FCA`.

    A room is a direct path from each talker, and reflections from random directions. The targets
    are the talkers as the first microphone hears them. Any size or level may be a range
    `[low, high]`. Sizes and the frame are drawn for each batch, and the rest for each room.

    Args:
        folder: Holds sound files of any rate, also in subfolders. They are read into memory.
        sources: The number of different clips in a room.
        microphones: Their number; by default that of the sources.
        rate: The sample rate to which the clips are brought.
        seconds: The length of a recording.
        frame_seconds: The length of the STFT's window.
        rt60: The seconds in which the reverberation falls by 60 dB.
        spacing: The width of the microphone array, in metres; at most 3.
        level_spread: Each clip's level is changed by up to this many dB, up or down.
        pauses: The probability that a clip falls silent for a stretch, of a third on average.
        snr: The signal-to-noise ratio in dB; None adds no noise.
        held_out: As for `PannedData`.
        batch_size: The recordings in a batch, on each device.
        steps_per_epoch: The training batches between validations and checkpoints.
        evaluation_batches: The batches in the validation set, and in the test set.
        seed: Chooses the training batches; by default Lightning's global seed.
    """

    def __init__(
        self,
        folder: str,
        sources: Sizes = 2,
        *,
        microphones: Sizes | None = None,
        rate: int = 16_000,
        seconds: float = 7.0,
        frame_seconds: Levels = 0.256,
        rt60: Levels = (0.1, 0.5),
        spacing: Levels = (0.04, 1.0),
        level_spread: float = 0.0,
        pauses: float = 0.0,
        snr: Levels | None = None,
        held_out: float = 0.05,
        batch_size: int = 1,
        steps_per_epoch: int = 100,
        evaluation_batches: int = 8,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, evaluation_batches, seed)
        self.sources, self.rate = sizes("sources", sources, 2), checks.integer("rate", rate, 1)
        self.microphones = None if microphones is None else sizes("microphones", microphones, 2)
        self.frame_seconds = levels("frame_seconds", frame_seconds, above=0)
        self.seconds = checks.number("seconds", seconds, least=2 * self.frame_seconds[1])
        self.rt60 = levels("rt60", rt60, above=0, most=self.seconds)
        self.spacing = levels("spacing", spacing, above=0, most=3)
        self.level_spread = checks.number("level_spread", level_spread, least=0)
        self.pauses = checks.number("pauses", pauses, least=0, most=1)
        self.snr = None if snr is None else levels("snr", snr)
        self._clips = Clips(folder, self.rate, held_out, together=self.sources[1])

    def _draw(self, random: Random, split: str) -> RoomBatch:
        count, length = random.size(self.sources), round(self.seconds * self.rate)
        dry = self._clips.draw(random, split, (self.batch_size, count, length), self.level_spread)
        if self.pauses:
            dry = dry * self._speaking(random, count, length)
        size = next_fast_len(length + round((self.rt60[1] + 0.02) * self.rate), real=True)
        microphones = count if self.microphones is None else random.size(self.microphones)
        shape = (self.batch_size, microphones, count)
        paths = rooms.responses(random, shape, self.rate, size, self.rt60, self.spacing)
        images = paths * torch.fft.rfft(dry, size)[:, None]
        clean, heard = (
            torch.fft.irfft(s, size)[..., :length] for s in (images.sum(2), images[:, 0])
        )
        frame = exact_frame(random.level(self.frame_seconds), self.rate)
        return RoomBatch(clean + random.noise(clean, self.snr), heard, frame)

    def _speaking(self, random: Random, count: int, length: int) -> torch.Tensor:
        """Gains `(batch, count, length)`, which fade to 0 in a pause."""
        shape = (self.batch_size, count, 1)
        times = torch.linspace(0, 1, length, device=random.device)
        outside = (times - random.uniform(*shape)).abs() - random.uniform(*shape, ends=(0, 0.4))
        gains = (outside * self.seconds / _FADE_SECONDS).clamp(0, 1)
        return torch.where(random.uniform(*shape) < self.pauses, gains, 1.0)
