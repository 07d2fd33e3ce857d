"""Conjugate gradients on a batch of symmetric systems."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.devices import everywhere
from torchsep.core.tensors import epsilon

Product = Callable[[Tensor], Tensor]


def conjugate_gradient(product: Product, rhs: Tensor, steps: int, **options: Any) -> Tensor:
    """Approach the `z` with `product(z) = rhs`, by the sum of the `conjugate_steps`."""
    solution = 0 * rhs
    for length, direction, _ in conjugate_steps(lambda z: (product(z),), rhs, steps, **options):
        solution = torch.addcmul(solution, length, direction)
    return solution


def conjugate_steps(
    products: Callable[[Tensor], tuple[Tensor, ...]],
    rhs: Tensor,
    steps: int,
    *,
    stop_early: bool = False,
    along: Tensor | None = None,
    precision: float = 0.0,
    floor: Tensor | None = None,
    precondition: Product = lambda residual: residual,
) -> Iterator[tuple[Tensor, Tensor, tuple[Tensor, ...]]]:
    """Each step's length, direction and `products`, from zero to the `z` with `H z = rhs`.

    `products(z)` gives `H z`, then whatever the caller wants to keep of its making; `z` has shape
    `(batch, size)`. `H` must be symmetric and positive semi-definite, and `precondition` about its
    inverse. An item stands still once its residual has reached rounding level, `precision` times
    its first size, or the energy `floor`; that keeps its gradient finite. `stop_early` ends once
    all do, at the price of a host synchronisation per step. With `along`, the start is the best
    multiple of that vector.
    """

    def descent(residual: Tensor) -> tuple[Tensor, Tensor]:
        eased = precondition(residual)
        return eased, safe.energy(residual) if eased is residual else safe.inner(residual, eased)

    size = safe.rms(rhs.detach())
    residual = rhs / size
    direction, energy = descent(residual)
    enough = energy.detach() * max(8 * epsilon(rhs), precision) ** 2
    if floor is not None:
        enough = torch.maximum(enough, floor / size.square())
    if along is not None:
        along = along / safe.rms(along.detach())
        images = products(along)
        length = safe.divide(safe.inner(along, residual), safe.inner(along, images[0]))
        yield length * size, along, images
        residual = residual - length * images[0]
        direction, energy = descent(residual)
    for step in range(steps):
        images = products(direction)
        curvature = safe.inner(direction, images[0])
        still = (energy <= enough) | (curvature <= enough * epsilon(rhs))
        if stop_early and everywhere(still | energy.isnan()):
            break
        length = torch.where(still, 0.0, energy / torch.where(still, 1.0, curvature))
        yield length * size, direction, images
        if step + 1 < steps:
            residual = torch.addcmul(residual, length, images[0], value=-1)
            previous, (eased, energy) = energy, descent(residual)
            direction = torch.addcmul(eased, energy / torch.where(still, 1.0, previous), direction)
