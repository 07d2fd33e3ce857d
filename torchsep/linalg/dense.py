"""A linear map whose entries are known, and the factorisations that solvers take of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.batch import take
from torchsep.core.devices import may_have_gradient
from torchsep.core.implicit import first_order
from torchsep.core.precision import full_precision
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, kernels
from torchsep.linalg.maps import Derived, LinearMap

# Beyond this order, power iteration bounds the norm twenty times as fast as squaring does.
_SQUARING_ORDER = 1024


def times(vectors: Tensor, matrices: Tensor) -> Tensor:
    """Each row of `(batch, n)` times its `(1 or batch, n, m)` matrix, real or complex."""
    if vectors.is_complex() and not matrices.is_complex():
        return torch.complex(times(vectors.real, matrices), times(vectors.imag, matrices))
    vectors = vectors.to(matrices.dtype)
    if matrices.shape[0] == 1:
        return vectors @ matrices[0]
    return (vectors[:, None] @ matrices)[:, 0]


class Dense(LinearMap):
    """A `(1 or batch, rows, columns)` matrix. It keeps whatever is derived from it."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.like = matrix, matrix[:1, 0]
        self.rows, self.columns = matrix.shape[1:]
        self.shared = matrix.shape[0] == 1
        self._memo: dict[Any, Any] = {}
        self._norm_bound = None

    def take_items(self, index: Tensor | slice) -> "Dense":
        return self if self.shared else Dense(take(self.matrix, index))

    def apply(self, sources: Tensor) -> Tensor:
        return times(sources, self.matrix.mT)

    def adjoint(self, data: Tensor) -> Tensor:
        return times(data, self.matrix.conj())

    def closed_form(self, data: Tensor, ridge: Tensor) -> Tensor:
        if self.rows > self.columns:
            basis, square = self.compressed()
            return square.closed_form(basis.adjoint(data), ridge)
        spectrum = self.spectrum()
        return spectrum.rotated.adjoint(spectrum.solve(spectrum.basis.adjoint(data), ridge))

    def derived(self, name: Any, compute: Callable[[], Derived]) -> Derived:
        # What is kept serves later calls too, whatever their precision, and outlives a trace.
        if name not in self._memo:
            if torch.compiler.is_compiling():
                return compute()
            with full_precision(self.matrix.device):
                self._memo[name] = compute()
        return self._memo[name]

    def column_norms(self) -> Tensor:
        def compute() -> Tensor:
            peak = self.matrix.detach().abs().amax(1, keepdim=True)
            scaled = self.matrix / torch.where(peak == 0, 1.0, peak)
            return safe.sqrt(safe.squared(scaled).sum(1)) * peak[:, 0]

        return self.derived("column norms", compute)

    def divided(self, norms: Tensor) -> "Dense":
        divided = Dense((self.matrix / norms[:, None]).contiguous())
        divided.derived("column norms", lambda: self.column_norms() / norms)
        return divided

    def squared_norm(self) -> Tensor:
        if min(self.rows, self.columns) > _SQUARING_ORDER:
            return self.derived("norm", super().squared_norm)
        wide = self.matrix if self.rows <= self.columns else self.matrix.mH
        return self.derived("norm", lambda: factor.eigenvalue_bound(wide @ wide.mH))

    def compressed(self) -> tuple["Dense", "Dense"]:
        """`Q` and the square `R` of a tall `A = Q R`: `|x - A s|` varies as `|Q^H x - R s|`."""

        def compute() -> tuple[Dense, Dense]:
            # Rows at rounding level give full rank, without which QR has no gradient.
            norms = self.column_norms().detach()
            guard = torch.diag_embed(epsilon(norms) * torch.where(norms == 0, 1.0, norms))
            q, r = kernels.qr(torch.cat([self.matrix, guard.to(self.matrix.dtype)], 1))
            return Dense(q[:, : self.rows]), Dense(r * (norms != 0)[:, None])

        return self.derived("compressed", compute)

    def spectrum(self) -> "Spectrum":
        def compute() -> Spectrum:
            fixed = self.matrix.detach()
            basis = kernels.eigh((fixed @ fixed.mH).nan_to_num())[1]
            rotated = basis.mH @ self.matrix
            coupling = None
            if may_have_gradient(rotated):
                gram = rotated @ rotated.mH
                coupling = Dense(first_order(gram) * (1 - factor.identity(gram)))
            eigenvalues = safe.squared(rotated).sum(2)
            return Spectrum(Dense(basis), Dense(rotated), eigenvalues, coupling)

        return self.derived("spectrum", compute)


class Spectrum(NamedTuple):
    """`A` in the basis of its left singular vectors, where `A A^H` is diagonal.

    Singular vectors have no derivative at repeated values, so the basis is held fixed, and
    `coupling`, the off-diagonal of `A A^H`, zero in value, carries that part of the gradient. So
    data may meet the `eigenvalues` only through `solve`, and there is no second derivative by `A`.
    """

    basis: Dense
    rotated: Dense
    eigenvalues: Tensor
    coupling: Dense | None

    def solve(self, data: Tensor, shift: Tensor) -> Tensor:
        """`inv(A A^H + shift I) data` in this basis, for a `(batch, 1)` shift."""
        solution = data / (self.eigenvalues + shift)
        if self.coupling is None:
            return solution
        return solution - self.coupling.apply(solution) / (self.eigenvalues + shift)
