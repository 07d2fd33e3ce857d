"""Filters that remove the late reverberation of a recording, learned from a sample of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.rooms.wpe import WPE, without_echoes
from torchsep.core import safe
from torchsep.core.devices import chunk_bytes
from torchsep.priors.local_average import LocalAverage
from torchsep.signals.meetings.hearing import Hearing
from torchsep.signals.transforms import STFT

_STEPS, _LOADING = 3, 1e-3
# Frames of 96 ms, of which the filters read those from 72 ms before on.
_FRAME, _DELAY = 1.5, 3
# The channels share this many taps, but none has more than so many.
_ALL_TAPS, _MOST_TAPS = 32, 16
# A filter with more weights than this share of the frames would predict the speech itself.
_WEIGHTS_PER_FRAME = 1 / 7
# Echoes with less than this share of the power do less harm than their removal would.
_DRY = 10**-2.2
# The bins that are judged, from 300 Hz to 4 kHz. Their median ignores a hum or a steady voice.
_JUDGED = slice(30, 384)


class Drying(NamedTuple):
    """Call it on sound `(channels, time)`.

    Attributes:
        filters: Those of `WPE`; None leaves the sound as it is.
        echo: The share of the power that they take for late echoes, in a typical bin.
    """

    transform: STFT
    filters: Tensor | None = None
    echo: float = 0.0

    def __call__(self, x: Tensor) -> Tensor:
        if self.filters is None:
            return x
        spectra = self.transform.analyse(x)
        bands = _bands(spectra, self.filters.shape[2])
        dry = torch.cat([without_echoes(self.filters[band], spectra[:, band]) for band in bands], 1)
        return self.transform.synthesise(dry, x.shape[1:])


def fit_drying(sample: Tensor, hearing: Hearing) -> Drying:
    transform = hearing.transform(_FRAME)
    spectra = transform.analyse(sample)
    channels, _, frames = spectra.shape
    taps = min(int(min(_ALL_TAPS, _WEIGHTS_PER_FRAME * frames)) // channels, _MOST_TAPS)
    if not taps:
        return Drying(transform)
    solver = WPE(taps, _DELAY, LocalAverage(), loading=_LOADING, max_iter=_STEPS, tol=0)
    filters, removed = [], []
    for band in _bands(spectra, taps):
        solution = solver.solve(spectra[:, band])
        filters.append(solution.filters)
        removed.append(safe.squared(spectra[:, band] - solution.value).sum((0, 2)))
    shares = safe.divide(torch.cat(removed)[_JUDGED], safe.squared(spectra[:, _JUDGED]).sum((0, 2)))
    echo = float(shares.median())
    return Drying(transform, torch.cat(filters) if echo > _DRY else None, echo)


def _bands(spectra: Tensor, lags: int) -> list[slice]:
    """So many bins at a time that the stacks of their past frames fit the working memory."""
    per_bin = 3 * lags * spectra[:, 0].numel() * spectra.element_size()
    width = max(chunk_bytes(spectra.device) // per_bin, 16)
    return [slice(first, first + width) for first in range(0, spectra.shape[1], width)]
