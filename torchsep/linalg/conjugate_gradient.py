"""Conjugate gradients on a batch of symmetric systems."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.devices import everywhere
from torchsep.core.tensors import epsilon

Product = Callable[[Tensor], Tensor]


def conjugate_gradient(
    product: Product,
    rhs: Tensor,
    steps: int,
    *,
    stop_early: bool = False,
    along: Tensor | None = None,
    precision: float = 0.0,
    precondition: Product = lambda residual: residual,
) -> Tensor:
    """Approach the `z` with `product(z) = rhs`, from zero; both have shape `(batch, size)`.

    `product` must be symmetric and positive semi-definite, and `precondition` about its inverse. An
    item whose residual has reached rounding level, or `precision` times its first size, stands
    still, which keeps its gradient finite. `stop_early` leaves the loop once all do, at the price
    of a host synchronisation per step. With `along`, the start is the best multiple of that vector.
    """

    def descent(residual: Tensor) -> tuple[Tensor, Tensor]:
        eased = precondition(residual)
        return eased, safe.energy(residual) if eased is residual else safe.inner(residual, eased)

    size = safe.rms(rhs.detach())
    residual = rhs / size
    solution = torch.zeros_like(residual)
    direction, energy = descent(residual)
    enough = energy.detach() * max(8 * epsilon(rhs), precision) ** 2
    if along is not None:
        along = along / safe.rms(along.detach())
        image = product(along)
        length = safe.divide(safe.inner(along, residual), safe.inner(along, image))
        solution, residual = length * along, residual - length * image
        direction, energy = descent(residual)
    for step in range(steps):
        image = product(direction)
        curvature = safe.inner(direction, image)
        still = (energy <= enough) | (curvature <= enough * epsilon(rhs))
        if stop_early and everywhere(still | energy.isnan()):
            break
        length = torch.where(still, 0.0, energy / torch.where(still, 1.0, curvature))
        solution = torch.addcmul(solution, length, direction)
        if step + 1 < steps:
            residual = torch.addcmul(residual, length, image, value=-1)
            previous, (eased, energy) = energy, descent(residual)
            direction = torch.addcmul(eased, energy / torch.where(still, 1.0, previous), direction)
    return solution * size
