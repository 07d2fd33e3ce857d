"""Sums along parallel rays, as in computed tomography."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.core.tensors import TensorLike, as_tensor
from torchsep.operators.shaped import Maps, ShapedOperator, by_parts


class Radon(ShapedOperator):
    """Turns an image into its sinogram `(..., views, detectors)`.

    It is scikit-image's `radon(image, degrees, circle=True)`, transposed: there is a detector for
    each pixel of the shorter side, and the object must lie within the circle that fits the image.
    The rays are kept as a sparse matrix, of about 30 bytes for each pixel and view in float32.

    Args:
        degrees: The angle of each view. At 0 the rays run down the columns.
        shape: One image's shape; any dimensions before the last two are slices.
        axis: The detector on which the axis of rotation falls, which need not be a whole number.
            By default it is `detectors // 2`. In the image, the axis is always at that pixel.
    """

    def __init__(
        self, degrees: TensorLike, shape: Sequence[int], *, axis: float | None = None
    ) -> None:
        super().__init__(shape)
        angles = as_tensor("degrees", degrees)
        if angles.ndim != 1 or not len(angles) or angles.is_complex():
            raise ValueError(
                f"degrees must hold one real angle a view, not shape {tuple(angles.shape)}"
            )
        if angles.requires_grad:
            raise ValueError("Radon gives no derivative by its angles; detach degrees")
        checks.finite("degrees", angles)
        self.degrees, detectors = angles.tolist(), min(self.shape[-2:])
        axis = detectors // 2 if axis is None else axis
        self.axis = checks.number("axis", axis, least=0, most=detectors - 1)
        self.data_shape = (*self.shape[:-2], len(angles), detectors)
        self._matrices: dict[tuple[torch.dtype, torch.device], tuple[Tensor, Tensor]] = {}

    def extra_repr(self) -> str:
        return f"views={len(self.degrees)}, shape={self.shape}"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_matrices": {}}

    def _maps(self, dtype: torch.dtype, *tensors: Tensor) -> Maps:
        def product(planes: Tensor, transposed: bool, shape: Sequence[int]) -> Tensor:
            rows = planes.flatten(-2).flatten(0, -2)
            return _Product.apply(rows, self._times, transposed).reshape(-1, *shape)

        return Maps(
            by_parts(lambda s: product(s, False, self.data_shape)),
            by_parts(lambda x: product(x, True, self.shape)),
        )

    def _times(self, rows: Tensor, transposed: bool) -> Tensor:
        if (kind := (rows.dtype, rows.device)) not in self._matrices:
            rays = _rays(self.degrees, self.shape[-2:], self.axis, rows.element_size())
            self._matrices[kind] = _compressed(rays, rows), _compressed(rays.T.tocsr(), rows)
        return (self._matrices[kind][transposed] @ rows.T.contiguous()).T


def _rays(degrees: Sequence[float], size: Sequence[int], axis: float, item_size: int) -> Any:
    """A row for each ray: the sum of the image's bilinear values at unit steps along it."""
    from scipy import sparse

    side = min(size)
    top, left = ((length - side + 1) // 2 for length in size)
    across, along = np.arange(side)[:, None] - axis, np.arange(side) - side // 2
    corners, views = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[:, None, None], []
    for angle in np.deg2rad(degrees):
        cos, sin = np.cos(angle), np.sin(angle)
        places = np.stack([cos * along - sin * across, cos * across + sin * along])[..., None]
        pixels = np.floor(places).astype(np.int32) + corners.astype(np.int32)
        shares = (1 - np.abs(places - pixels)).prod(0).astype(f"f{item_size}")
        pixels += side // 2
        inside = ((pixels >= 0) & (pixels < side)).all(0) & (shares > 0)
        columns = (pixels[0] + top) * size[1] + pixels[1] + left
        starts = np.append(0, inside.sum((1, 2)).cumsum()).astype(np.int32)
        view = sparse.csr_array((shares[inside], columns[inside], starts), (side, np.prod(size)))
        view.sum_duplicates()
        views.append(view)
    return sparse.vstack(views, "csr")


def _compressed(matrix: Any, like: Tensor) -> Tensor:
    starts, columns, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    with warnings.catch_warnings(action="ignore"):  # torch calls this layout a beta
        rows = torch.sparse_csr_tensor(
            starts, columns, values, matrix.shape, check_invariants=False
        )
    return rows.to(like.device)


class _Product(torch.autograd.Function):
    """Torch would transpose a sparse matrix anew in every backward pass."""

    @staticmethod
    def forward(rows: Tensor, times: Any, transposed: bool) -> Tensor:
        return times(rows, transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.times, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, ctx.times, not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Product.apply(tangent, ctx.times, ctx.transposed)

    @staticmethod
    def vmap(_: Any, dims: Any, rows: Tensor, *rest: Any) -> tuple[Tensor, int]:
        rows = rows.movedim(dims[0], 0)
        return _Product.apply(rows.flatten(0, 1), *rest).unflatten(0, rows.shape[:2]), 0
