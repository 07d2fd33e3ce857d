"""A linear map whose entries are known, and the factorisations that solvers take of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.batch import take
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, kernels
from torchsep.linalg.maps import Derived, LinearMap

# Beyond this order, squaring the Gram matrix costs more than power iteration.
_SQUARING_ORDER = 1024
# The most entries that a table of the columns' outer products may have.
_OUTER_TABLE = 2**16
# The most entries for which a transposed copy is kept; a CPU multiplies by it up to twice as fast.
_TRANSPOSED_COPY = 2**22
# Keeps the zero eigenvalues of a rank-deficient matrix out of a geometric mean.
_LEAST_RIDGE = 2e-3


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

    def __init__(self, matrix: Tensor, *, much_used: bool = False) -> None:
        self.matrix, self.like = matrix, matrix[:1, 0]
        self.rows, self.columns = matrix.shape[1:]
        self.shared = matrix.shape[0] == 1
        copied = much_used and self.shared and matrix.numel() <= _TRANSPOSED_COPY
        self._transposed = matrix.mT.contiguous() if copied else matrix.mT
        self._memo: dict[Any, Any] = {}
        self._norm_bound = None

    def take_items(self, index: Tensor | slice) -> "Dense":
        return self if self.shared else Dense(take(self.matrix, index))

    def apply(self, sources: Tensor) -> Tensor:
        return times(sources, self._transposed)

    def adjoint(self, data: Tensor) -> Tensor:
        return times(data, self.matrix.conj())

    def closed_form(self, data: Tensor, ridge: Tensor) -> Tensor:
        if self.rows > self.columns:
            basis, square = self.compressed()
            return square.closed_form(basis.adjoint(data), ridge)
        spectrum = self.spectrum()
        return spectrum.rotated.adjoint(spectrum.solve(spectrum.basis.adjoint(data), ridge))

    def derived(self, name: Any, compute: Callable[[], Derived]) -> Derived:
        if name not in self._memo:
            self._memo[name] = compute()
        return self._memo[name]

    def column_norms(self) -> Tensor:
        def compute() -> Tensor:
            peak = self.matrix.detach().abs().amax(1, keepdim=True)
            scaled = self.matrix / torch.where(peak == 0, 1.0, peak)
            return safe.sqrt(safe.squared(scaled).sum(1)) * peak[:, 0]

        return self.derived("column norms", compute)

    def divided(self, norms: Tensor) -> "Dense":
        return Dense((self.matrix / norms[:, None]).contiguous(), much_used=True)

    def squared_norm(self) -> Tensor:
        if min(self.rows, self.columns) > _SQUARING_ORDER:
            return self.derived("norm", super().squared_norm)
        wide = self.matrix if self.rows <= self.columns else self.matrix.mH
        return self.derived("norm", lambda: factor.eigenvalue_bound(wide @ wide.mH))

    def weighted_gram(self, weights: Tensor) -> Tensor:
        """`A diag(weights) A^H` for `(batch, columns)` real weights."""
        matrix = self.matrix
        if not self.shared or self.rows**2 * self.columns > _OUTER_TABLE:
            return (matrix * weights[:, None]) @ matrix.mH
        # For a small matrix one flat product beats a batch of tiny ones.
        outer = (matrix.mT[..., None] * matrix.mH[..., None, :]).flatten(2)
        return times(weights, outer).unflatten(1, (self.rows, self.rows))

    def compressed(self) -> tuple["Dense", "Dense"]:
        """`Q` and the square `R` of a tall `A = Q R`: `|x - A s|` varies as `|Q^H x - R s|`."""

        def compute() -> tuple[Dense, Dense]:
            # Rows at rounding level give full rank, without which QR has no gradient.
            norms = self.column_norms().detach()
            guard = torch.diag_embed(epsilon(norms) * torch.where(norms == 0, 1.0, norms))
            q, r = kernels.qr(torch.cat([self.matrix, guard.to(self.matrix.dtype)], 1))
            return Dense(q[:, : self.rows]), Dense(r * (norms != 0)[:, None])

        return self.derived("compressed", compute)

    def whitened(self, ridge: float) -> tuple["Dense", "Dense"]:
        """`V` and `V A`, where `V (A A^H + c I) V^H = I`.

        `c` is `ridge` times the geometric mean of the eigenvalues of `A A^H`, which one dominant
        direction, as in a non-negative matrix, hardly moves.
        """

        def compute() -> tuple[Dense, Dense]:
            gram = self.matrix @ self.matrix.mH
            mean = safe.rms(self.matrix.flatten(1)).square() * self.columns
            pivots = factor.diagonal(factor.cholesky(gram, _LEAST_RIDGE * mean))
            typical = (2 * pivots.log().mean(1, keepdim=True)).exp()
            root = factor.cholesky(gram, ridge * typical)
            whitener = torch.linalg.solve_triangular(root, factor.identity(root), upper=False)
            return Dense(whitener), Dense(whitener @ self.matrix)

        return self.derived(("whitened", ridge), compute)

    def spectrum(self) -> "Spectrum":
        def compute() -> Spectrum:
            fixed = self.matrix.detach()
            basis = kernels.eigh((fixed @ fixed.mH).nan_to_num())[1]
            rotated = basis.mH @ self.matrix
            coupling = None
            if rotated.requires_grad:
                gram = rotated @ rotated.mH
                coupling = Dense((gram - gram.detach()) * (1 - factor.identity(gram)))
            eigenvalues = safe.squared(rotated).sum(2)
            return Spectrum(Dense(basis), Dense(rotated, much_used=True), eigenvalues, coupling)

        return self.derived("spectrum", compute)


class Spectrum(NamedTuple):
    """`A` in the basis of its left singular vectors, where `A A^H` is diagonal.

    Singular vectors have no derivative at repeated values, so the basis is held fixed, and
    `coupling`, the off-diagonal of `A A^H`, zero in value, carries that part of the gradient.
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
