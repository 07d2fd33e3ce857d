"""Crops of images, measured on the fly through random operators."""

import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.training.batches import ImageBatch
from torchsep.training.data import leaves, measurements
from torchsep.training.data.drawn import DrawnData
from torchsep.training.data.photographs import Photographs
from torchsep.training.data.random import Levels, Random, levels

# The share of the crops that get a black surround, as most scans have.
_FRAMED, _FRAMED_SCANS = 0.15, 0.7


class ImageData(DrawnData):
    """Grey crops of the images in a folder, with a new operator for each batch, for `PlugAndPlay`.

    A level may be a range `[low, high]`, which is drawn from for each batch. To train through an
    operator of your own, give the trainer a loader of tuples `(y, op, noise_std, image)`.

    Args:
        folder: Holds PNG, JPEG, BMP or TIFF files, also in subfolders. They are read into memory.
            None takes eleven freely licensed photographs from scikit-image.
        operators: The kinds that are drawn from, with equal chances; name one twice to favour it.
            They are "blocks", "fourier", "blur" and "mask". By default all.
        size: The side of a crop, in pixels.
        ratio: The measurements per pixel, for all but blur. A mask keeps twice as many.
        noise_std: The noise in a measurement, where white is 1.
        noiseless: The share of the batches, other than blurred ones, that get no noise.
        synthetic: The share of the crops that synthetic shapes and stripes are drawn over. With 0,
            the crops are left as they are.
        held_out: The share of the images that validates, and the share that tests.
        batch_size: The crops in a batch, on each device.
        steps_per_epoch: The training batches between validations and checkpoints.
        evaluation_batches: The batches in the validation set, and in the test set.
        seed: Chooses the training batches; by default Lightning's global seed.
    """

    _further_kinds: tuple[str, ...] = ()

    def __init__(
        self,
        folder: str | None = None,
        operators: list[str] | None = None,
        *,
        size: int = 64,
        ratio: Levels = (0.07, 0.5),
        noise_std: Levels = (0.003, 0.08),
        noiseless: float = 0.5,
        synthetic: float = 0.0,
        held_out: float = 0.05,
        batch_size: int = 4,
        steps_per_epoch: int = 100,
        evaluation_batches: int = 16,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, evaluation_batches, seed)
        kinds = [*measurements.KINDS, *self._further_kinds]
        self.operators = [checks.choice("operators", name, kinds) for name in operators or kinds]
        self.size = checks.integer("size", size, least=16)
        self.ratio = levels("ratio", ratio, above=0, most=1)
        self.noise_std = levels("noise_std", noise_std, above=0)
        self.noiseless = checks.number("noiseless", noiseless, least=0, most=1)
        self.synthetic = checks.number("synthetic", synthetic, least=0, most=1)
        self._photographs = Photographs(folder, self.size, held_out)

    def _draw(self, random: Random, split: str) -> ImageBatch:
        images = self._photographs.draw(random, split, self.batch_size)
        kind = self.operators[random.size((0, len(self.operators) - 1))]
        if self.synthetic:
            chances = random.uniform(2, self.batch_size, 1, 1)
            covered = leaves.with_leaves(random, images, images.roll(1, 0))
            framed = _FRAMED_SCANS if kind in ("fourier", "coils") else _FRAMED
            images = torch.where(chances[0] < self.synthetic, covered, images)
            images = torch.where(chances[1] < framed, leaves.framed(random, images), images)
        return self._measured(random, kind, images)

    def _measured(self, random: Random, kind: str, images: Tensor) -> ImageBatch:
        operator = measurements.KINDS[kind](random, self.size, random.level(self.ratio))
        noise_std = random.level(self.noise_std) if kind == "blur" else self._noise_level(random)
        return measurements.with_noise(random, images, operator, noise_std)

    def _noise_level(self, random: Random) -> float:
        exact = random.size((0, 999)) < 1000 * self.noiseless
        return 0.0 if exact else random.level(self.noise_std)
