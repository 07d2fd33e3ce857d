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
    image's right or lower edge are filled with zeros, and then there is no closed form.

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
        dense, transposed = Dense(matrix), matrix.squeeze(0).mT.contiguous()

        def measure(s: Tensor) -> Tensor:
            grid = functional.pad(s, overhang).unflatten(-1, (-1, wide)).unflatten(-3, (-1, tall))
            blocks = grid.transpose(-3, -2).reshape(len(s), -1, tall * wide)
            return (blocks @ transposed).reshape(-1, *self.data_shape)

        def image(blocks: Tensor) -> Tensor:
            grid = blocks.reshape(-1, *self.data_shape[:-1], tall, wide).transpose(-3, -2)
            return grid.flatten(-2).flatten(-3, -2)[..., :height, :width]

        def listed(x: Tensor) -> Tensor:
            return x.reshape(len(x), -1, dense.rows)

        def closed_form(x: Tensor, ridge: Tensor) -> Tensor:
            return image(dense.closed_form(listed(x), ridge.reshape(-1, 1, 1)))

        return Maps(
            measure,
            lambda x: image(listed(x) @ matrix.squeeze(0).conj()),
            closed_form if dense.shared and not any(overhang) else None,
        )
