"""The data of an image, with a weight for each value, and zeros where nothing was measured."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.core.tensors import TensorLike, as_tensor, has_colours_last, real_dtype
from torchsep.linalg.maps import LinearMap, probe, weighted
from torchsep.operators.base import Bound

_FEW = 0.08


class Measurement(NamedTuple):
    """`y` is `A s`, plus noise whose level is in inverse proportion to `weight`.

    Attributes:
        y: Shape `(batch, rows)`; 0 where it is not `measured`.
        weight: Shape `(1 or batch, rows)`, or None if all are equal.
        measured: False where the weight is 0, or the operator's row is.
    """

    y: Tensor
    A: LinearMap
    weight: Tensor | None
    measured: Tensor
    data_shape: tuple[int, ...]
    source_shape: tuple[int, ...]

    def whitened(self) -> tuple[Tensor, LinearMap]:
        """The data and the map times the weights, so that the noise is white."""
        if self.weight is None:
            return self.y, self.A
        return self.weight * self.y, weighted(self.A, self.weight)

    def reweighted(self, factor: Tensor) -> "Measurement":
        weight = factor.to(real_dtype(self.y)) * (1 if self.weight is None else self.weight)
        measured = self.measured & (weight != 0)
        return self._replace(y=self.y.where(measured, 0.0), weight=weight, measured=measured)

    def is_picture(self) -> bool:
        """Whether the data and the image are real, and both have planes."""
        return min(len(self.data_shape), len(self.source_shape)) > 1 and not self.y.is_complex()

    def is_scattered(self) -> Tensor:
        """Whether each item is a few of its image's own pixels, shape `(batch, 1)`."""
        own = self.data_shape == self.source_shape and not self.y.is_complex()
        return own & (self.measured.sum(1, keepdim=True) < _FEW * self.A.columns)

    def planes(self, flat: Tensor) -> Tensor:
        """Values of the data's shape as `(batch, planes, height, width)`; a signal is one row."""
        shaped = flat.reshape(-1, *self.data_shape)
        shaped = shaped.movedim(-1, 1) if has_colours_last(self.data_shape) else shaped
        size = shaped.shape[-2:] if shaped.ndim > 2 else (1, shaped.shape[1])
        return shaped.reshape(len(shaped), -1, *size)

    def flat(self, planes: Tensor) -> Tensor:
        """Undo `planes`."""
        return (planes.movedim(1, -1) if has_colours_last(self.data_shape) else planes).flatten(1)


def read_measurement(bound: Bound, weight: TensorLike | None, checked: bool) -> Measurement:
    """Whatever stands where nothing was measured, NaN included, becomes 0."""
    A, weights = bound.map, None if weight is None else _read_weight(weight, bound, checked)
    # One probe alone could cancel by chance.
    with torch.no_grad():
        measured = (A.apply(probe(A.like)) != 0) | (A.apply(probe(A.like, seed=2)) != 0)
    measured = measured if weights is None else measured & (weights != 0)
    y = torch.where(measured, bound.x, 0.0)
    return Measurement(y, A, weights, measured, bound.data_shape, bound.source_shape)


def read_noise(noise_std: TensorLike, bound: Bound, checked: bool) -> Tensor:
    """The user's noise level, shape `(batch, 1)`."""
    y, batch_shape = bound.x, bound.batch_shape
    if isinstance(noise_std, int | float):
        level = checks.number("noise_std", noise_std, least=0)
        return y.new_full((len(y), 1), level, dtype=real_dtype(y))
    levels = as_tensor("noise_std", noise_std)
    # Dimensions of size 1 may follow the batch's, as when the level broadcasts against y.
    while levels.ndim > len(batch_shape) and levels.shape[-1] == 1:
        levels = levels[..., 0]
    wanted = "be a number or have the batch's shape"
    return _read("noise_std", levels, batch_shape, wanted, y, checked).reshape(-1, 1)


def _read_weight(weight: TensorLike, bound: Bound, checked: bool) -> Tensor:
    shape, wanted = (*bound.batch_shape, *bound.data_shape), "broadcast against y's shape"
    weights = _read("weight", as_tensor("weight", weight), shape, wanted, bound.x, checked)
    weights = weights.reshape(bound.x.shape)
    if checked and not weights.any(1).all():
        raise ValueError("weight is 0 for every measurement of an image")
    return weights


def _read(
    name: str, values: Tensor, shape: tuple[int, ...], wanted: str, y: Tensor, checked: bool
) -> Tensor:
    if values.is_complex():
        raise TypeError(f"{name} must be real")
    sizes = zip(values.shape[::-1], shape[::-1], strict=False)
    if values.ndim > len(shape) or any(have not in (1, want) for have, want in sizes):
        raise ValueError(f"{name} has shape {tuple(values.shape)}, but must {wanted}, {shape}")
    values = values.to(y.device, real_dtype(y))
    if checked:
        checks.finite(name, values)
        if (values < 0).any():
            raise ValueError(f"{name} must be at least 0")
    return values.expand(shape)
