"""Relative Newton's direction: the cost's derivatives at the present sources, and their systems.

An unmixing `(..., k, n + 1)` is affine: its last column shifts the sources. So is a move `D`,
`(..., k, k + 1)`, which changes them to `u + D @ [u; 1]`. The shift finds the level at which a
sparse source rests, which is not its mean.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.schedule import Scalar
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor
from torchsep.linalg.averages import time_averages
from torchsep.priors.densities import Density, Scores


class NewtonSystem(NamedTuple):
    """Time averages that give the cost's value and derivatives at `D = 0`.

    Attributes:
        cost: `h(u_i)`, shape `(..., k, 1)`, as the next three.
        shift: `h'(u_i)`, the gradient for a shift; zero for a density that has none.
        stiffness: `h''(u_i)`.
        mean: `u_i`.
        moments: `h'(u_i) u_j`, shape `(..., k, k)`, as the next.
        hessian: `h''(u_i) u_j^2`, less the part that a shift makes up for.
    """

    cost: Tensor
    shift: Tensor
    stiffness: Tensor
    mean: Tensor
    moments: Tensor
    hessian: Tensor

    def gradient(self, live: Tensor) -> Tensor:
        """`live (..., k, 1)` is 0 for components that are absent, and so must not move."""
        return torch.cat([self.moments - live * factor.identity(self.moments), self.shift], -1)

    def error(self, gradient: Tensor, by_entry: bool) -> Tensor:
        """The largest entry of `gradient`, relative to its curvature where that exceeds 1."""
        curvature = torch.cat([self.hessian, self.stiffness], -1) if by_entry else self.stiffness
        return (gradient.abs() / curvature.clamp(min=1)).detach().amax((1, 2))

    def solve(self, gradient: Tensor, floor: Scalar) -> Tensor:
        """The inverse of the Hessian, its 2 x 2 blocks' eigenvalues floored, times `gradient`."""
        h, eye = self.hessian, factor.identity(self.hessian)
        # A move along another source's deviation from its mean is independent of the shift.
        others = (1 - eye) * self.mean.mT
        shift, square = gradient[..., -1:], gradient[..., :-1] - gradient[..., -1:] * others
        lowest = 0.5 * (h + h.mT - ((h - h.mT).square() + 4).sqrt())
        lifted = h + (floor - lowest).clamp(min=0)
        pairs = (lifted.mT * square - square.mT) / (lifted * lifted.mT - 1).clamp(min=epsilon(h))
        # The diagonal moment is 1 at the solution; using its value finds a modulus's scale at once.
        move = torch.where(eye > 0, square / (h + self.moments).clamp(min=0.25), pairs)
        shift = shift / self.stiffness.clamp(min=0.05) - (move * others).sum(-1, keepdim=True)
        return torch.cat([move, shift], -1)


def evaluate(
    density: Density, z: Tensor, live: Tensor, unmixing: Tensor, form: Any, earlier: Any
) -> tuple[NewtonSystem, Tensor]:
    """One pass over the data gives the system at a point, and its costs under an earlier form."""

    def sums(z: Tensor) -> list[Tensor]:
        u = sources(unmixing, z)
        system = system_sums(density, density.scores(u, form), u, unmixing)
        if earlier is form:
            return [*system, system.cost]
        return [*system, density.cost(u.detach(), earlier).sum(-1, keepdim=True)]

    *means, cost = time_averages(sums, z)
    return completed(NewtonSystem(*means), unmixing, live, density.least_curvature(form)), cost


def system_sums(density: Density, scores: Scores, u: Tensor, unmixing: Tensor) -> NewtonSystem:
    """Sums over the samples, whose means `completed` takes."""
    cost, slope, curvature = scores.cost.detach().sum(-1, keepdim=True), *scores[1:]
    mean = shift = torch.zeros_like(cost)
    if density.needs_shift:
        mean, shift = u.sum(-1, keepdim=True), slope.sum(-1, keepdim=True)
    squares = (u - unmixing[..., -1:] if density.refits else u).square()
    stiffness = curvature.sum(-1, keepdim=True)
    return NewtonSystem(cost, shift, stiffness, mean, slope @ u.mT, curvature @ squares.mT)


def completed(
    means: NewtonSystem, unmixing: Tensor, live: Tensor, least: Tensor | None
) -> NewtonSystem:
    """`least` is the least curvature of a density that refits, and otherwise None."""
    if least is None:
        others = (1 - factor.identity(means.hessian)) * means.mean.mT
        return means._replace(hessian=(means.hessian - means.stiffness * others**2).clamp(min=0))
    # The cost is that of sources which `keeping_scale` brings back to unit variance.
    correlation = unmixing[..., :-1] @ unmixing[..., :-1].mT
    pressure = factor.diagonal(means.moments)[..., None] - 1
    return means._replace(
        shift=live * means.shift,
        moments=live * (means.moments - pressure * correlation),
        stiffness=means.stiffness.maximum(least),
        hessian=means.hessian.maximum(least),
    )


def limited(move: Tensor) -> Tensor:
    """No longer than the identity, beyond which the local model means nothing."""
    size = safe.energy(move.flatten(-2))[..., None] / move.shape[-2]
    return move * size.clamp(min=1).rsqrt()


def keeping_scale(move: Tensor, unmixing: Tensor) -> Tensor:
    """The move, followed by scaling each source back to unit variance."""
    eye = torch.eye(*move.shape[-2:], dtype=move.dtype, device=move.device)
    variance = safe.energy(moved(unmixing, move)[..., :-1])
    return (eye + move) * torch.where(variance > 0, variance, 1.0).rsqrt() - eye


@torch.no_grad()
def reach(move: Tensor) -> Tensor:
    """How far a move changes each source, its scaling aside."""
    return safe.sqrt(safe.energy(move) - factor.diagonal(move)[..., None].square())


def moved(unmixing: Tensor, move: Tensor) -> Tensor:
    shift = torch.nn.functional.pad(move[..., -1:], (unmixing.shape[-1] - 1, 0))
    return unmixing + move[..., :-1] @ unmixing + shift


def sources(unmixing: Tensor, z: Tensor) -> Tensor:
    return (unmixing[..., :-1] @ z).add_(unmixing[..., -1:])
