"""Linear transforms under which sound or images are sparse. They leave the mixing as it is."""

import math
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor


class Transform(Protocol):
    """Maps signals `(channels, ...)` to their coefficients `(channels, ...)`, and back."""

    @property
    def name(self) -> str: ...

    @property
    def margin(self) -> int:
        """How far in time a sample's influence reaches, there and back."""

    def analyse(self, x: Tensor) -> Tensor: ...

    def synthesise(self, coefficients: Tensor, shape: Sequence[int]) -> Tensor:
        """The signals, each of `shape`, that come closest to having these coefficients."""


class Identity:
    """The samples themselves."""

    name = "none"
    margin = 0

    def analyse(self, x: Tensor) -> Tensor:
        return x

    def synthesise(self, coefficients: Tensor, shape: Sequence[int]) -> Tensor:
        return coefficients


class STFT:
    """Spectrograms `(channels, bins, frames)`, by Hann windows that overlap by three quarters."""

    name = "stft"

    def __init__(self, frame: int) -> None:
        self.frame, self.hop = frame, frame // 4
        self.margin = -(-frame // self.hop) * self.hop

    def analyse(self, x: Tensor) -> Tensor:
        window = torch.hann_window(self.frame, dtype=x.dtype, device=x.device)
        return torch.stft(
            x, self.frame, self.hop, window=window, pad_mode="constant", return_complex=True
        )

    def synthesise(self, coefficients: Tensor, shape: Sequence[int]) -> Tensor:
        like = coefficients.real
        window = torch.hann_window(self.frame, dtype=like.dtype, device=like.device)
        return torch.istft(coefficients, self.frame, self.hop, window=window, length=shape[0])


class Gradient:
    """Differences of neighbours along the last two dimensions, or along time. It loses the mean."""

    name = "gradient"
    margin = 0

    def analyse(self, x: Tensor) -> Tensor:
        return torch.cat([x.diff(dim=axis).flatten(1) for axis in _axes(x.shape[1:])], 1)

    def synthesise(self, coefficients: Tensor, shape: Sequence[int]) -> Tensor:
        axes = _axes(shape)
        counts = [math.prod(shape) // shape[axis] * (shape[axis] - 1) for axis in axes]
        divergence, laplacian = coefficients.new_zeros(()), coefficients.new_zeros(())
        for axis, part in zip(axes, coefficients.split(counts, 1), strict=True):
            sizes = [len(part), *shape]
            sizes[axis] -= 1
            part = part.reshape(sizes)
            sizes[axis] = 1
            edge = part.new_zeros(sizes)
            divergence = divergence - part.diff(dim=axis, prepend=edge, append=edge)
            waves = torch.arange(2 * shape[axis], dtype=part.dtype, device=part.device)
            roots = 2 * (waves * math.pi / (2 * shape[axis])).sin()
            laplacian = laplacian + roots.square().reshape(-1, *[1] * (-1 - axis))
        # Mirrored, the image is periodic, and the FFT solves Poisson's equation.
        for axis in axes:
            divergence = torch.cat([divergence, divergence.flip(axis)], axis)
        laplacian = laplacian.masked_fill(laplacian == 0, torch.inf)
        signals = torch.fft.ifftn(torch.fft.fftn(divergence, dim=axes) / laplacian, dim=axes).real
        return signals[(..., *(slice(shape[axis]) for axis in axes))]


def _axes(shape: Sequence[int]) -> tuple[int, ...]:
    return (-2, -1)[-min(len(shape), 2) :]
