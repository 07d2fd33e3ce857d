"""The `System` of terms, which keeps the Jacobian itself, as each way solves it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.nonlinear.terms.block_jacobi import in_fixed_steps
from torchsep.nonlinear.terms.host import UNFELT, HostSolver, on_host
from torchsep.nonlinear.terms.matrix import BlockMatrix


class Sparse(NamedTuple):
    """A `classical` one is factorised on the host. Any other takes a set number of iterations.

    Attributes:
        absent: 1 for a column of zeros, and 0 for the others.
        newton: The undamped solution, or in the fixed way the steepest descent.
    """

    matrix: BlockMatrix
    absent: Tensor
    slope: Tensor
    newton: Tensor
    host: HostSolver
    classical: bool

    def gradient(self) -> Tensor:
        return self.slope

    def reducible(self) -> Tensor:
        return safe.sqrt(-safe.inner(self.slope, self.newton))[:, 0]

    def curvature(self, step: Tensor) -> Tensor:
        return safe.energy(self.matrix.flat_product(step))[:, 0]

    def solve(self, damping: Tensor | None = None) -> Tensor:
        if damping is None:
            return self.newton
        diagonal = damping.square()
        if not self.classical:
            diagonal = self.absent + diagonal + self.host.shift
            return in_fixed_steps(self.matrix, diagonal, -self.slope)
        felt = safe.inner(diagonal * self.newton, self.newton)
        slight = felt <= -UNFELT * safe.inner(self.slope, self.newton)
        if (slight | (diagonal <= self.host.shift)).all():
            return self.newton
        return self.factorised(diagonal)

    def factorised(self, diagonal: Tensor | float) -> Tensor:
        """The step for `J^T J + diag(diagonal)`."""
        if torch.compiler.is_compiling():  # SciPy's work is not to be traced
            return torch.compiler.disable(self.factorised)(diagonal)
        matrix, rhs = self.host.placed(self.matrix), on_host(-self.slope)
        return self.host.step(matrix, on_host(self.absent + diagonal), rhs).to(self.slope)

    def for_errors(self, norms: Tensor) -> tuple[Tensor, ...]:
        return self.matrix.scaled(norms).blocks
