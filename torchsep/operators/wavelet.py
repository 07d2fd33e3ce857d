"""Orthogonal wavelets as a dictionary."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import checks
from torchsep.operators.shaped import OrthogonalTransform


class Wavelet(OrthogonalTransform):
    """Makes an image from its wavelet coefficients. The adjoint gives an image's coefficients.

    They have the image's shape, and lie as PyWavelets' `coeffs_to_array` puts those of
    `wavedec2(mode="periodization")`. Where a level has an odd size, its last row or column joins
    the approximation unchanged, so the transform is orthogonal at every size.

    Args:
        shape: One image's shape, or the length of one signal.
        wavelet: PyWavelets' name of an orthogonal wavelet, such as "haar", "db4" or "sym8".
        levels: How often the image is halved; by default while it is longer than the filters.
    """

    filters: Tensor

    def __init__(
        self, shape: int | Sequence[int], wavelet: str = "db4", levels: int | None = None
    ) -> None:
        super().__init__(shape, least_dimensions=1)
        self.wavelet = wavelet
        self.register_buffer("filters", _filters(wavelet), persistent=False)
        shortest = min(self.shape[-2:])
        if levels is None:
            levels = max((shortest // (self.filters.shape[-1] - 1)).bit_length() - 1, 1)
        self.levels = checks.integer("levels", levels, least=1, most=(shortest - 1).bit_length())

    def _analyse(self, images: Tensor) -> Tensor:
        return self._pyramid(images, self.levels, _split, coarse_first=False)

    def _synthesise(self, coefficients: Tensor) -> Tensor:
        return self._pyramid(coefficients, self.levels, _merge, coarse_first=True)

    def _pyramid(
        self,
        signal: Tensor,
        levels: int,
        along_rows: Callable[[Tensor, Tensor], Tensor],
        coarse_first: bool,
    ) -> Tensor:
        filters, axes = self.filters.to(signal), min(len(self.shape), 2)

        def this_level(signal: Tensor) -> Tensor:
            rows = along_rows(signal, filters)
            return rows if axes == 1 else along_rows(rows.mT, filters).mT

        def coarser_levels(signal: Tensor) -> Tensor:
            if levels == 1:
                return signal
            corner: Any = (..., *(slice((size + 1) // 2) for size in signal.shape[-axes:]))
            result = signal.clone()
            result[corner] = self._pyramid(signal[corner], levels - 1, along_rows, coarse_first)
            return result

        if coarse_first:
            return this_level(coarser_levels(signal))
        return coarser_levels(this_level(signal))


def _filters(name: str) -> Tensor:
    """The low-pass and the high-pass filter, shape `(2, 1, taps)`."""
    try:
        import pywt
    except ImportError:
        raise ImportError("Wavelet needs PyWavelets: pip install pywavelets") from None
    known = name in pywt.wavelist(kind="discrete")
    # The discrete Meyer wavelet is orthogonal only roughly.
    if not known or name == "dmey" or not pywt.Wavelet(name).orthogonal:
        raise ValueError(
            f'wavelet must name an orthogonal one, such as "haar", "db4", "sym8" or "coif2", '
            f"not {name!r}"
        )
    wavelet = pywt.Wavelet(name)
    return torch.tensor([wavelet.rec_lo, wavelet.rec_hi], dtype=torch.float64)[:, None]


def _wrapped_places(length: int, filters: Tensor) -> Tensor:
    reach = filters.shape[-1] // 2 - 1
    return torch.arange(-reach, length + reach, device=filters.device) % length


def _split(signal: Tensor, filters: Tensor) -> Tensor:
    """Rows become their approximation, an odd last sample, and their details."""
    even = signal.shape[-1] // 2 * 2
    wrapped = signal.index_select(-1, _wrapped_places(even, filters))
    halves = functional.conv1d(wrapped.reshape(-1, 1, wrapped.shape[-1]), filters, stride=2)
    low, high = halves.reshape(*signal.shape[:-1], 2, -1).unbind(-2)
    return torch.cat([low, signal[..., even:], high], -1)


def _merge(parts: Tensor, filters: Tensor) -> Tensor:
    half = parts.shape[-1] // 2
    halves = torch.stack([parts[..., :half], parts[..., -half:]], -2).reshape(-1, 2, half)
    wrapped = functional.conv_transpose1d(halves, filters, stride=2).reshape(*parts.shape[:-1], -1)
    signal = parts.new_zeros(*parts.shape[:-1], 2 * half)
    signal = signal.index_add(-1, _wrapped_places(2 * half, filters), wrapped)
    return torch.cat([signal, parts[..., half:-half]], -1)
