"""A dense matrix as an operator that keeps its factorisations."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchsep.core import checks
from torchsep.core.batch import flatten_batch
from torchsep.core.devices import has_values
from torchsep.core.precision import full_precision
from torchsep.core.tensors import TensorLike, as_floating
from torchsep.linalg.dense import Dense
from torchsep.operators.base import Bound, Operator, bind_operator
from torchsep.operators.physics import Physics, is_physics


def as_operator(A: TensorLike | Operator) -> Operator:
    """Wrap a matrix so that its factorisations serve many calls.

    The matrix is not copied. Each call compares it with the one that was factorised, so a change
    of any kind, in place or by `.to()` or an optimiser, takes effect at once. While the matrix
    needs a gradient, or the call is traced or transformed, nothing is kept.

    Args:
        A: A matrix `(n, m)` or a batch of them `(..., n, m)`. An operator is returned as it is,
            and a linear physics of DeepInverse is wrapped.
    """
    if is_physics(A):
        return Physics(A)
    return A if isinstance(A, Operator) else MatrixOperator(A)


def bind(A: TensorLike | Operator, x: TensorLike, checked: bool, name: str = "x") -> Bound:
    """Fit a matrix or an operator to data that errors call `name`; `checked` may read values."""
    if isinstance(A, Operator) or is_physics(A):
        device = x.device if isinstance(x, Tensor) else getattr(A, "device", "cpu")
        with full_precision(torch.device(device)):
            return bind_operator(as_operator(A), x, checked, name)
    (x, matrix), precision = as_floating(**{name: x}, A=A)
    checks.dimensions(name, x, "n")
    checks.dimensions("A", matrix, "n", "m")
    rows, columns = matrix.shape[-2:]
    if x.shape[-1] != rows:
        transposed = x.shape[-1] == columns or (x.ndim > 1 and x.shape[-2] == rows)
        raise ValueError(
            f"{name} has shape {tuple(x.shape)} and A {tuple(matrix.shape)}, but the last "
            f"dimension of {name} must equal the {rows} rows of A"
            + ("; is one of them transposed?" * transposed)
        )
    shape = checks.batch_shape(**{name: x.shape[:-1]}, A=matrix.shape[:-2])
    if checked:
        checks.finite("A", matrix)
    if matrix.is_complex():
        x = x.to(matrix.dtype)
    flat = x.expand(*shape, rows).reshape(-1, rows)
    return Bound(
        Dense(flatten_batch(matrix, shape, 2)), flat, tuple(shape), (columns,), precision, (rows,)
    )


class MatrixOperator(Operator):
    """What `as_operator` returns."""

    matrix: Tensor

    def __init__(self, matrix: TensorLike) -> None:
        super(Operator, self).__init__()
        checks.dimensions("A", self._hold("matrix", matrix), "n", "m")
        self._kept: tuple[Any, Dense] | None = None

    def forward(self, s: TensorLike) -> Tensor:
        bound = bind(self.matrix.mH, s, checked=False)
        return bound.map.adjoint(bound.x).reshape(*bound.batch_shape, -1)

    def _bind(self, x: TensorLike, checked: bool, name: str = "x") -> Bound:
        bound = bind(self.matrix, x, checked, name)
        matrix = bound.map.matrix  # type: ignore[attr-defined]
        traced = not has_values(matrix) or torch.jit.is_tracing()
        if (
            traced
            or (matrix.requires_grad and torch.is_grad_enabled())
            or unpack_dual(matrix).tangent is not None
        ):
            return bound
        # Version counters miss edits through .data or NumPy; only the values themselves are sure.
        kind = (matrix.dtype, matrix.device, torch.is_inference_mode_enabled())
        kept = self._kept
        if kept is None or kept[0] != kind or not torch.equal(kept[1].matrix, matrix):
            kept = self._kept = (kind, Dense(matrix.detach().clone()))
        return bound._replace(map=kept[1])

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_kept": None}
