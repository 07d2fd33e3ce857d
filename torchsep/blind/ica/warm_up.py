"""Orthogonal steps that leave the saddle points, where a line search only creeps."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.schedule import Scalar
from torchsep.linalg import factor, lu
from torchsep.linalg.averages import time_averages

_POLAR_STEPS = 5


def orthogonal_step(unmixing: Tensor, z: Tensor, live: Tensor, step: Scalar) -> Tensor:
    """The fixed-point step of Hyvärinen and Oja, with the score `u / (1 + u^2)`.

    It is Newton's step for each row on the sphere, and serves sub- and super-Gaussian sources
    alike.
    """
    rotation = unmixing[..., :-1]

    def sums(z: Tensor) -> tuple[Tensor, Tensor]:
        u = rotation @ z
        inverse = torch.addcmul(u.new_ones(()), u, u).reciprocal()
        curvature = 2 * safe.energy(inverse) - inverse.sum(-1, keepdim=True)
        return (u * inverse) @ z.mT, curvature

    moments, stiffness = time_averages(sums, z)
    along = safe.inner(moments, rotation)
    rows = step * (moments - along * rotation) + (along - stiffness) * rotation
    # An absent component keeps its row, at the size of the others.
    rows = rows / safe.rms(live * rows, (1, 2))
    rotation = _orthogonalised(torch.where(live > 0, rows, factor.identity(rows)))
    return torch.nn.functional.pad(rotation, (0, 1))


def _orthogonalised(matrix: Tensor) -> Tensor:
    """The nearest orthogonal matrix, by scaled Newton steps: an SVD would have no gradient here."""
    for _ in range(_POLAR_STEPS):
        inverse = lu.inverse(matrix).mT
        size, inverse_size = (m.square().sum((1, 2), keepdim=True) for m in (matrix, inverse))
        scale = (inverse_size / size) ** 0.25
        matrix = 0.5 * (scale * matrix + inverse / scale)
    return matrix
