"""The linear model of the residuals at a point, reduced to a small triangle."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.tensors import widest
from torchsep.linalg import triangular
from torchsep.nonlinear.arguments import Problem


class Linearisation(NamedTuple):
    """`|J d + r|` is `|R (norms * d) + c|` in the directions that a step `d` can change.

    Attributes:
        cost: Shape `(batch,)`, as the next.
        length: `|r|`.
        norms: Of the Jacobian's columns, and 0 for a column of zeros; `(batch, p)`, as the next.
        free: 0 for a parameter that the gradient presses against its bound, and 1 otherwise.
        triangle: `[R c]` with the columns of the parameters that are not free zeroed; laid out as
            in `linalg.triangular`, but with the batch's dimension moved to the front.
    """

    cost: Tensor
    length: Tensor
    norms: Tensor
    free: Tensor
    triangle: Tensor

    def gradient(self) -> Tensor:
        """Of the cost, in the scaled parameters `norms * params`."""
        return (self.triangle[:, :-1] * self.triangle[:, -1:]).sum(2)

    def reducible(self) -> Tensor:
        """`|c|`: the length of the part of the residuals that a step could remove."""
        return self.triangle[:, -1].norm(dim=1)

    def image(self, step: Tensor) -> Tensor:
        """`R (norms * step)`."""
        return (self.triangle[:, :-1] * (self.norms * step)[..., None]).sum(1)

    def predicted_fall(self, step: Tensor) -> Tensor:
        image = self.image(step)
        return -safe.inner(image, self.triangle[:, -1] + 0.5 * image)[:, 0]

    def step(self, damping: Tensor | None = None) -> Tensor:
        """The `d` that minimises `|J d + r|^2 + |damping * norms * d|^2`."""
        triangle = self.triangle.permute(1, 2, 0)
        if damping is not None:
            triangle = triangular.damped(triangle, damping.T)
        return self.unscaled(-triangular.back_substitute(triangle).T)

    def unscaled(self, step: Tensor) -> Tensor:
        live = self.norms > 0
        return step * (self.free * live) / torch.where(live, self.norms, 1.0)


def linearise(problem: Problem, params: Tensor, bounded: bool = True) -> Linearisation:
    cost, jacobian, residuals = problem.model.linearise(params)
    columns = torch.cat([jacobian, residuals[None]])
    # In float32 the squares of a small column would vanish, and its parameter would never move.
    wide = columns.to(widest(columns.device))
    norms = torch.linalg.vector_norm(wide, dim=2, keepdim=True).to(columns.dtype)
    columns = columns / torch.where(norms > 0, norms, 1.0)
    free = torch.ones_like(params.detach())
    if bounded and problem.lower is not None and problem.upper is not None:
        gradient = (columns[:-1].detach() * residuals.detach()).sum(2).T
        pressed = (params <= problem.lower) & (gradient > 0) | (params >= problem.upper) & (
            gradient < 0
        )
        free = free * ~(pressed | (problem.lower == problem.upper))
        columns = columns * torch.nn.functional.pad(free, (0, 1), value=1).T[..., None]
    triangle = triangular.triangulate(columns)
    triangle = torch.cat([triangle[:-1], triangle[-1:] * norms[-1].T]).permute(2, 0, 1)
    return Linearisation(cost, norms[-1, :, 0], norms[:-1, :, 0].T, free, triangle)
