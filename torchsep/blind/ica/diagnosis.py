"""Telling when the components that an ICA solver found cannot be trusted."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.linalg.averages import spread_sample

# A Gaussian's two squared scores add up to less than this, in a direction chosen to raise them.
_GAUSSIAN_LIMIT = 12.0
# Entropies are estimated from so many samples, in so many bins over this range about zero.
SAMPLES, _BINS, _RANGE = 2048, 128, 6.0


def several_gaussian(rows: Tensor, z: Tensor, live: Tensor, samples: Tensor) -> Tensor:
    """For each item, whether two of the sources `rows @ z` have a Gaussian's entropy and moments.

    `samples` counts the distinct samples in `z`.
    """
    shares = (torch.arange(SAMPLES, dtype=z.dtype, device=z.device) + 0.5) / SAMPLES
    normal = entropies(torch.special.ndtri(shares).expand(len(z), 1, -1), samples)
    fall = normal - entropies(_standardised(rows @ spread_sample(z, SAMPLES)), samples)
    gaussian = (live > 0) & (fall[..., None] < 3 * least_fall(samples))
    if (gaussian.sum(1) > 1).any():
        u = _standardised(rows @ z)
        squares = u * u
        skewness, kurtosis = (safe.inner(squares, power) / z.shape[2] for power in (u, squares))
        errors = skewness.square() * samples / 6 + kurtosis_score(kurtosis, samples).square()
        gaussian &= errors < _GAUSSIAN_LIMIT
    return gaussian.sum((1, 2)) > 1


def entropies(u: Tensor, samples: Tensor) -> Tensor:
    """Of each row, from a histogram that is blurred as befits the number of samples."""
    bins = (u * (_BINS / 2 / _RANGE)).add_(_BINS / 2).nan_to_num_().clamp_(0, _BINS - 1).long()
    counts = u.new_zeros(*u.shape[:2], _BINS).scatter_add_(2, bins, u.new_ones(()).expand_as(u))
    samples = samples.clamp(max=SAMPLES).to(u)
    levels = torch.linspace(-_RANGE, _RANGE, _BINS, dtype=u.dtype, device=u.device)
    blur = (-0.5 * ((levels - levels[:, None]) * samples ** (1 / 3) / 1.8).square()).softmax(2)
    return torch.special.entr(counts @ blur / u.shape[2]).sum(2)


def least_fall(samples: Tensor) -> Tensor:
    """A fall in `entropies`, in nats, that is neither chance nor too small to matter."""
    return 0.02 + 12 / samples.clamp(max=SAMPLES)


def kurtosis_score(kurtosis: Tensor, samples: Tensor) -> Tensor:
    """Standard normal for a Gaussian's sample kurtosis, even a short one's (Anscombe and Glynn)."""
    n = samples.clamp(min=8)
    spread = torch.sqrt(24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5)))
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew = skew * torch.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / skew * (2 / skew + torch.sqrt(1 + 4 / skew**2))
    inner = 1 + (kurtosis - 3 * (n - 1) / (n + 1)) / spread * torch.sqrt(2 / (a - 4))
    root = ((1 - 2 / a) / inner.clamp(min=1e-6)) ** (1 / 3)
    return (1 - 2 / (9 * a) - root) / torch.sqrt(2 / (9 * a))


def _standardised(u: Tensor) -> Tensor:
    u = u - u.mean(2, keepdim=True)
    return safe.divide(u, (safe.energy(u) / u.shape[2]).sqrt())
