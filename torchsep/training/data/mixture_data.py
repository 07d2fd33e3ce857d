"""Synthetic blind separation problems."""

import math
from typing import Literal, get_args

from torch import Tensor

from torchsep.core import checks
from torchsep.training.batches import MixtureBatch
from torchsep.training.data.drawn import DrawnData
from torchsep.training.data.random import Levels, Random, Sizes, levels, sizes

Distribution = Literal["spiky", "nonnegative-spiky", "uniform", "exponential"]


class MixtureData(DrawnData):
    """Independent spiky or non-negative sources under square mixing matrices, for the ICA solvers.

    Any size or level may be a range `[low, high]`. Sizes are drawn for each batch, and the rest
    for each recording.

    Args:
        sources: The number of sources, and of channels.
        samples: The length of a recording.
        distribution: "spiky" is Gaussian with probability `activity` and otherwise zero. The
            non-negative ones are its absolute value, "uniform" and "exponential".
        activity: For the spiky distributions.
        condition: The condition number of the mixing matrix.
        snr: The signal-to-noise ratio in dB; None adds no noise.
        batch_size: The recordings in a batch, on each device.
        steps_per_epoch: The training batches between validations and checkpoints.
        evaluation_batches: The batches in the validation set, and in the test set.
        seed: Chooses the training batches; by default Lightning's global seed.
    """

    def __init__(
        self,
        sources: Sizes = 8,
        samples: Sizes = 1000,
        distribution: Distribution = "spiky",
        *,
        activity: Levels = 0.3,
        condition: Levels = (2.0, 30.0),
        snr: Levels | None = None,
        batch_size: int = 16,
        steps_per_epoch: int = 100,
        evaluation_batches: int = 8,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, evaluation_batches, seed)
        self.sources = sizes("sources", sources, least=2)
        self.samples = sizes("samples", samples, least=self.sources[1] + 1)
        self.distribution = checks.choice("distribution", distribution, get_args(Distribution))
        self.activity = levels("activity", activity, above=0, most=1)
        self.condition = levels("condition", condition, least=1)
        self.snr = None if snr is None else levels("snr", snr)

    def _draw(self, random: Random, split: str) -> MixtureBatch:
        count = random.size(self.sources)
        sources = self._draw_sources(random, self.batch_size, count, random.size(self.samples))
        condition = random.log_uniform(self.batch_size, 1, 1, ends=self.condition)
        mixing = random.conditioned(self.batch_size, count, count, condition=condition)
        clean = mixing @ sources
        return MixtureBatch(clean + random.noise(clean, self.snr), mixing, sources)

    def _draw_sources(self, random: Random, *shape: int) -> Tensor:
        if self.distribution == "uniform":
            return random.uniform(*shape) * math.sqrt(12)
        if self.distribution == "exponential":
            return -(1 - random.uniform(*shape)).log()
        activity = random.uniform(shape[0], 1, 1, ends=self.activity)
        spikes = random.spikes(*shape, activity=activity) / activity.sqrt()
        if self.distribution == "spiky":
            return spikes
        return spikes.abs() / (1 - 2 / math.pi * activity).sqrt()
