"""Very many small Hermitian matrices, packed as in `spatial`: `(batch, bins, m * m, count)`.

The count is of frames or of sources. The sum of two packed matrices' products, entry by entry, is
the trace of their matrix product.
"""

import math

import torch
from torch import Tensor

from torchsep.blind.rooms import spatial
from torchsep.core.tensors import epsilon


def order(packed: Tensor) -> int:
    return math.isqrt(packed.shape[2])


def _square(packed: Tensor) -> Tensor:
    return packed.unflatten(2, (order(packed), -1))


def _eye(packed: Tensor) -> Tensor:
    return torch.eye(order(packed), dtype=packed.dtype, device=packed.device)[..., None]


def trace(packed: Tensor) -> Tensor:
    """Shape `(batch, bins, 1, count)`."""
    return packed[:, :, :: order(packed) + 1].sum(2, keepdim=True)


def normalised(packed: Tensor, loading: float) -> Tensor:
    """With a trace of 1, of which the share `loading` is spread evenly. Zeros give the identity."""
    even = _eye(packed).flatten(0, 1) / order(packed)
    packed = packed + epsilon(packed) ** 2 * even
    return packed * ((1 - loading) / trace(packed)) + loading * even


def inverse(packed: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Of definite matrices with a trace of 1; and the pivots, whose product is the determinant.

    It is Gauss-Jordan elimination, in which each pivot takes away one outer product.
    """
    matrix, eye, pivots = _square(packed), _eye(packed), []
    for k, unit in enumerate(eye):
        pivots.append(matrix[:, :, k, k, None].clamp(min=epsilon(packed)))
        column, row, half = matrix[:, :, :, k] - unit, matrix[:, :, k] - unit, 0.5 / pivots[-1]
        matrix = matrix.addcmul(column[:, :, :, None], ((column + row) * -half)[:, :, None])
        matrix = matrix.addcmul(row[:, :, :, None], ((column - row) * half)[:, :, None])
    return (2 * eye - matrix).flatten(2, 3), pivots


def times_vectors(packed: Tensor, real: Tensor, imaginary: Tensor) -> tuple[Tensor, Tensor]:
    """The parts of `A z`, from those of vectors `(batch, bins, m, count)`."""
    symmetric, skew = spatial.unpacked(_square(packed))
    real, imaginary = real[:, :, None], imaginary[:, :, None]
    return (
        (symmetric * real).addcmul(skew, imaginary, value=-1).sum(3),
        (symmetric * imaginary).addcmul(skew, real).sum(3),
    )


def sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """`A B A`, for the outer `A` and the inner `B`."""
    parts = torch.cat(spatial.unpacked(_square(outer)), 2).movedim(4, 2)
    B = _square(inner).movedim(4, 2)
    blocks = torch.cat([torch.cat([B, B.mT], 4), torch.cat([-B.mT, B], 4)], 3)
    return (parts.mT @ blocks @ parts).flatten(3).mT


def as_complex(packed: Tensor) -> Tensor:
    """Shape `(batch, bins, count, m, m)`."""
    return torch.complex(*spatial.unpacked(_square(packed))).movedim(4, 2)


def from_complex(matrices: Tensor) -> Tensor:
    return (matrices.real + matrices.imag).flatten(3).mT


def leading(packed: Tensor, size: int) -> Tensor:
    """The first `size` rows and columns, or all if there are fewer."""
    return _square(packed)[:, :, :size, :size].flatten(2, 3)
