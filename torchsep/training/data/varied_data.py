"""Sparse recovery problems of every kind at once."""

import torch
from torch import Tensor

from torchsep.core import checks, safe
from torchsep.training.batches import SparseBatch
from torchsep.training.data.drawn import DrawnData
from torchsep.training.data.random import Levels, Random, Sizes, levels, sizes

AMPLITUDES = ("gaussian", "heavy", "binary")


class VariedSparseData(DrawnData):
    """A wide distribution, for a network that is safe on problems that you cannot foresee.

    Any size or level may be a range `[low, high]`. The SNR and the ratio are drawn uniformly, and
    the rest uniformly in the logarithm. Each batch has its own matrix, and each item its own
    activity, kind of amplitudes and noise.

    Args:
        sources: The columns of the matrix.
        ratio: Its rows, as a share of its columns.
        activity: The probability that a source is active.
        amplitudes: The kinds that are drawn from, with equal chances: "gaussian", "heavy" for
            Student's t with 3 degrees of freedom, and "binary" for 1 or -1. By default all.
        snr: The signal-to-noise ratio in dB.
        noiseless: The share of the items that get no noise.
        condition: The condition number of the matrices that are not plain.
        column_spread: The ratio of their longest column to their shortest, at most.
        plain: The share of the matrices that are Gaussian with unit columns. The others get a
            condition number, uneven columns or both.
        batch_size: The problems in a batch, on each device.
        steps_per_epoch: The training batches between validations and checkpoints.
        evaluation_batches: The batches in the validation set, and in the test set.
        seed: Chooses the training batches; by default Lightning's global seed.
    """

    def __init__(
        self,
        sources: Sizes = (30, 600),
        ratio: Levels = (0.3, 0.7),
        activity: Levels = (0.02, 0.35),
        amplitudes: list[str] | None = None,
        *,
        snr: Levels = (3, 60),
        noiseless: float = 0.15,
        condition: Levels = (1, 150),
        column_spread: Levels = (1.5, 100),
        plain: float = 0.55,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        evaluation_batches: int = 32,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, evaluation_batches, seed)
        self.sources, self.ratio = sizes("sources", sources), levels("ratio", ratio, above=0)
        self.activity = levels("activity", activity, above=0, most=1)
        self.amplitudes = [
            checks.choice("amplitudes", kind, AMPLITUDES) for kind in amplitudes or AMPLITUDES
        ]
        self.snr = levels("snr", snr)
        self.noiseless = checks.number("noiseless", noiseless, least=0, most=1)
        self.condition = levels("condition", condition, least=1)
        self.column_spread = levels("column_spread", column_spread, least=1)
        self.plain = checks.number("plain", plain, least=0, most=1)

    def _draw(self, random: Random, split: str) -> SparseBatch:
        A = self._draw_matrix(random)
        shape, each = (self.batch_size, A.shape[1]), (self.batch_size, 1)
        normal = random.normal(*shape)
        kinds = {
            "gaussian": normal,
            "heavy": normal / random.normal(3, *shape).square().mean(0).sqrt(),
            "binary": normal.sign(),
        }
        chosen = (random.uniform(1, *each) * len(self.amplitudes)).long()
        values = torch.stack([kinds[kind] for kind in self.amplitudes]).take_along_dim(chosen, 0)[0]
        order = random.uniform(*shape)
        # Every item has an active source, so that its relative error means something.
        level = random.log_uniform(*each, ends=self.activity).maximum(order.amin(1, keepdim=True))
        sources = values * (order <= level)
        clean, noisy = sources @ A.T, random.uniform(*each) >= self.noiseless
        return SparseBatch(clean + noisy * random.noise(clean, self.snr), A, sources)

    def _draw_kind(self, random: Random) -> int:
        """Its first bit asks for a condition number, and its second for uneven columns."""
        return 0 if random.between((0, 1)) < self.plain else random.size((1, 3))

    def _draw_matrix(self, random: Random) -> Tensor:
        columns = round(random.level(self.sources))
        rows = max(round(random.between(self.ratio) * columns), 1)
        kind = self._draw_kind(random)
        if kind & 1:
            condition = random.log_uniform(ends=self.condition)
            A = random.conditioned(rows, columns, condition=condition)
        else:
            A = random.normal(rows, columns)
        A = A / (safe.rms(A, 0) * rows**0.5)
        spread = random.level(self.column_spread) ** 0.5 if kind & 2 else 1
        return A * random.log_uniform(columns, ends=(1 / spread, spread))
