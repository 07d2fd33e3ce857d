"""Two ways to hold a dense `System`: by its QR, and by its normal equations."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import safe
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, kernels
from torchsep.nonlinear.dense.jacobians import irregular

# Of a unit column, this many epsilons are rounding error.
_DEPENDENT = 32


class Triangle(NamedTuple):
    """`R` and `Q^T r` from the QR of `J`, which serve any rank and condition.

    A column that depends on the earlier ones has a row of zeros.
    """

    upper: Tensor
    rotated: Tensor

    @staticmethod
    def of(jacobian: Tensor, residuals: Tensor) -> "Triangle":
        """For `(batch, n, p)` and `(batch, n)`."""
        # Without full rank, QR has no gradient. So a first one finds the dependent columns, and in
        # the second each of those is a unit vector in rows of its own.
        guard = torch.full_like(jacobian[:, 0].detach(), epsilon(jacobian))
        first = kernels.qr(_above(jacobian.detach(), guard), with_basis=False)[1]
        dependent = factor.diagonal(first).abs() <= _DEPENDENT * guard
        dropped = jacobian * dependent[:, None]
        q, upper = kernels.qr(_above(jacobian - dropped, guard + dependent))
        q = q[:, : jacobian.shape[1]]
        upper, rotated = upper + q.mT @ dropped, (residuals[:, None] @ q)[:, 0]
        return Triangle(upper * ~dependent[..., None], rotated * ~dependent)

    def gradient(self) -> Tensor:
        return (self.upper * self.rotated[..., None]).sum(1)

    def reducible(self) -> Tensor:
        return self.rotated.norm(dim=1)

    def curvature(self, step: Tensor) -> Tensor:
        return safe.energy((self.upper * step[:, None]).sum(2))[:, 0]

    def solve(self, damping: Tensor | None = None) -> Tensor:
        upper, rotated = invertible(self.upper), self.rotated[..., None]
        if damping is not None:
            q, upper = kernels.qr(_above(self.upper, damping.clamp(min=epsilon(damping))))
            rotated = q.mT @ functional.pad(rotated, (0, 0, 0, damping.shape[1]))
        return -torch.linalg.solve_triangular(upper, rotated, upper=True)[..., 0]

    def for_errors(self, norms: Tensor) -> tuple[Tensor]:
        return (self.upper * norms.unsqueeze(1),)


class Normal(NamedTuple):
    """`J^T J` and `J^T r`: twice as quick, but only for well-conditioned problems.

    Attributes:
        gram: With 1 on the diagonal, also for a parameter that is not free.
        newton: The undamped solution, without a gradient, as the next.
        removable: What `reducible` gives.
    """

    gram: Tensor
    slope: Tensor
    newton: Tensor
    removable: Tensor

    @staticmethod
    def of(gram: Tensor, slope: Tensor) -> tuple["Normal", Tensor]:
        """Also which items keep half of their digits."""
        downhill = -slope.detach()
        # A nearly singular matrix may have no small pivot, but it magnifies most vectors.
        probe = irregular(downhill).expand_as(downhill)
        both, definite = factor.solve_unguarded(gram.detach(), torch.stack([downhill, probe], 2))
        newton, magnified = both.unbind(2)
        sound = definite & (magnified.norm(dim=1) < epsilon(gram) ** -0.5)
        return Normal(gram, slope, newton, (downhill * newton).sum(1).abs().sqrt()), sound

    def gradient(self) -> Tensor:
        return self.slope

    def reducible(self) -> Tensor:
        return self.removable

    def curvature(self, step: Tensor) -> Tensor:
        return (self.gram * step.unsqueeze(1) * step.unsqueeze(2)).sum((1, 2))

    def solve(self, damping: Tensor | None = None) -> Tensor:
        if damping is None:
            return self.newton
        damped = self.gram + damping.square().diag_embed()
        return -factor.solve_unguarded(damped, self.slope.unsqueeze(2))[0].squeeze(2)

    def for_errors(self, norms: Tensor) -> tuple[Tensor]:
        return (factor.try_cholesky(self.gram)[0].mT * norms.unsqueeze(1),)


def invertible(upper: Tensor) -> Tensor:
    """With 1 on the diagonal of each row of zeros."""
    return upper + torch.diag_embed(factor.diagonal(upper) == 0)


def _above(matrix: Tensor, diagonal: Tensor) -> Tensor:
    return torch.cat([matrix, torch.diag_embed(diagonal)], 1)
