"""The discrete cosine transform as a dictionary."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsep.operators.shaped import OrthogonalTransform


class DCT(OrthogonalTransform):
    """Makes an image from its cosine coefficients, as SciPy's `idctn(norm="ortho")` does.

    The adjoint gives an image's coefficients, which have its shape.

    Args:
        shape: One image's shape, or the length of one signal.
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__(shape, least_dimensions=1)

    def _analyse(self, images: Tensor) -> Tensor:
        rows = _cosines(images)
        return rows if len(self.shape) == 1 else _cosines(rows.mT).mT

    def _synthesise(self, coefficients: Tensor) -> Tensor:
        rows = _inverse_cosines(coefficients)
        return rows if len(self.shape) == 1 else _inverse_cosines(rows.mT).mT


def _cosines(signal: Tensor) -> Tensor:
    length = signal.shape[-1]
    return (torch.fft.rfft(signal, 2 * length)[..., :length] * _turns(signal, 0.5**0.5)).real


def _inverse_cosines(coefficients: Tensor) -> Tensor:
    length = coefficients.shape[-1]
    # irfft counts every frequency but the first twice.
    spectrum = coefficients * _turns(coefficients, 2**0.5).conj() * length
    return torch.fft.irfft(spectrum, 2 * length)[..., :length]


def _turns(like: Tensor, first: float) -> Tensor:
    """The half-sample shift of each frequency, times its norm; that of the first times `first`."""
    length = like.shape[-1]
    frequencies = torch.arange(length, dtype=like.dtype, device=like.device)
    norms = (2 / length) ** 0.5 * (1 + (first - 1) * (frequencies == 0).to(like.dtype))
    return torch.polar(norms, frequencies * (-math.pi / (2 * length)))
