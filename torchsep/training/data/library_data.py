"""Pixels that mix a few spectra of a library."""

import torch
from torch import Tensor

from torchsep.training.batches import SparseBatch
from torchsep.training.data.drawn import DrawnData
from torchsep.training.data.random import Levels, Random, Sizes, levels, sizes
from torchsep.training.data.sparse_data import read_dictionary, smooth_spectra


class LibraryData(DrawnData):
    """Noisy mixtures whose shares are non-negative and sum to one, for `SUnSAL`.

    Any size or level may be a range `[low, high]`. The library and the SNR are drawn for each
    batch, and the number of spectra for each pixel.

    Args:
        dictionary: A file with your library, `(bands, spectra)`. None makes synthetic spectra.
        spectra: The size of a batch's library: a random part of yours. If yours is too small, it
            is filled up with mirrored copies. None takes it whole, or makes 200.
        bands: As `spectra`, but never more than there are.
        active: The spectra in a pixel. Their shares are uniform on the simplex.
        snr: The signal-to-noise ratio in dB.
        batch_size: The pixels in a batch, on each device.
        steps_per_epoch: The training batches between validations and checkpoints.
        evaluation_batches: The batches in the validation set, and in the test set.
        seed: Chooses the training batches; by default Lightning's global seed.
    """

    def __init__(
        self,
        dictionary: str | None = None,
        spectra: Sizes | None = None,
        bands: Sizes | None = None,
        *,
        active: Sizes = (2, 6),
        snr: Levels = (25, 55),
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        evaluation_batches: int = 16,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, evaluation_batches, seed)
        self._library = None if dictionary is None else read_dictionary(dictionary)
        stored = (200, 200) if self._library is None else self._library.shape
        self.active, self.snr = sizes("active", active), levels("snr", snr)
        self.bands = sizes("bands", stored[0] if bands is None else bands)
        self.spectra = sizes("spectra", stored[1] if spectra is None else spectra, self.active[1])

    def _draw(self, random: Random, split: str) -> SparseBatch:
        A = self._draw_library(random, random.size(self.bands), random.size(self.spectra))
        least, most = self.active
        counts = random.uniform(self.batch_size, 1, ends=(least, most + 1)).floor()
        used = torch.arange(most, device=random.device) < counts
        shares = -random.uniform(self.batch_size, most, ends=(1e-9, 1 - 1e-6)).log() * used
        chosen = random.uniform(self.batch_size, A.shape[1]).topk(most).indices
        sources = A.new_zeros(self.batch_size, A.shape[1])
        sources = sources.scatter(1, chosen, shares / shares.sum(1, keepdim=True))
        snr = self.snr[0] + (self.snr[1] - self.snr[0]) * random.size((0, 1000)) / 1000
        clean = sources @ A.T
        return SparseBatch(clean + random.noise(clean, (snr, snr)), A, sources)

    def _draw_library(self, random: Random, bands: int, spectra: int) -> Tensor:
        if self._library is None:
            return smooth_spectra(random, bands, spectra)
        stored_bands, stored = self._library.shape
        rows = sorted(random.sample(stored_bands, min(bands, stored_bands)))
        library = self._library[rows][:, random.sample(stored, stored)].to(random.device)
        return torch.cat([library, library.flip(0)], 1)[:, :spectra]
