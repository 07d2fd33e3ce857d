"""Small problems with known answers. They are drawn on the CPU in float64, from torch's seed."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep.metrics.functions import si_sdr, snr
from torchsep.nonlinear.terms.terms import Terms
from torchsep.operators.blur import Blur
from torchsep.operators.mixing import Mixing
from torchsep.signals.transforms import STFT


def _snr(value: Tensor, truth: Tensor) -> Tensor:
    return snr(value.flatten(), truth.flatten())


def _unordered(value: Tensor, truth: Tensor) -> Tensor:
    return si_sdr(value.flatten(2), truth.flatten(2)).mean()


class Problem(NamedTuple):
    """A batch of problems.

    Attributes:
        tensors: The inputs, the data first. A trial moves them to its device and dtype.
        arguments: Makes the solver's arguments from them.
        quality: Of an answer beside the truth, in dB.
    """

    tensors: tuple[Tensor, ...]
    truth: Tensor
    arguments: Callable[..., tuple[Any, ...]] = lambda *tensors: tensors
    quality: Callable[[Tensor, Tensor], Tensor] = _snr


def _normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def _uniform(*shape: int) -> Tensor:
    return torch.rand(shape, dtype=torch.float64)


def _noisy(clean: Tensor, share: float) -> Tensor:
    return clean + share * clean.std() * torch.randn_like(clean)


def spiky(rows: int = 100, columns: int = 200, active: int = 10, signed: bool = True) -> Problem:
    A, sizes = _normal(rows, columns) / rows**0.5, _normal(4, columns)
    sources = (sizes if signed else sizes.abs()) * (_uniform(4, columns).argsort(1) < active)
    return Problem((_noisy(sources @ A.T, 0.003), A), sources)


def few() -> Problem:
    return spiky(8, 10, 2)


def nonnegative() -> Problem:
    return spiky(100, 60, 6, signed=False)


def _spectra(count: int) -> Tensor:
    """Sums of a few bumps on a floor, `(bands, count)`."""
    offsets = torch.linspace(0, 1, 160)[:, None, None] - _uniform(count, 6)
    bumps = (-0.5 * (offsets / (0.01 + 0.05 * _uniform(count, 6))).square()).exp()
    return 0.1 + (bumps * _uniform(count, 6)).sum(2)


def library(count: int = 120, noise: float = 0.01) -> Problem:
    A, shares = _spectra(count), _uniform(8, count) * (_uniform(8, count).argsort(1) < 3)
    shares = shares / shares.sum(1, keepdim=True)
    return Problem((_noisy(shares @ A.T, noise), A), shares)


def materials() -> Problem:
    return library(count=12)


def noiseless() -> Problem:
    return library(noise=0)


def scene() -> Problem:
    shares = (4 * _normal(1, 3, 200)).softmax(1)
    return Problem((_noisy(_spectra(3) @ shares, 0.003),), shares, quality=_unordered)


def parts() -> Problem:
    spectra, shares = (_uniform(1, *shape).sub(0.5).relu() for shape in ((30, 3), (3, 100)))
    return Problem(
        ((spectra @ shares) * (1 + 0.01 * _normal(30, 100)),), shares, quality=_unordered
    )


def coded() -> Problem:
    codes = _normal(1, 6, 300) * (_uniform(1, 6, 300) < 0.2)
    return Problem((_noisy(_normal(16, 6) @ codes, 0.01),), codes, quality=_unordered)


def spoiled() -> Problem:
    low_rank = _normal(2, 40, 2) @ _normal(2, 2, 60)
    outliers = 10 * _normal(2, 40, 60) * (_uniform(2, 40, 60) < 0.1)
    return Problem((_noisy(low_rank, 0.001) + outliers,), low_rank)


def _mixed(sources: Tensor) -> Problem:
    count = sources.shape[1]
    mixing = _normal(2, count, count) + 2 * torch.eye(count)
    return Problem((mixing @ sources,), sources, quality=_unordered)


def peaked() -> Problem:
    return _mixed(_normal(2, 4, 1000) * (_uniform(2, 4, 1000) < 0.3))


def positive() -> Problem:
    return _mixed(-_uniform(2, 4, 1000).log())


def uniform() -> Problem:
    return _mixed(_uniform(2, 6, 2000))


def _voices(count: int, seconds: int, frame: int) -> Tensor:
    """Spectrograms of syllables at 8 kHz, whose harmonics glide."""
    length = 8000 * seconds

    def wandering(per_second: int) -> Tensor:
        knots = _uniform(1, count, per_second * seconds)
        return torch.nn.functional.interpolate(knots, length, mode="linear")[0]

    pitch = 90 + 110 * torch.linspace(0, 1, count)[:, None] + 40 * wandering(3)
    phases, orders = pitch.cumsum(1) * (2 * math.pi / 8000), torch.arange(1, 17)[:, None, None]
    sound = ((orders * phases).sin() / orders).sum(0) + 0.05 * _normal(count, length)
    return STFT(frame).analyse(sound * (wandering(6) - 0.3).clamp(min=0.01))[None]


def _delayed(*lags: float) -> Problem:
    """Voices that reach the second of two microphones so many samples early."""
    sources = _voices(len(lags), 3, 512)
    delays = torch.tensor([[0.0] * len(lags), lags])[..., None] * torch.linspace(0, math.pi, 257)
    x = torch.einsum("nmf,bmft->bnft", (1j * delays.double()).exp(), sources)
    return Problem((_noisy(x, 0.003),), sources, quality=_unordered)


def room() -> Problem:
    return _delayed(0.8, -0.7)


def crowd() -> Problem:
    return _delayed(0.8, 0.0, -0.7)


def echoes() -> Problem:
    """Two channels, in which each frame of a sound comes back after four hops, and then again."""
    sound = torch.complex(*_normal(2, 1, 1, 8, 400)) * (1.5 * _normal(400)).exp()
    dry = sound * torch.tensor([1, 1j])[:, None, None]
    gains = torch.randn(2, 2, 8, 1, dtype=dry.dtype).sgn()
    late = (torch.nn.functional.pad(dry, (lag, -lag)) for lag in (4, 6))
    return Problem((_noisy(dry + 0.5 * sum(map(torch.mul, gains, late)), 0.003),), dry)


def hiss() -> Problem:
    voice = _voices(1, 2, 512)[0]
    return Problem((voice + voice.std() * STFT(512).analyse(_normal(1, 16_000)) / 20,), voice)


def panned() -> Problem:
    sources, angles = _voices(3, 1, 512), torch.tensor([0.2, 0.8, 1.4], dtype=torch.float64)
    mixing = torch.stack([angles.cos(), angles.sin()])
    x = torch.einsum("nm,bmft->bnft", mixing.to(sources), sources)
    return Problem((_noisy(x, 0.01), mixing), sources, lambda x, mixing: (x, Mixing(mixing, 2)))


def blurred() -> Problem:
    places = torch.cartesian_prod(*[torch.linspace(0, 1, 32, dtype=torch.float64)] * 2)
    discs = torch.cdist(places, _uniform(6, 2)) < 0.1 + 0.2 * _uniform(6)
    image, kernel = (discs * _uniform(6)).sum(1).view(1, 32, 32), _uniform(5, 5) ** 3
    y = Blur(kernel, (32, 32))(image) + 0.01 * _normal(1, 32, 32)
    return Problem((y, kernel), image, lambda y, kernel: (y, Blur(kernel, (32, 32)), 0.01))


def curves() -> Problem:
    def residual(params: Tensor, y: Tensor) -> Tensor:
        t = torch.linspace(-2, 2, y.shape[-1], dtype=y.dtype, device=y.device)
        return params[0] * torch.exp(-(t - params[1]).square()) - y

    truth = 0.5 + 0.5 * _uniform(8, 2)
    y = _noisy(torch.vmap(residual)(truth, torch.zeros(8, 30, dtype=torch.float64)), 0.003)
    return Problem((y, 0.8 * truth), truth, lambda y, start: (residual, start, y))


def chain() -> Problem:
    """Points on a line, of which the first and the cubes of the gaps are measured."""

    def arguments(cubes: Tensor, start: Tensor) -> tuple[Any, ...]:
        pairs = torch.arange(20, device=start.device).unfold(0, 2, 1)
        gaps = Terms(lambda ends, cube: (ends[1] - ends[0]) ** 3 - cube, pairs, cubes)
        return [gaps, Terms(lambda first: first, pairs[:1, :1])], start

    truth = torch.nn.functional.pad((1 + 0.3 * _uniform(19)).cumsum(0), (1, 0))
    return Problem((_noisy(truth.diff() ** 3, 0.003), 0.9 * truth), truth, arguments)
