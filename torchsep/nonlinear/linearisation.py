"""The linear model of the residuals at a point."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class System(Protocol):
    """`|J d + r|` for columns of length 1 or 0. Steps are `(batch, p)`, and numbers `(batch,)`."""

    def gradient(self) -> Tensor:
        """`J^T r`."""

    def reducible(self) -> Tensor:
        """The length of the part of `r` that a step could remove."""

    def curvature(self, step: Tensor) -> Tensor:
        """`|J step|^2`."""

    def solve(self, damping: Tensor | None = None) -> Tensor:
        """The `d` that minimises `|J d + r|^2 + |damping * d|^2`."""

    def for_errors(self, norms: Tensor) -> tuple[Tensor, ...]:
        """What the covariance is computed from, for columns of these lengths."""


class Linearisation(NamedTuple):
    """`|J d + r| / unit` for a step `d`, whose entries `system` takes as `scaled(d)`.

    Attributes:
        unit: A power of 2. Lengths here are divided by it and costs by its square, so that data of
            any size can be squared. Shape `(batch,)`, as the next three.
        cost: The cost.
        length: `|r|`.
        rounding: About the rounding error of `length`.
        norms: Of the Jacobian's columns, or 0 for a zero column; `(batch, p)`, as the next two.
        gains: `norms / unit`.
        free: 0 for a parameter that the gradient presses against its bound, and 1 otherwise.
        system: With the columns of the parameters that are not free zeroed.
    """

    unit: Tensor
    cost: Tensor
    length: Tensor
    rounding: Tensor
    norms: Tensor
    gains: Tensor
    free: Tensor
    system: System

    def is_finite(self) -> Tensor:
        return self.cost + self.norms.amax(1) < torch.inf

    def is_rounding(self) -> Tensor:
        """Whether a step could remove nothing but rounding error."""
        return self.system.reducible() <= 0.1 * self.rounding

    def cost_rounding(self) -> Tensor:
        return (self.rounding + self.rounding) * self.length.detach()

    def cost_in(self, other: "Linearisation") -> Tensor:
        """The cost in another point's unit."""
        return self.cost * (self.unit / other.unit).square()

    def fall_to(self, cost: Tensor) -> Tensor:
        """How much lower that cost is, with the benefit of the doubt that rounding leaves."""
        return self.cost - cost + self.cost_rounding()

    def predicted_fall(self, step: Tensor) -> Tensor:
        scaled = self.scaled(step)
        slope = (self.system.gradient() * scaled).sum(1)
        return torch.add(slope, self.system.curvature(scaled), alpha=0.5).neg().clamp(min=0)

    def step(self, damping: Tensor | None = None) -> Tensor:
        """The `d` that minimises `|J d + r|^2 + |damping * norms * d|^2`."""
        return self.unscaled(self.system.solve(damping))

    def scaled(self, step: Tensor) -> Tensor:
        """By how much each entry of a step would move the residuals by itself."""
        return self.gains * step

    def unscaled(self, step: Tensor) -> Tensor:
        return step * self.free / self.gains.masked_fill(self.gains.logical_not(), torch.inf)


def gains_of(norms: Tensor, unit: Tensor) -> Tensor:
    return (norms / unit.unsqueeze(1)).clamp(max=torch.finfo(norms.dtype).max)
