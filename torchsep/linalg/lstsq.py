"""Linear least squares."""

import math
from typing import Literal

import torch
from torch import Tensor

from torchsep.core import checks, safe
from torchsep.core.batch import flatten_batch
from torchsep.core.devices import has_values
from torchsep.core.precision import full_precision, guard_backward
from torchsep.core.tensors import TensorLike, as_floating, epsilon, restore
from torchsep.linalg import factor
from torchsep.linalg.dense import times
from torchsep.linalg.pseudo_inverse import pseudo_inverse
from torchsep.linalg.weights import read_weights


def lstsq(
    A: TensorLike,
    y: TensorLike,
    method: Literal["qr", "svd", "normal"] = "qr",
    *,
    weight: TensorLike | None = None,
    ridge: float | Tensor = 0.0,
) -> Tensor:
    """The shortest `b` that minimises `(y - A b)^H weight (y - A b) + ridge |b|^2`.

    Columns are equilibrated before the rank is judged, and the answer is refined against the
    residual. Data may be complex. Gradients reach every tensor.

    Args:
        A: Shape `(..., n, p)`, of any rank.
        y: Shape `(..., n)`. It is always a batch of vectors, never a matrix of right-hand sides.
        method: "normal" is the fastest and "svd" the slowest. A matrix that is wide, or too near
            singular for the method, goes to the SVD.
        weight: `1 / variance` of each observation `(n,)`, an information matrix `(n, n)`, or its
            diagonal blocks `(blocks, size, size)`; each alone or after the batch's dimensions.
            A zero weight masks an observation, even a NaN.
        ridge: A number, or a tensor with one per item.

    Returns:
        Shape `(..., p)`.
    """
    checks.choice("method", method, ("qr", "svd", "normal"))
    if not isinstance(ridge, Tensor):
        ridge = checks.number("ridge", ridge, least=0)
    named = {"A": A, "y": y, "ridge": ridge} | ({} if weight is None else {"weight": weight})
    (matrix, data, penalty, *weights), precision = as_floating(**named)
    checks.dimensions("A", matrix, "n", "p")
    checks.dimensions("y", data, "n")
    rows, columns = matrix.shape[-2:]
    if data.shape[-1] != rows:
        raise ValueError(
            f"y has shape {tuple(data.shape)} and A {tuple(matrix.shape)}, but the last dimension "
            f"of y must equal the {rows} rows of A; transpose a matrix of right-hand sides"
        )
    batch = checks.batch_shape(A=matrix.shape[:-2], y=data.shape[:-1], ridge=penalty.shape)
    checked = all(has_values(tensor) for tensor in (matrix, data, penalty, *weights))
    if checked and not (penalty >= 0).all():
        raise ValueError("ridge must not be negative")

    with full_precision(matrix.device):
        matrix, data = flatten_batch(matrix, batch, 2), data.expand(*batch, rows).reshape(-1, rows)
        if weights:
            root = read_weights(weights[0], batch, (rows,), checked)
            matrix, data = root.whiten(matrix.permute(2, 0, 1)).permute(1, 2, 0), root.whiten(data)
        if checked:
            checks.finite("A", matrix.reshape(*batch, rows, -1) if len(matrix) > 1 else matrix[0])
            checks.finite("y", data.reshape(*batch, rows))
        if isinstance(ridge, Tensor) or ridge > 0:
            below = safe.sqrt(flatten_batch(penalty, batch, 0))[:, None, None] * factor.identity(
                matrix
            )
            count = max(len(matrix), len(below))
            matrix = torch.cat([part.expand(count, -1, -1) for part in (matrix, below)], 1)
            data = torch.nn.functional.pad(data, (0, columns))
        inverse = pseudo_inverse(matrix, method)
        solution = times(data, inverse.mT)
        solution = solution + times(data - times(solution, matrix.mT), inverse.mT)
        solution = _with_last_digits(matrix.detach(), inverse.detach(), data.detach(), solution)
        guard_backward([solution])
    return restore(solution.reshape(*batch, columns), precision)


def _with_last_digits(matrix: Tensor, inverse: Tensor, data: Tensor, solution: Tensor) -> Tensor:
    """Add what plain refinement loses to cancellation in `r = y - A b` and in `A^H r`.

    Each factor is split into leading digits, few enough for products to be exact, and a small rest.
    """
    digits = int(-math.log2(2 * max(matrix.shape[1:]) * epsilon(matrix))) // 2
    leading, units = _leading(matrix, digits), _unit(matrix, digits)[:, 0]
    rest = matrix - leading
    for _ in range(2):
        current = solution.detach()
        first = _leading(current * units, digits) / units
        residual = data - times(first, leading.mT)
        residual = residual - times(current - first, leading.mT) - times(current, rest.mT)
        first = _leading(residual, digits)
        small = times(residual - first, leading.conj()) + times(residual, rest.conj())
        gradient = times(first, leading.conj()) + small
        solution = solution + times(times(gradient, inverse.conj()), inverse.mT)
    return solution


def _unit(values: Tensor, digits: int) -> Tensor:
    """The power of 2 that is that many binary digits below the largest entry of dimension 1."""
    peak = values.abs().amax(1, keepdim=True)
    return (torch.where(peak > 0, peak, 1.0).log2().ceil() - digits).exp2()


def _leading(values: Tensor, digits: int) -> Tensor:
    unit = _unit(values, digits)
    if values.is_complex():
        return unit * torch.complex((values.real / unit).round(), (values.imag / unit).round())
    return unit * (values / unit).round()
