"""Decompositions that do not raise, and whose gradients are finite for every matrix.

Vectors that share a value have no derivative among themselves, so there they are taken not to turn
into each other. That is exact for what depends on their span alone, such as a projection.
"""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.implicit import first_order
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, kernels


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.eigh` of Hermitian `(..., n, n)`: the values, ascending, and the vectors.

    A matrix with NaN or Inf gets NaN values, and does not disturb the others. It has first
    derivatives only, and refuses a second.
    """
    sound, failed = _sound(matrices)
    values, vectors = kernels.eigh(sound.detach().reshape(-1, *sound.shape[-2:]))
    values, vectors = values.reshape(sound.shape[:-1]), vectors.reshape(sound.shape)
    change = vectors.mH @ first_order((sound + sound.mH) / 2) @ vectors
    turns = change * _reciprocal(values[..., None, :] - values[..., None], values)
    values = (values + factor.diagonal(change)).masked_fill(failed, torch.nan)
    return values, vectors + vectors @ turns


def svd(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As `torch.linalg.svd(matrices, full_matrices=False)`: `U`, the values, descending, and `Vh`.

    A matrix with NaN or Inf gets NaN values, and does not disturb the others. It has first
    derivatives only, and refuses a second.
    """
    sound, failed = _sound(matrices)
    u, values, vh = torch.linalg.svd(sound.detach(), full_matrices=False)
    moved = first_order(sound)
    on_right, on_left = moved @ vh.mH, moved.mH @ u
    change, row, column = u.mH @ on_right, values[..., None], values[..., None, :]
    # The Hermitian part of the change turns both bases alike, and the rest turns them apart.
    alike = (change + change.mH) * _reciprocal(column - row, values) / 2
    apart = (change - change.mH) * _reciprocal(column + row, values) / 2
    scale = _reciprocal(column, values)
    left = u + u @ (alike + apart) + (on_right - u @ change) * scale
    right = vh.mH + vh.mH @ (alike - apart) + (on_left - vh.mH @ change.mH) * scale
    return left, (values + factor.diagonal(change)).masked_fill(failed, torch.nan), right.mH


def cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factors of Hermitian `(..., n, n)` matrices, and which were positive definite.

    Any other matrix gets the identity and a zero gradient. It does not wait for the device.
    """
    return factor.try_cholesky(matrices)


def _sound(matrices: Tensor) -> tuple[Tensor, Tensor]:
    sound, failed = safe.without_failures(matrices.reshape(-1, *matrices.shape[-2:]))
    return sound.reshape(matrices.shape), failed.reshape(*matrices.shape[:-2], 1)


def _reciprocal(gaps: Tensor, values: Tensor) -> Tensor:
    """`1 / gaps`, and 0 for a gap that is within the rounding of the values."""
    least = 4 * values.shape[-1] * epsilon(values) * values.abs().amax(-1)[..., None, None]
    return torch.where(gaps.abs() > least.clamp(min=torch.finfo(gaps.dtype).tiny), 1 / gaps, 0.0)
