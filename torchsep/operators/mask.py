"""Missing pixels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.tensors import TensorLike, as_tensor
from torchsep.operators.shaped import Maps, ShapedOperator


class Mask(ShapedOperator):
    """Multiplies each pixel by a number: `x = mask * s`. The data have the image's shape.

    Args:
        mask: True or 1 where a pixel was seen, and False or 0 where it is missing. Other numbers
            are gains.
        shape: One image's shape; by default the mask's.
    """

    mask: Tensor

    def __init__(self, mask: TensorLike, shape: Sequence[int] | None = None) -> None:
        super().__init__(as_tensor("mask", mask).shape if shape is None else shape, 1)
        self._keep("mask", mask, self.shape)

    def _maps(self, dtype: torch.dtype, *tensors: Tensor) -> Maps:
        (mask,) = tensors
        return Maps(
            lambda s: mask * s,
            lambda x: mask.conj() * x,
            lambda x, ridge: mask.conj() / (safe.squared(mask) + ridge) * x,
        )
