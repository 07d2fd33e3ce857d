"""Compressed sensing of an image, block by block."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import checks
from torchsep.core.tensors import TensorLike
from torchsep.linalg.dense import Dense
from torchsep.operators.shaped import Maps, ShapedOperator


class Blocks(ShapedOperator):
    """Cuts an image into blocks, flattens each by rows, and multiplies it by a matrix.

    The data have shape `(..., rows of blocks, columns of blocks, n)`. Blocks that overhang the
    image's right or lower edge are filled with zeros.

    Args:
        matrix: Shape `(n, pixels of a block)`.
        shape: One image's shape.
        block: A block's height and width; by default it is square.
    """

    matrix: Tensor

    def __init__(
        self, matrix: TensorLike, shape: Sequence[int], block: Sequence[int] | None = None
    ) -> None:
        super().__init__(shape)
        held = self._keep("matrix", matrix, (None, None))
        checks.dimensions("matrix", held, "n", "pixels")
        rows, pixels = held.shape[-2:]
        sides = [math.isqrt(pixels)] * 2 if block is None else block
        self.block = checks.integers("block", sides, least=1)
        if len(self.block) != 2 or math.prod(self.block) != pixels:
            raise ValueError(
                f"matrix has {pixels} columns, which is not the size of a block of shape "
                f"{tuple(self.block)}; give block=(height, width), or transpose the matrix"
            )
        grid = [-(-self.shape[axis] // self.block[axis]) for axis in (-2, -1)]
        self.data_shape = (*self.shape[:-2], *grid, rows)

    def _maps(self, dtype: torch.dtype, *tensors: Tensor) -> Maps:
        matrix, (tall, wide), (height, width) = tensors[0].to(dtype), self.block, self.shape[-2:]
        overhang = (0, -width % wide, 0, -height % tall)

        def measure(s: Tensor) -> Tensor:
            padded = functional.pad(s, overhang) if any(overhang) else s
            grid = padded.unflatten(-1, (-1, wide)).unflatten(-3, (-1, tall))
            blocks = grid.transpose(-3, -2).reshape(len(s), -1, tall * wide)
            return (blocks @ matrix.squeeze(0).mT).reshape(-1, *self.data_shape)

        def adjoint(x: Tensor) -> Tensor:
            blocks = x.flatten(1, -2) @ matrix.squeeze(0).conj()
            return _joined(blocks.reshape(-1, *x.shape[1:-1], tall, wide))[..., :height, :width]

        if len(matrix) > 1:
            return Maps(measure, adjoint)

        # A block at an edge sees only some of the matrix's columns, so it has its own spectrum.
        down, across = _runs(height, tall), _runs(width, wide)
        inside = {
            (rows, columns): Dense(matrix.unflatten(2, self.block)[..., :rows, :columns].flatten(2))
            for _, rows in down
            for _, columns in across
        }

        def solved(x: Tensor, ridge: Tensor, rows: int, columns: int) -> Tensor:
            blocks = inside[rows, columns].closed_form(x.flatten(1, -2), ridge.reshape(-1, 1, 1))
            return _joined(blocks.reshape(-1, *x.shape[1:-1], rows, columns))

        def closed_form(x: Tensor, ridge: Tensor) -> Tensor:
            bands = [
                [solved(x[..., i, j, :], ridge, rows, columns) for j, columns in across]
                for i, rows in down
            ]
            return torch.cat([torch.cat(band, -1) for band in bands], -2)

        return Maps(measure, adjoint, closed_form)


def _joined(blocks: Tensor) -> Tensor:
    """The image of `(..., rows of blocks, columns of blocks, height, width)`."""
    return blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)


def _runs(length: int, side: int) -> list[tuple[slice, int]]:
    """Along one axis, the whole blocks and the cut one, each with its side within the image."""
    whole, rest = divmod(length, side)
    return [(slice(whole), side)] * (whole > 0) + [(slice(whole, None), rest)] * (rest > 0)
