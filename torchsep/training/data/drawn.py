"""What the data modules share: batches that are drawn on the training device, repeatably."""

import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DistributedSampler

from torchsep.core import checks
from torchsep.core.precision import full_precision
from torchsep.training.batches import Batch, SpeechBatch
from torchsep.training.data.random import Random

SPLITS = ("train", "val", "test")


def divide_between_splits(count: int, held_out: float, least: int = 1) -> dict[str, np.ndarray]:
    """A fixed shuffle of `count` members, of which each split gets `least` or more."""
    spare = max(least, int(checks.number("held_out", held_out, above=0, below=0.5) * count))
    order = np.random.default_rng(0).permutation(count)
    if count - 2 * spare < least:
        warnings.warn(
            f"{count} examples are too few to hold any out, so validation sees the training data",
            stacklevel=2,
        )
        return dict.fromkeys(SPLITS, order)
    return dict(zip(SPLITS, np.split(order, [count - 2 * spare, count - spare]), strict=True))


class DrawnData(LightningDataModule):
    """A batch depends on its split and its number alone, and a training batch on the seed too.

    So the validation and test sets are the same in every run and on every device. A resumed run
    sees what an uninterrupted one would, and the processes of a distributed run take turns at one
    sequence of batches.
    """

    def __init__(
        self, batch_size: int, steps_per_epoch: int, evaluation_batches: int, seed: int | None
    ) -> None:
        super().__init__()
        self.batch_size = checks.integer("batch_size", batch_size, least=1)
        self.steps_per_epoch = checks.integer("steps_per_epoch", steps_per_epoch, least=1)
        self.evaluation_batches = checks.integer("evaluation_batches", evaluation_batches, least=1)
        self.seed = None if seed is None else checks.integer("seed", seed, least=0)

    def draw(
        self, split: str, number: int, device: torch.device | str = "cpu"
    ) -> Batch | SpeechBatch:
        """The batch with that number of the "train", "val" or "test" split."""
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if self.seed is None else self.seed
        stream = SPLITS.index(checks.choice("split", split, SPLITS))
        training = split == "train"
        random = Random(
            [stream, number, seed * training], torch.device(device), portable=not training
        )
        with full_precision(random.device):
            return self._draw(random, split)

    def _draw(self, random: Random, split: str) -> Batch | SpeechBatch:
        raise NotImplementedError

    def train_dataloader(self) -> "_Loader":
        return _Loader(self, "train")

    def val_dataloader(self) -> "_Loader":
        return _Loader(self, "val")

    def test_dataloader(self) -> "_Loader":
        return _Loader(self, "test")


class _Loader:
    def __init__(self, data: DrawnData, split: str) -> None:
        self.data, self.split, self.trainer = data, split, data.trainer

    def __len__(self) -> int:
        if self.split == "train":
            return self.data.steps_per_epoch
        return -(-self.data.evaluation_batches // (self.trainer.world_size if self.trainer else 1))

    def __iter__(self) -> Iterator[Batch | SpeechBatch]:
        trainer = self.trainer
        for number in range(len(self)):
            if trainer is None:
                yield self.data.draw(self.split, number)
                continue
            if self.split == "train":
                group = trainer.accumulate_grad_batches
                number = trainer.global_step * group + number % group
            number = number * trainer.world_size + trainer.global_rank
            yield self.data.draw(self.split, number, trainer.strategy.root_device)


def real_items(loader: Any, index: int, size: int) -> int:
    """How many items of an evaluation batch count.

    Every process of a distributed run takes equally many, so the last may be mere padding.
    """
    if isinstance(loader, _Loader) and loader.trainer is not None:
        number = index * loader.trainer.world_size + loader.trainer.global_rank
        return size if number < loader.data.evaluation_batches else 0
    sampler = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or loader.batch_size is None:
        return size
    own = len(range(sampler.rank, len(loader.dataset), sampler.num_replicas))
    return min(size, own - index * loader.batch_size)
