"""Clips of real sound, mixed on the fly into fewer channels."""

import math

import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.signals.choosing import exact_frame
from torchsep.training.batches import SoundBatch
from torchsep.training.data.clips import Clips
from torchsep.training.data.drawn import DrawnData
from torchsep.training.data.random import Levels, Random, Sizes, levels, sizes


class PannedData(DrawnData):
    """Instantaneous mixtures of the clips in a folder, for a sparse solver with a prior.

    The solver gets each mixture's whole spectrogram as one item. Any size or level may be a range
    `[low, high]`. Sizes and the frame are drawn for each batch, and the rest for each mixture.

    Args:
        folder: Holds sound files of any rate, also in subfolders. They are read into memory.
        sources: The number of different clips in a mixture.
        channels: With two, the clips are panned between 0 and 90 degrees. With more, they come
            from random directions.
        rate: The sample rate to which the clips are brought.
        seconds: The length of a mixture.
        frame_seconds: The length of the STFT's window.
        apart: The least angle between two panned clips, in degrees; less if they would not fit.
        level_spread: Each clip's level is changed by up to this many dB, up or down.
        snr: The signal-to-noise ratio in dB; None adds no noise.
        held_out: The share of the clips that validates, and the share that tests. A folder with
            too few clips for that uses all of them in every split, and warns.
        batch_size: The mixtures in a batch, on each device.
        steps_per_epoch: The training batches between validations and checkpoints.
        evaluation_batches: The batches in the validation set, and in the test set.
        seed: Chooses the training batches; by default Lightning's global seed.
    """

    def __init__(
        self,
        folder: str,
        sources: Sizes = 3,
        channels: Sizes = 2,
        *,
        rate: int = 16_000,
        seconds: float = 1.0,
        frame_seconds: Levels = 0.064,
        apart: float = 20.0,
        level_spread: float = 0.0,
        snr: Levels | None = None,
        held_out: float = 0.05,
        batch_size: int = 2,
        steps_per_epoch: int = 100,
        evaluation_batches: int = 8,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, evaluation_batches, seed)
        self.sources, self.channels = sizes("sources", sources, 2), sizes("channels", channels, 2)
        self.rate = checks.integer("rate", rate, least=1)
        self.frame_seconds = levels("frame_seconds", frame_seconds, above=0)
        self.seconds = checks.number("seconds", seconds, least=self.frame_seconds[1])
        self.apart = checks.number("apart", apart, least=0, most=90)
        self.level_spread = checks.number("level_spread", level_spread, least=0)
        self.snr = None if snr is None else levels("snr", snr)
        self._clips = Clips(folder, self.rate, held_out, together=self.sources[1])

    def _draw(self, random: Random, split: str) -> SoundBatch:
        count, length = random.size(self.sources), round(self.seconds * self.rate)
        # With as many channels as sources there would be nothing to learn.
        channels = max(min(random.size(self.channels), count - 1), self.channels[0])
        shape = (self.batch_size, count, length)
        sources = self._clips.draw(random, split, shape, self.level_spread)
        mixing = self._mixing(random, channels, count)
        clean, frame = mixing @ sources, exact_frame(random.level(self.frame_seconds), self.rate)
        return SoundBatch(clean + random.noise(clean, self.snr), mixing, sources, frame)

    def _mixing(self, random: Random, channels: int, count: int) -> Tensor:
        if channels > 2:
            mixing = random.normal(self.batch_size, channels, count)
            return mixing / mixing.norm(dim=1, keepdim=True)
        gap = min(self.apart, 90 / count)
        slack = random.uniform(self.batch_size, count, ends=(0, 90 - gap * (count - 1)))
        degrees = slack.sort().values + gap * torch.arange(count, device=random.device)
        angles = degrees * (math.pi / 180)
        return torch.stack([angles.cos(), angles.sin()], 1)
