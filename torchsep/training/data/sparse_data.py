"""Synthetic sparse recovery problems."""

import warnings
from typing import Literal, get_args

import torch
from torch import Tensor

from torchsep.core import checks, safe
from torchsep.io.common import Choices
from torchsep.io.matrices import read_matrix
from torchsep.training.batches import SparseBatch
from torchsep.training.data.drawn import SPLITS, DrawnData
from torchsep.training.data.random import Levels, Random, Sizes, levels, sizes

MatrixKind = Literal["gaussian", "uniform", "positive", "spectra"]

_BUMPS_PER_SPECTRUM = 8


class SparseData(DrawnData):
    """Spiky or non-negative sources, seen through a matrix with noise, for the sparse solvers.

    Any size or level may be a range `[low, high]`. Sizes and the condition number are drawn for
    each batch, and the activity, the run length and the noise for each item.

    Args:
        observations: The rows of the matrix.
        sources: Its columns.
        activity: The probability that a source is active, and then standard normal.
        run_length: Active sources come in runs of this mean length, as a Markov chain. With 1, or
            any length that chance alone exceeds, they are independent. A range is drawn uniformly
            in the logarithm.
        nonnegative: Take the absolute values of the sources.
        noise_std: The standard deviation of the noise; 0.01 unless `snr` is given.
        snr: The noise as each item's signal-to-noise ratio in dB.
        matrix: "gaussian" with unit columns; "uniform" on [-1, 1]; "positive", uniform on [0, 1];
            or "spectra", smooth, non-negative and strongly correlated unit columns.
        condition: Give a "gaussian" matrix this condition number, by geometric singular values.
        fresh_matrix: Draw a matrix for each batch; otherwise one serves all splits.
        dictionary: A file with your own `(observations, sources)` matrix, used instead.
        variable: The dictionary's name, in a file that holds several arrays or sheets.
        decimal: The dictionary's decimal mark, if its table leaves that open.
        batch_size: The problems in a batch, on each device.
        steps_per_epoch: The training batches between validations and checkpoints.
        evaluation_batches: The batches in the validation set, and in the test set.
        seed: Chooses the training batches; by default Lightning's global seed.
    """

    def __init__(
        self,
        observations: Sizes = 400,
        sources: Sizes = 1000,
        activity: Levels = 0.1,
        *,
        run_length: Levels = 1.0,
        nonnegative: bool = False,
        noise_std: Levels | None = None,
        snr: Levels | None = None,
        matrix: MatrixKind = "gaussian",
        condition: Levels | None = None,
        fresh_matrix: bool = True,
        dictionary: str | None = None,
        variable: str | None = None,
        decimal: str | None = None,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        evaluation_batches: int = 8,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, evaluation_batches, seed)
        self.observations = sizes("observations", observations)
        self.sources = sizes("sources", sources)
        self.activity = levels("activity", activity, above=0, most=1)
        self.run_length = levels("run_length", run_length, least=1)
        self.nonnegative = checks.flag("nonnegative", nonnegative)
        if noise_std is not None and snr is not None:
            raise ValueError("noise_std and snr both set the noise; make one of them null")
        self.noise_std = levels("noise_std", 0.01 if noise_std is None else noise_std, least=0)
        self.snr = None if snr is None else levels("snr", snr)
        self.matrix = checks.choice("matrix", matrix, get_args(MatrixKind))
        self.condition = None if condition is None else levels("condition", condition, least=1)
        if condition is not None and (matrix != "gaussian" or dictionary is not None):
            raise ValueError('condition applies to matrix="gaussian" only')
        self._fixed_matrix = None
        if dictionary is not None:
            self._fixed_matrix = read_dictionary(dictionary, variable, decimal)
        elif not checks.flag("fresh_matrix", fresh_matrix):
            self._fixed_matrix = self._draw_matrix(Random([len(SPLITS)], torch.device("cpu")))

    def _draw(self, random: Random, split: str) -> SparseBatch:
        if self._fixed_matrix is None:
            A = self._draw_matrix(random)
        else:
            A = self._fixed_matrix = self._fixed_matrix.to(random.device)
        activity = random.uniform(self.batch_size, 1, ends=self.activity)
        shape = self.batch_size, A.shape[1]
        if self.run_length == (1, 1):
            sources = random.spikes(*shape, activity=activity)
        else:
            length = random.log_uniform(self.batch_size, 1, ends=self.run_length)
            sources = random.normal(*shape) * random.runs(*shape, activity=activity, length=length)
        sources = (sources.abs() if self.nonnegative else sources).to(A.dtype)
        clean = sources @ A.T
        if self.snr is not None:
            return SparseBatch(clean + random.noise(clean.abs(), self.snr), A, sources)
        level = random.log_uniform(self.batch_size, 1, ends=self.noise_std)
        return SparseBatch(clean + level * random.normal(*clean.shape), A, sources)

    def _draw_matrix(self, random: Random) -> Tensor:
        shape = random.size(self.observations), random.size(self.sources)
        if self.matrix in ("uniform", "positive"):
            return random.uniform(*shape, ends=(-1 if self.matrix == "uniform" else 0, 1))
        if self.condition is not None:
            A = random.conditioned(*shape, condition=random.log_uniform(ends=self.condition))
            return A / (safe.rms(A.flatten()) * shape[0] ** 0.5)
        A = random.normal(*shape) if self.matrix == "gaussian" else smooth_spectra(random, *shape)
        return A / A.norm(dim=0)


def read_dictionary(path: str, variable: str | None = None, decimal: str | None = None) -> Tensor:
    notes: list[str] = []
    choices = Choices(variable, decimal=checks.choice("decimal", decimal, (None, ".", ",")))
    matrix = to_training_dtype(torch.from_numpy(read_matrix(path, choices, notes).values))
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return matrix


def to_training_dtype(values: Tensor) -> Tensor:
    return values.to(torch.complex64 if values.is_complex() else torch.float32)


def smooth_spectra(random: Random, bands: int, count: int) -> Tensor:
    """Each column is a continuum, plus bumps from one band to a tenth of the range wide."""
    shape = (_BUMPS_PER_SPECTRUM, 1, count)
    offsets = torch.linspace(0, 1, bands, device=random.device)[:, None] - random.uniform(*shape)
    widths = random.log_uniform(*shape, ends=(1 / bands, max(0.1, 1 / bands)))
    # The limit keeps exp() away from subnormal numbers, on which a CPU crawls.
    bumps = (-0.5 * (offsets / widths).square()).clamp(min=-30).exp()
    return 0.1 + (random.uniform(*shape) * bumps).sum(0)
