"""The pseudo-inverse of badly scaled matrices of any rank."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchsep.core import devices, safe
from torchsep.core.implicit import first_order
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, kernels


def pseudo_inverse(matrix: Tensor, method: str) -> Tensor:
    """Of `(batch, n, p)` matrices, with derivatives also at repeated singular values."""
    if torch.compiler.is_compiling():  # it cannot trace a function that has a forward-mode rule
        return _PseudoInverse.apply(matrix, method)
    if unpack_dual(matrix).tangent is not None:
        first_order(matrix)  # refuses a second forward derivative, which torch would take for zero
    return _BothModes.apply(matrix, method)


class _PseudoInverse(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, method: str) -> Tensor:
        rows, columns = matrix.shape[1:]
        norms = safe.rms(matrix, 1)
        scaled = matrix / norms
        level = epsilon(matrix) * (min(rows, columns) + max(rows, columns) ** 0.5)
        if method == "svd" or rows < columns:
            return _by_svd(scaled, norms, level)
        if method == "qr":
            q, r = kernels.qr(scaled)
            root = torch.linalg.solve_triangular(r, factor.identity(r), upper=True)
            inverse, limit = root @ q.mH, 1 / level
        else:
            lower, definite = factor.try_cholesky(scaled.mH @ scaled)
            root = torch.linalg.solve_triangular(lower.mH, factor.identity(lower), upper=True)
            root = root.masked_fill(~definite[:, None, None], torch.inf)
            inverse, limit = root @ (scaled @ root).mH, 0.1 / level**0.5
        inverse = inverse / norms.mT
        # The Frobenius norms bound the condition number from above.
        sound = torch.linalg.matrix_norm(root) * (rows * columns) ** 0.5 < limit
        if devices.has_values(matrix) and sound.all():
            return inverse
        return torch.where(sound[:, None, None], inverse, _by_svd(scaled, norms, level))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        A, P = ctx.saved_tensors
        left, right = gradient.mH @ P @ P.mH, P.mH @ (P @ gradient.mH)
        return left - A @ (P @ left) + right - right @ (P @ A) - P.mH @ (gradient @ P.mH), None


class _BothModes(_PseudoInverse):
    @staticmethod
    def jvp(ctx: Any, change: Tensor, _: None) -> Tensor:
        A, P = ctx.saved_tensors
        left, right = P @ P.mH @ change.mH, change.mH @ P.mH @ P
        return left - (left @ A) @ P + right - (P @ A) @ right - (P @ change) @ P


def _by_svd(scaled: Tensor, norms: Tensor, level: float) -> Tensor:
    u, values, vh = torch.linalg.svd(scaled.nan_to_num(), full_matrices=False)
    kept = values > level * values[:, :1]
    inverse = vh.mH * (kept / torch.where(kept, values, 1.0))[:, None] @ u.mH / norms.mT
    # That answer is shortest in the scaled units. The one shortest in the user's is its projection
    # on the matrix's row space, which QR finds accurately if the large rows come first.
    order = norms.mT.argsort(dim=1, descending=True)
    basis = torch.linalg.qr((vh.mH * norms.mT).take_along_dim(order, 1))[0] * kept[:, None]
    basis = basis.take_along_dim(order.argsort(dim=1), 1)
    full_rank = kept.sum(1) == scaled.shape[2]
    return torch.where(full_rank[:, None, None], inverse, basis @ (basis.mH @ inverse))
