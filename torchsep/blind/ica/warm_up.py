"""Orthogonal steps that leave the saddle points, where a line search only creeps."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.schedule import Scalar
from torchsep.linalg import factor, lu
from torchsep.linalg.averages import time_averages

_POLAR_STEPS = 5


def orthogonal_step(unmixing: Tensor, z: Tensor, live: Tensor, step: Scalar, skew: bool) -> Tensor:
    """The fixed-point step of Hyvärinen and Oja, `w <- mean g(u) z - mean g'(u) w`.

    It is Newton's step for each row on the sphere, and serves sub- and super-Gaussian sources
    alike. With `skew` it serves lopsided ones too.
    """
    rotation = unmixing[..., :-1]
    rows = _two_scores(rotation, z, live) if skew else _one_score(rotation, z)
    along = safe.inner(rows, rotation) * rotation
    rows = along + step * (rows - along)
    # An absent component keeps its row, at the size of the others.
    rows = rows / safe.rms(live * rows, (1, 2))
    rotation = _orthogonalised(torch.where(live > 0, rows, factor.identity(rows)))
    return torch.nn.functional.pad(rotation, (0, 1))


def _one_score(rotation: Tensor, z: Tensor) -> Tensor:
    """With `g = u / (1 + u^2)`."""

    def sums(z: Tensor) -> tuple[Tensor, Tensor]:
        u = rotation @ z
        inverse = torch.addcmul(u.new_ones(()), u, u).reciprocal()
        return (u * inverse) @ z.mT, 2 * safe.energy(inverse) - inverse.sum(-1, keepdim=True)

    moments, stiffness = time_averages(sums, z)
    return moments - stiffness * rotation


def _two_scores(rotation: Tensor, z: Tensor, live: Tensor) -> Tensor:
    """With `q = 1 / sqrt(c + u^2)` and `u q`, each as far as it tells a source from a Gaussian.

    `c` is half the sources' mean kurtosis. Narrower scores leave sparse sources mixed for long.
    """
    count = live.sum(1, keepdim=True)
    (fourth,) = time_averages(lambda z: [safe.energy((z * z).sum(1, keepdim=True))], z)
    c = ((fourth / count.clamp(min=1) - count + 1) / 2).clamp(min=2)

    def sums(z: Tensor) -> tuple[Tensor, ...]:
        u = rotation @ z
        even = torch.addcmul(c, u, u).rsqrt()
        odd, squares = u * even, even * even
        return odd @ z.mT, c * safe.inner(even, squares), even @ z.mT, -safe.inner(odd, squares)

    odd, odd_slope, even, even_slope = time_averages(sums, z)
    steps = odd - odd_slope * rotation, 0.75 * c.sqrt() * (even - even_slope * rotation)
    first, second = (safe.inner(each, rotation) for each in steps)
    return safe.divide(first * steps[0] + second * steps[1], safe.sqrt(first**2 + second**2))


def _orthogonalised(matrix: Tensor) -> Tensor:
    """The nearest orthogonal matrix, by scaled Newton steps: an SVD would have no gradient here."""
    for _ in range(_POLAR_STEPS):
        inverse = lu.inverse(matrix).mT
        size, inverse_size = (m.square().sum((1, 2), keepdim=True) for m in (matrix, inverse))
        scale = (inverse_size / size) ** 0.25
        matrix = 0.5 * (scale * matrix + inverse / scale)
    return matrix
