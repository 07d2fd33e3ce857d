"""Telling when the components that an ICA solver found cannot be trusted."""

import math

from torch import Tensor

from torchsep.core import safe

# A Gaussian's two squared scores add up to less than this, in a direction chosen to raise them.
_GAUSSIAN_LIMIT = 12.0


def looks_gaussian(u: Tensor) -> Tensor:
    """By its skewness and kurtosis, for each of the `(batch, k, time)` sources."""
    length, u = u.shape[-1], u - u.mean(-1, keepdim=True)
    u = u / safe.rms(u)
    squares = u * u
    skewness, kurtosis = (safe.inner(squares, power)[..., 0] / length for power in (u, squares))
    errors = skewness.square() * length / 6 + kurtosis_score(kurtosis, length).square()
    return errors < _GAUSSIAN_LIMIT


def kurtosis_score(kurtosis: Tensor, samples: int) -> Tensor:
    """Standard normal for a Gaussian's sample kurtosis, even a short one's (Anscombe and Glynn)."""
    n = max(samples, 8)
    spread = math.sqrt(24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5)))
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    inner = 1 + (kurtosis - 3 * (n - 1) / (n + 1)) / spread * math.sqrt(2 / (a - 4))
    root = ((1 - 2 / a) / inner.clamp(min=1e-6)) ** (1 / 3)
    return (1 - 2 / (9 * a) - root) / math.sqrt(2 / (9 * a))
