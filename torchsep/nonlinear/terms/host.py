"""The classical way's solver: a sparse factorisation on the host, in float64, for any device."""

import warnings
from collections.abc import Iterable
from functools import cache, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.func import debug_unwrap

from torchsep.core import safe
from torchsep.core.devices import everywhere
from torchsep.core.implicit import through_symmetric, with_implicit_gradient
from torchsep.core.solution import ConvergenceWarning
from torchsep.linalg.conjugate_gradient import Product, conjugate_gradient
from torchsep.nonlinear.terms.matrix import BlockMatrix, Pattern

if TYPE_CHECKING:
    from torchsep.nonlinear.terms.cholesky import SparseCholesky

# A damping that adds less than this share to a step's curvature does not change the step.
UNFELT = 1e-3
# The most conjugate gradients that take the shift off a step, and off an error or a derivative.
_STEP_ITERATIONS, _EXACT_ITERATIONS = 50, 1000
# An entry of the Jacobian is uncertain by this many epsilons.
_UNCERTAIN = 30


def on_host(tensor: Tensor) -> Tensor:
    return tensor.to("cpu").double()


class HostSolver:
    """Solves `(J^T J + diag(diagonal)) x = rhs`, for columns of length 1; all `(batch, columns)`.

    What it factorises has a `shift` on the diagonal, so that a singular matrix has a factor too. A
    long path bends so easily that the shift would hold it back. Products with `J` still resolve
    such bends, so conjugate gradients take the shift off again.
    """

    def __init__(self, pattern: Pattern, dtype: torch.dtype) -> None:
        self._given, self.epsilon = pattern, torch.finfo(dtype).eps
        self.shift = max((_UNCERTAIN * self.epsilon) ** 2, 256 * torch.finfo(torch.float64).eps)
        self._pattern: Pattern | None = None
        self._cholesky: SparseCholesky | None = None

    def placed(self, matrix: BlockMatrix) -> BlockMatrix:
        """On the host, as the methods below take their matrices and vectors."""
        if self._pattern is None:
            indices = (debug_unwrap(index.to("cpu")) for index in self._given.indices)
            self._pattern = Pattern(indices, self._given.columns)
        return BlockMatrix(tuple(map(on_host, matrix.blocks)), self._pattern)

    def step(self, matrix: BlockMatrix, diagonal: Tensor, rhs: Tensor) -> Tensor:
        """For an `rhs` that is `J^T` times residuals of about 1; its derivative is exact."""
        held = BlockMatrix(tuple(block.detach() for block in matrix.blocks), matrix.pattern)
        solution = self._step(held, diagonal.detach(), rhs.detach())
        if not torch.is_grad_enabled():
            return solution
        solve = partial(self.derivative, held, diagonal.detach())
        return with_implicit_gradient(solution, matrix.normal(diagonal)(solution) - rhs, solve)

    def derivative(
        self, matrix: BlockMatrix, diagonal: Tensor, rhs: Tensor, hessian: Product | None = None
    ) -> Tensor:
        """As `exactly`, with a warning in place of the flags."""
        inverse = self.inverse(matrix, diagonal)
        solution, _, failed = self.exactly(matrix, diagonal, inverse, rhs, hessian)
        if everywhere(~failed):
            return solution
        warn_unsolved("a derivative", "so it is approximate, and may be far off")
        # The Hessian's products are rounded to the data's dtype, and those of J are not.
        nearest = self.exactly(matrix, diagonal, inverse, rhs)[0] if hessian else solution
        return torch.where(failed, nearest, solution)

    def exactly(
        self,
        matrix: BlockMatrix,
        diagonal: Tensor,
        inverse: Product,
        rhs: Tensor,
        hessian: Product | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Solve without the shift; with a `hessian`, for that matrix, which must be near this one.

        Returns:
            The solution; whether `rhs` leads into a null space, which the solution leaves out; and
            whether the iteration failed, so that the shift is still there. Those are `(batch, 1)`.
        """
        shifted, normal = inverse(rhs), matrix.normal(diagonal)
        energy, softest = safe.inner(rhs, shifted), shifted
        for _ in range(3):  # each round leaves only what the shift holds back
            softest = softest - inverse(normal(softest))
        null = self._is_null(matrix, diagonal, softest)
        singular = null & (safe.inner(rhs, softest) > energy / 2)

        def outside_null(left: Tensor) -> Tensor:
            """It spares a null space, in which a Hessian may curve slightly either way."""
            eased = inverse(left)
            return eased if everywhere(~null) else torch.where(null, inverse(normal(eased)), eased)

        # Where the shift holds back a null vector and nothing else, `J^T J` needs no iteration.
        done = singular if hessian else null
        product, wanted = hessian or normal, rhs * ~done
        enough = (self.epsilon if hessian else torch.finfo(rhs.dtype).eps) ** 0.5
        solution = _iterated(product, outside_null, wanted, _EXACT_ITERATIONS, enough)
        left = wanted - product(solution)
        failed = ~(safe.inner(left, outside_null(left)) <= enough * energy) & energy.isfinite()
        return torch.where(done | failed, shifted - softest, solution), singular, failed

    def inverse(self, matrix: BlockMatrix, diagonal: Tensor) -> Product:
        """That of the shifted matrix. It holds until the next one is used."""
        plain = [debug_unwrap(part.detach()) for part in (diagonal, *matrix.blocks)]
        # Only inside the map are tensors free of the transforms of torch.func, as SciPy needs them.
        factorised = cache(lambda: self._factorised(plain[0], plain[1:], matrix.pattern))
        return partial(through_symmetric, lambda rhs: factorised().solve(rhs.detach()))

    def _factorised(
        self, diagonal: Tensor, blocks: Iterable[Tensor], pattern: Pattern
    ) -> "SparseCholesky":
        # SciPy's sparse modules take a moment to load, which a dense fit need not spend.
        from torchsep.nonlinear.terms.cholesky import SparseCholesky

        self._cholesky = self._cholesky or SparseCholesky(pattern)
        self._cholesky.factorise(BlockMatrix(tuple(blocks), pattern), diagonal + self.shift)
        return self._cholesky

    def _step(self, matrix: BlockMatrix, diagonal: Tensor, rhs: Tensor) -> Tensor:
        inverse, noise = self.inverse(matrix, diagonal), (1e3 * self.epsilon) ** 2 / self.shift
        solution = inverse(rhs)
        # In a null space, the shift alone would leave the rounding noise of `rhs`.
        quiet = self.shift * safe.energy(solution) <= noise
        if quiet.any():
            solution = torch.where(quiet, solution - self.shift * inverse(solution), solution)
        held_back = self.shift * safe.energy(solution)
        soft = held_back > (UNFELT * safe.inner(rhs, solution)).clamp(min=noise)
        if not soft.any():
            return solution
        unshifted = _iterated(matrix.normal(diagonal), inverse, rhs, _STEP_ITERATIONS, UNFELT)
        return torch.where(soft, unshifted, solution)

    def _is_null(self, matrix: BlockMatrix, diagonal: Tensor, direction: Tensor) -> Tensor:
        """Whether rounding the entries of `J` could account for all the curvature that way."""
        sizes = matrix._replace(blocks=tuple(block.abs() for block in matrix.blocks))
        image, bound = matrix.flat_product(direction), sizes.flat_product(direction.abs())
        curvature = safe.energy(image) + safe.inner(diagonal * direction, direction)
        return curvature <= _UNCERTAIN * self.epsilon * safe.inner(image.abs(), bound)


def _iterated(product: Product, inverse: Product, rhs: Tensor, most: int, error: float) -> Tensor:
    return conjugate_gradient(
        product, rhs, most, precondition=inverse, precision=error, stop_early=True
    )


def warn_unsolved(what: str, consequence: str) -> None:
    warnings.warn(
        f"the equations of {what} of these terms are too near singular to solve, {consequence}; "
        "use float64, and fix a parameter for each way in which the whole can move freely",
        ConvergenceWarning,
        stacklevel=2,
    )
