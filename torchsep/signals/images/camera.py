"""A photograph or stack, and the blur that it was taken through."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.core.tensors import has_colours_last
from torchsep.operators import Blur, Mask, Operator

_MOST_COLOURS = 4
# The edges of a point spread function are cut off while they hold less than this of its light.
_FAINT_EDGE = 1e-4


class Camera(NamedTuple):
    """It works on `(items, *shape)`, where an item is grey, has its colours first, or is a stack.

    Attributes:
        psf: With a sum of 1, or None for no blur.
        before: How far the blur reaches beyond the first pixel, on each of the psf's axes.
    """

    psf: Tensor | None = None
    before: tuple[int, ...] = ()

    @classmethod
    def of(cls, psf: Tensor) -> "Camera":
        """With the psf's centre at `n // 2`."""
        if psf.is_complex():
            raise TypeError("psf must be real")
        if psf.ndim not in (2, 3) or not psf.numel():
            raise ValueError(f"psf must have 2 or 3 dimensions, not shape {tuple(psf.shape)}")
        checks.finite("psf", psf)
        if psf.sum() <= 0.1 * psf.abs().sum():
            raise ValueError("psf must add up to a positive amount of light")
        if has_colours_last(psf.shape) and psf.shape[2] > 1:
            raise ValueError(
                f"psf has shape {tuple(psf.shape)}, as if it had colours; give one (height, width)"
            )
        psf, before = psf / psf.sum(), []
        for axis, length in enumerate(psf.shape):
            light, centre = psf.abs().movedim(axis, 0).flatten(1).sum(1), length // 2
            first = min(int((light.cumsum(0) < _FAINT_EDGE).sum()), centre)
            last = max(length - 1 - int((light.flip(0).cumsum(0) < _FAINT_EDGE).sum()), centre)
            psf = psf.narrow(axis, first, last + 1 - first)
            before.append(last - centre)
        return cls(psf / psf.sum(), tuple(before))

    @property
    def volume(self) -> bool:
        return self.psf is not None and self.psf.ndim == 3

    @property
    def reach(self) -> int:
        """The blur's width in the plane."""
        return 0 if self.psf is None else max(self.psf.shape[-2:])

    def items(self, y: Tensor) -> Tensor:
        """The user's images behind one batch dimension."""
        checks.dimensions("y", y, *("depth", "height", "width")[not self.volume :])
        if self._colours_last(y.shape):
            if self.volume:
                raise ValueError(
                    f"psf is a volume, but y of shape {tuple(y.shape)} has its colours last; give "
                    "a psf of 2 dimensions, or a stack (..., depth, height, width)"
                )
            y = y.movedim(-1, -3)
        joined = self.volume or (y.ndim > 2 and 1 < y.shape[-3] <= _MOST_COLOURS)
        return y.reshape(-1, *y.shape[-2 - joined :])

    def as_given(self, items: Tensor, shape: Sequence[int]) -> Tensor:
        """Undo `items` for a `y` of that shape."""
        if self._colours_last(shape):
            return items.reshape(*shape[:-3], shape[-1], *shape[-3:-1]).movedim(-3, -1)
        return items.reshape(shape)

    def operator(self, y: Tensor) -> Operator:
        """Its images reach beyond the edges of `y`, as the scene did."""
        if self.psf is None:
            return Mask(torch.ones((), dtype=torch.bool, device=y.device), y.shape[1:])
        shape = list(y.shape[1:])
        for axis in range(-self.psf.ndim, 0):
            shape[axis] += self.psf.shape[axis] - 1
        return Blur(self.psf, shape, "valid", volume=self.volume)

    def cropped(self, images: Tensor, y: Tensor) -> Tensor:
        """The part of the operator's images that `y` shows."""
        for axis, before in enumerate(self.before, -len(self.before)):
            images = images.narrow(axis, before, y.shape[axis])
        return images

    @staticmethod
    def _colours_last(shape: Sequence[int]) -> bool:
        return has_colours_last(shape[-3:])
