"""Synthetic curve fitting problems."""

import torch

from torchsep.training import batches
from torchsep.training.data.drawn import DrawnData
from torchsep.training.data.random import Levels, Random, Sizes, levels, sizes


class PeakData(DrawnData):
    """Non-negative spectra of Gaussian peaks on a baseline, for the least-squares solvers.

    Peak `k` of `K` lies in the `k`-th of `K` equal stretches of [0, 1]. The parameters are the
    baseline, then each peak's height, centre and width. Any size or level may be a range.

    Args:
        peaks: The number of peaks.
        points: The samples of a spectrum.
        snr: The signal-to-noise ratio in dB; None adds no noise.
        start_error: The standard deviation of the start's error: of the logarithms of baseline,
            height and width, and of a centre in widths.
        batch_size: The spectra in a batch, on each device.
        steps_per_epoch: The training batches between validations and checkpoints.
        evaluation_batches: The batches in the validation set, and in the test set.
        seed: Chooses the training batches; by default Lightning's global seed.
    """

    def __init__(
        self,
        peaks: Sizes = 3,
        points: Sizes = 96,
        *,
        snr: Levels | None = 40.0,
        start_error: Levels = 0.5,
        batch_size: int = 128,
        steps_per_epoch: int = 100,
        evaluation_batches: int = 8,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, evaluation_batches, seed)
        self.peaks = sizes("peaks", peaks)
        self.points = sizes("points", points, least=3 * self.peaks[1] + 1)
        self.snr = None if snr is None else levels("snr", snr)
        self.start_error = levels("start_error", start_error, least=0)

    def _draw(self, random: Random, split: str) -> batches.PeakBatch:
        shape = size, count = self.batch_size, random.size(self.peaks)
        stretch = torch.arange(count, device=random.device)
        baseline = random.uniform(size, 1, ends=(0.02, 0.2))
        height = random.uniform(*shape, ends=(0.3, 1))
        centre = (stretch + random.uniform(*shape, ends=(0.25, 0.75))) / count
        width = random.uniform(*shape, ends=(0.08, 0.2)) / count
        truth = torch.cat([baseline, torch.stack([height, centre, width], 2).flatten(1)], 1)

        error = random.uniform(size, 1, ends=self.start_error) * random.normal(*truth.shape)
        start = truth * error.exp()
        start[:, 2::3] = centre + width * error[:, 2::3]
        clean = batches.peaks(truth, random.size(self.points))
        return batches.PeakBatch(start, clean + random.noise(clean, self.snr), clean)
