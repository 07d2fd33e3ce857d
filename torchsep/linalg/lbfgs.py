"""The limited-memory BFGS direction for a batch, around any preconditioner."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.linalg import factor


class Memory(NamedTuple):
    """Steps and the changes of gradient that they caused, `(batch, pairs, size)`, oldest first.

    An empty slot is zero, so every item of a batch can have its own number of pairs.
    """

    steps: Tensor
    changes: Tensor

    def remember(self, step: Tensor, change: Tensor) -> "Memory":
        """Add a pair of any shape `(batch, ...)`, unless it shows no positive curvature."""
        if not self.steps.shape[1]:
            return self
        step, change = step.flatten(1), change.flatten(1)
        curvature = safe.inner(step, change)
        useful = curvature > 1e-4 * (safe.energy(step) * safe.energy(change)).detach().sqrt()
        # The direction does not depend on a pair's scale, and at this one none can underflow.
        scale = torch.where(useful, curvature, 1.0).detach().rsqrt()
        return Memory(
            *(
                torch.where(
                    useful[..., None], torch.cat([old[:, 1:], (scale * new)[:, None]], 1), old
                )
                for old, new in zip(self, (step, change), strict=True)
            )
        )

    def kept(self, items: Tensor) -> "Memory":
        """Only the `(batch,)` items for which the mask holds keep their pairs."""
        return Memory(*(part * items[:, None, None] for part in self))

    def solve(self, gradient: Tensor, precondition: Callable[[Tensor], Tensor]) -> Tensor:
        """The inverse Hessian times `gradient`: the two-loop recursion as two triangular solves."""
        if not self.steps.shape[1]:
            return precondition(gradient)
        shape, gradient = gradient.shape, gradient.flatten(1)
        products = self.steps @ self.changes.mT
        curvatures = factor.diagonal(products)
        upper = products + torch.diag_embed(curvatures == 0)
        first = torch.linalg.solve_triangular(upper, self.steps @ gradient[..., None], upper=True)
        direction = gradient - (first.mT @ self.changes)[:, 0]
        direction = precondition(direction.reshape(shape)).flatten(1)
        rest = curvatures[..., None] * first - self.changes @ direction[..., None]
        second = torch.linalg.solve_triangular(upper.mT, rest, upper=False)
        return (direction + (second.mT @ self.steps)[:, 0]).reshape(shape)
