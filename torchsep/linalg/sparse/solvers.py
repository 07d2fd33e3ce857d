"""Solving the damped normal equations of a `BlockMatrix` whose columns have unit length."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import devices, safe
from torchsep.core.batch import tree_map
from torchsep.core.implicit import with_implicit_gradient
from torchsep.core.tensors import epsilon
from torchsep.linalg.conjugate_gradient import Product, conjugate_gradient
from torchsep.linalg.sparse.block_jacobi import ORDER, block_jacobi
from torchsep.linalg.sparse.matrix import BlockMatrix, Pattern

_UNSHIFTING_STEPS = 50
# An earlier factor is tried on a matrix of this many columns, if no entry has changed by more.
_REUSE_COLUMNS, _REUSE_CHANGE = 1000, 0.05
# It serves if refining a step once changes it by less than this share, so its square is left.
_REUSE_ERROR = 0.03
# A damping that adds less than this share to the undamped step's curvature does not change it.
_UNFELT = 1e-3


class NormalSolver:
    """Conjugate gradients, for any device. Unless `exact`, they take a set number of steps.

    Attributes:
        shift: It is added to the diagonal, so that a singular matrix has a solution too.
    """

    def __init__(self, like: Tensor, exact: bool) -> None:
        self.exact, self.dtype = exact, like.dtype
        self.shift = max((30 * epsilon(like)) ** 2, 256 * torch.finfo(torch.float64).eps)

    def solve(self, matrix: BlockMatrix, diagonal: Tensor, rhs: Tensor) -> Tensor:
        """The `x` with `(J^T J + diag(diagonal)) x = rhs`; all three are `(batch, columns)`."""
        diagonal = diagonal + self.shift
        if not self.exact:
            columns = rhs.shape[1]
            steps = 2 if columns <= ORDER else math.ceil(4 * columns**0.5)
            product, inverse = product_of(matrix, diagonal), self.inverse(matrix, diagonal)
            return conjugate_gradient(product, rhs, steps, precondition=inverse)
        held = tree_map(lambda t: t.detach() if isinstance(t, Tensor) else t, (matrix, diagonal))
        solution = self.step(*held, rhs.detach())
        if not torch.is_grad_enabled():
            return solution
        defect = product_of(matrix, diagonal)(solution) - rhs
        return with_implicit_gradient(solution, defect, lambda g: self.converged(*held, g))

    def solved(self, product: Product, inverse: Product, rhs: Tensor) -> Tensor:
        """The solution for the very `product` that `inverse` was made for."""
        return self.refined(product, inverse, rhs)

    def inverse(self, matrix: BlockMatrix, diagonal: Tensor) -> Product:
        """About that of `J^T J + diag(diagonal)`. It holds until this solver's next call."""
        return block_jacobi(matrix, diagonal)

    def converged(self, matrix: BlockMatrix, diagonal: Tensor, rhs: Tensor) -> Tensor:
        return self.refined(product_of(matrix, diagonal), self.inverse(matrix, diagonal), rhs)

    def step(self, matrix: BlockMatrix, diagonal: Tensor, rhs: Tensor) -> Tensor:
        """As `converged`, for an `rhs` that is `J^T` times residuals of about 1 at most."""
        return self.converged(matrix, diagonal, rhs)

    def refined(self, product: Product, inverse: Product, rhs: Tensor) -> Tensor:
        """The solution for any symmetric `product` that `inverse` roughly undoes."""
        steps, precision = 4 * rhs.shape[1] + 20, epsilon(rhs) ** 0.5
        return conjugate_gradient(
            product, rhs, steps, precondition=inverse, precision=precision, stop_early=True
        )


class DirectSolver(NormalSolver):
    """A sparse factorisation on the CPU, in float64 whatever the data's dtype."""

    def __init__(self, like: Tensor, pattern: Pattern) -> None:
        # SciPy's sparse modules take a moment to load, which a dense fit need not spend.
        from torchsep.linalg.sparse.cholesky import SparseCholesky

        super().__init__(like, exact=True)
        self.dtype, self._factor = torch.float64, SparseCholesky(pattern)
        self._noise = (1e3 * epsilon(like)) ** 2 / self.shift
        self._factorised: tuple[Tensor, ...] = ()

    def inverse(self, matrix: BlockMatrix, diagonal: Tensor) -> Product:
        self._factor.factorise(matrix, diagonal)
        self._factorised = (diagonal, *matrix.blocks)
        return self._factor.solve

    def solved(self, product: Product, inverse: Product, rhs: Tensor) -> Tensor:
        return inverse(rhs)

    def converged(self, matrix: BlockMatrix, diagonal: Tensor, rhs: Tensor) -> Tensor:
        return self._without_noise(self.inverse(matrix, diagonal)(rhs))

    def step(self, matrix: BlockMatrix, diagonal: Tensor, rhs: Tensor) -> Tensor:
        if (solution := self._by_earlier_factor(matrix, diagonal, rhs)) is not None:
            return solution
        solution = self.inverse(matrix, diagonal)(rhs)
        if not (self.shift * safe.energy(solution) > self._noise).all():
            solution = self._without_noise(solution)
        # A very long path bends so easily that the shift holds it back. Products with J still
        # resolve such bends, so conjugate gradients take the shift off again.
        held_back = self.shift * safe.energy(solution)
        soft = held_back > (_UNFELT * safe.inner(rhs, solution)).clamp(min=self._noise)
        if not soft.any():
            return solution
        product = product_of(matrix, diagonal - self.shift)
        unshifted = conjugate_gradient(
            product,
            rhs,
            _UNSHIFTING_STEPS,
            precondition=self._factor.solve,
            precision=1e-3,
            stop_early=True,
        )
        return torch.where(soft, unshifted, solution)

    def _without_noise(self, solution: Tensor) -> Tensor:
        """Remove the rounding noise that the shift alone would leave in a null space."""
        return solution - self.shift * self._factor.solve(solution)

    def _by_earlier_factor(
        self, matrix: BlockMatrix, diagonal: Tensor, rhs: Tensor
    ) -> Tensor | None:
        """The step, if the last factor still serves, as it does near a minimum."""
        earlier = self._factorised
        if not earlier or earlier[0].shape != diagonal.shape or rhs.shape[1] < _REUSE_COLUMNS:
            return None
        pairs = zip(earlier[1:], matrix.blocks, strict=True)
        if not torch.equal(earlier[0], diagonal) or not all(
            (old - new).abs_().max() <= _REUSE_CHANGE for old, new in pairs
        ):
            return None
        first = self._factor.solve(rhs)
        left = rhs - product_of(matrix, diagonal)(first)
        second = self._factor.solve(left)
        # A null space, or a bend that the shift holds back, fails this test too.
        serves = safe.inner(left, second) <= _REUSE_ERROR**2 * safe.inner(rhs, first)
        return first + second if serves.all() else None


def solver_for(pattern: Pattern, like: Tensor, classical: bool) -> NormalSolver:
    if classical and devices.is_host(like):
        return DirectSolver(like, pattern)
    return NormalSolver(like, exact=classical)


def product_of(matrix: BlockMatrix, diagonal: Tensor) -> Product:
    return lambda x: torch.addcmul(matrix.adjoint(matrix.apply(x)), diagonal, x)


class Sparse(NamedTuple):
    """A `Reduced` problem that keeps `J` itself, in the dtype of its solver.

    Attributes:
        absent: 1 for a column of zeros and 0 for the others, in the solver's dtype too.
        newton: The undamped solution, or in the fixed way the steepest descent.
    """

    matrix: BlockMatrix
    absent: Tensor
    slope: Tensor
    newton: Tensor
    solver: NormalSolver

    def gradient(self) -> Tensor:
        return self.slope

    def reducible(self) -> Tensor:
        return safe.sqrt(-safe.inner(self.slope, self.newton))[:, 0]

    def curvature(self, step: Tensor) -> Tensor:
        rows = self.matrix.apply(step.to(self.solver.dtype))
        return safe.energy(torch.cat([part.flatten(1) for part in rows], 1))[:, 0].to(step.dtype)

    def solve(self, damping: Tensor | None = None) -> Tensor:
        if damping is None:
            return self.newton
        diagonal = damping.square()
        if self.solver.exact:
            felt = safe.inner(diagonal * self.newton, self.newton)
            slight = felt <= -_UNFELT * safe.inner(self.slope, self.newton)
            if (slight | (diagonal <= self.solver.shift)).all():
                return self.newton
        return self.solution(diagonal)

    def solution(self, diagonal: Tensor | float) -> Tensor:
        rhs = -self.slope.to(self.solver.dtype)
        return self.solver.solve(self.matrix, self.absent + diagonal, rhs).to(self.slope.dtype)

    def solve_nearby(self, product: Product, rhs: Tensor) -> Tensor:
        """The solution for a matrix that is near `J^T J`, such as the whole Hessian."""
        inverse = self.solver.inverse(self.matrix, self.absent + self.solver.shift)
        return self.solver.refined(product, lambda r: inverse(r.to(self.solver.dtype)).to(r), rhs)
