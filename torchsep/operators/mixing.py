"""An instantaneous mixture of whole signals as one operator."""

import math

from torch import Tensor

from torchsep.core.batch import flatten_batch
from torchsep.core.tensors import TensorLike, as_floating
from torchsep.operators.base import Bound, Operator
from torchsep.operators.positionwise import Positionwise


class Mixing(Operator):
    """Mixes sources `(..., m, *positions)` into `(..., n, *positions)`.

    A solver then takes all positions as one item, so that its prior sees them together.

    Args:
        matrix: Real, shape `(..., n, m)`.
        dimensions: The number of dimensions that the positions have.
    """

    matrix: Tensor

    def __init__(self, matrix: Tensor, dimensions: int) -> None:
        super(Operator, self).__init__()
        self._hold("matrix", matrix)
        self.dimensions = dimensions

    def forward(self, s: TensorLike) -> Tensor:
        return Mixing(self.matrix.mT, self.dimensions).adjoint(s)

    def _bind(self, x: TensorLike, checked: bool, name: str = "x") -> Bound:
        (x, matrix), precision = as_floating(**{name: x}, A=self.matrix)
        split = x.ndim - self.dimensions - 1
        batch, shape = tuple(x.shape[:split]), (matrix.shape[-1], *x.shape[split + 1 :])
        like = x.new_zeros(1, 1).expand(1, math.prod(shape))
        flat = Positionwise(flatten_batch(matrix, batch, 2), like)
        return Bound(
            flat, x.reshape(-1, flat.rows), batch, shape, precision, tuple(x.shape[split:])
        )
