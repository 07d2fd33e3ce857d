"""Random numbers that depend on a key alone, so that any batch can be drawn again."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.linalg import kernels

# A value, or the two ends between which it is drawn.
Sizes = int | tuple[int, int]
Levels = float | tuple[float, float]


def sizes(name: str, value: Sizes, least: int = 1) -> tuple[int, int]:
    low, high = (checks.integer(name, end, least) for end in _ends(name, value))
    return min(low, high), max(low, high)


def levels(name: str, value: Levels, **limits: float) -> tuple[float, float]:
    low, high = (checks.number(name, end, **limits) for end in _ends(name, value))
    return min(low, high), max(low, high)


def _ends(name: str, value: Levels) -> Sequence[float]:
    if not isinstance(value, list | tuple):
        return value, value
    if len(value) != 2:
        raise ValueError(f"{name} must be a value or a range [low, high], not {value}")
    return value


class Random:
    """Tensors are drawn on the device, and sizes on the host, so that nothing waits.

    Each kind of device has a generator of its own. `portable` tensors come from the CPU's instead.
    """

    def __init__(self, key: Sequence[int], device: torch.device, portable: bool = False) -> None:
        self.device = device
        self._origin = torch.device("cpu") if portable else device
        self._host = np.random.default_rng(key)
        self._generator = torch.Generator(self._origin).manual_seed(int(self._host.integers(2**63)))

    def size(self, ends: tuple[int, int]) -> int:
        return int(self._host.integers(*ends, endpoint=True))

    def between(self, ends: tuple[float, float]) -> float:
        return float(self._host.uniform(*ends))

    def level(self, ends: tuple[float, float]) -> float:
        """A positive number, uniform in the logarithm."""
        return float(np.exp(self._host.uniform(*np.log(ends))))

    def sample(self, population: int, count: int) -> np.ndarray:
        """Different numbers below `population`."""
        return self._host.choice(population, count, replace=False)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, device=self._origin).to(self.device)

    def uniform(self, *shape: int, ends: tuple[float, float] = (0, 1)) -> Tensor:
        unit = torch.rand(shape, generator=self._generator, device=self._origin).to(self.device)
        return ends[0] + (ends[1] - ends[0]) * unit

    def poisson(self, mean: Tensor) -> Tensor:
        return torch.poisson(mean.to(self._origin), self._generator).to(self.device)

    def log_uniform(self, *shape: int, ends: tuple[float, float]) -> Tensor:
        """Uniform in the logarithm, unless the range starts at zero."""
        if ends[0] == 0:
            return self.uniform(*shape, ends=ends)
        return self.uniform(*shape, ends=(math.log(ends[0]), math.log(ends[1]))).exp()

    def spikes(self, *shape: int, activity: Tensor) -> Tensor:
        """Standard normal with probability `activity`, and zero otherwise."""
        return self.normal(*shape) * (self.uniform(*shape) < activity)

    def runs(self, *shape: int, activity: Tensor, length: Tensor) -> Tensor:
        """A Markov chain of booleans along the last dimension, with that mean run of True."""
        # Each entry is drawn afresh with some probability, and otherwise repeats the one before.
        renewal = 1 / (length * (1 - activity)).clamp(min=1)
        places = torch.arange(shape[-1], device=self.device)
        drawn_at = (places * (self.uniform(*shape) < renewal)).cummax(-1).values
        return (self.uniform(*shape) < activity).gather(-1, drawn_at)

    def conditioned(self, *shape: int, condition: Tensor) -> Tensor:
        """Matrices with random singular vectors, and singular values from 1 to `1 / condition`."""
        *batch, rows, columns = shape
        rank = min(rows, columns)
        left, right = (self._orthonormal(*batch, size, rank) for size in (rows, columns))
        values = condition ** torch.linspace(0, -1, rank, device=self.device)
        return left * values @ right.mT

    def _orthonormal(self, *shape: int) -> Tensor:
        # The signs of a QR factorisation depend on the device too.
        normal = torch.randn(shape, generator=self._generator, device=self._origin)
        return kernels.qr(normal.reshape(-1, *shape[-2:]))[0].reshape(shape).to(self.device)

    def noise(self, clean: Tensor, snr: tuple[float, float] | None) -> Tensor:
        """White noise at an SNR, in dB, that is drawn for each item."""
        if snr is None:
            return torch.zeros_like(clean)
        level = 10 ** (self.uniform(len(clean), *[1] * (clean.ndim - 1), ends=snr) / -20)
        power = clean.square().mean(tuple(range(1, clean.ndim)), keepdim=True)
        return level * power.sqrt() * self.normal(*clean.shape)
