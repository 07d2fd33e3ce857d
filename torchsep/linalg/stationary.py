"""The implicit gradient of a minimum, without forming its Hessian."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.devices import everywhere
from torchsep.core.implicit import with_implicit_gradient
from torchsep.core.solution import ConvergenceWarning
from torchsep.core.tensors import epsilon
from torchsep.linalg.conjugate_gradient import conjugate_gradient

_MOST_STEPS = 1000
# The share of their right side that the gradient's equations may miss.
_UNSOLVED = 0.01


def with_minimum_gradient(
    point: Tensor,
    gradient_at: Callable[[Tensor], Tensor],
    scale: Tensor,
) -> Tensor:
    """Return `point`, a minimum, with its gradient with respect to what `gradient_at` closes over.

    Args:
        point: The minimum, detached; shape `(batch, size)`.
        gradient_at: The gradient of the cost, which is zero at `point`.
        scale: About the inverse root of the Hessian's diagonal, and zero for the entries that a
            constraint or a kink of the cost holds in place.
    """
    point, scale = point.detach(), scale.detach()

    def solve_hessian(rhs: Tensor) -> Tensor:
        curvature = torch.func.vjp(gradient_at, point)[1]

        def product(direction: Tensor) -> Tensor:
            # The shift bounds the answer where the minimum is not unique.
            return scale * curvature(scale * direction)[0] + 8 * epsilon(direction) * direction

        solution = conjugate_gradient(product, scale * rhs, _MOST_STEPS, stop_early=True)
        unit = safe.rms(scale * rhs)
        missed = safe.energy((product(solution) - scale * rhs) / unit) / rhs.shape[1]
        if not everywhere(~(missed > _UNSOLVED**2)):
            warnings.warn(
                "an implicit gradient is inexact, because its equations are too ill-conditioned; "
                "use float64, or differentiate through the steps",
                ConvergenceWarning,
                stacklevel=1,
            )
        return scale * solution

    return with_implicit_gradient(point, gradient_at(point), solve_hessian)
