"""The linear model of the residuals at a point, reduced to a small triangle."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.linalg import triangular
from torchsep.nonlinear.arguments import Problem


class Linearisation(NamedTuple):
    """`|J d + r| / unit` is `|R scaled(d) + c|` in the directions that a step `d` can change.

    Attributes:
        unit: A power of 2 near the largest residual. Lengths here are divided by it and costs by
            its square, so that data of any size can be squared. Shape `(batch,)`, as the next two.
        cost: The cost.
        length: `|r|`.
        norms: Of the Jacobian's columns, and 0 for a column of zeros; `(batch, p)`, as the next.
        free: 0 for a parameter that the gradient presses against its bound, and 1 otherwise.
        triangle: `[R c]` with the columns of the parameters that are not free zeroed; laid out as
            in `linalg.triangular`, but with the batch's dimension moved to the front.
    """

    unit: Tensor
    cost: Tensor
    length: Tensor
    norms: Tensor
    free: Tensor
    triangle: Tensor

    def gradient(self) -> Tensor:
        """Of the cost, in the scaled parameters."""
        return (self.triangle[:, :-1] * self.triangle[:, -1:]).sum(2)

    def reducible(self) -> Tensor:
        """`|c|`: the length of the part of the residuals that a step could remove."""
        return self.triangle[:, -1].norm(dim=1)

    def image(self, step: Tensor) -> Tensor:
        """`R scaled(step)`."""
        return (self.triangle[:, :-1] * self.scaled(step)[..., None]).sum(1)

    def predicted_fall(self, step: Tensor) -> Tensor:
        image = self.image(step)
        return -safe.inner(image, self.triangle[:, -1] + 0.5 * image)[:, 0]

    def step(self, damping: Tensor | None = None) -> Tensor:
        """The `d` that minimises `|J d + r|^2 + |damping * norms * d|^2`."""
        return self.unscaled(self.scaled_step(damping))

    def scaled_step(self, damping: Tensor | None = None) -> Tensor:
        triangle = self.triangle.permute(1, 2, 0)
        if damping is not None:
            triangle = triangular.damped(triangle, damping.T)
        return -triangular.back_substitute(triangle).T

    def scaled(self, step: Tensor) -> Tensor:
        """By how much each entry of a step would move the residuals by itself."""
        return self.norms * step / self.unit[:, None]

    def unscaled(self, step: Tensor) -> Tensor:
        live = self.norms > 0
        return step * (self.free * live * self.unit[:, None]) / torch.where(live, self.norms, 1.0)


def linearise(problem: Problem, params: Tensor, bounded: bool = True) -> Linearisation:
    """Unless `bounded`, only the parameters whose two bounds are equal are held."""
    unit, cost, jacobian, residuals = problem.model.linearise(params)
    lower, upper = problem.lower, problem.upper
    if lower is not None and upper is not None:
        jacobian = torch.where((lower == upper).T[..., None], 0.0, jacobian)
    columns = torch.cat([jacobian, residuals[None]])
    # The squares of a small column would vanish, and its parameter would never move.
    peaks = safe.power_of_two(columns.detach().abs().amax(2, keepdim=True))
    columns = columns / peaks
    norms = torch.linalg.vector_norm(columns, dim=2, keepdim=True)
    columns, norms = columns / torch.where(norms > 0, norms, 1.0), norms * peaks
    free = torch.ones_like(params.detach())
    if bounded and lower is not None and upper is not None:
        gradient = (columns[:-1].detach() * residuals.detach()).sum(2).T
        pressed = (params <= lower) & (gradient > 0) | (params >= upper) & (gradient < 0)
        free = free * ~(pressed | (lower == upper))
        columns = columns * torch.nn.functional.pad(free, (0, 1), value=1).T[..., None]
    triangle = triangular.triangulate(columns)
    triangle = torch.cat([triangle[:-1], triangle[-1:] * norms[-1].T]).permute(2, 0, 1)
    return Linearisation(unit, cost, norms[-1, :, 0], norms[:-1, :, 0].T, free, triangle)
