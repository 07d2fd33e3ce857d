"""Relative Newton's direction: the cost's derivatives at the present sources, and their systems.

An unmixing `(..., k, n + 1)` is affine: its last column shifts the sources. So is a move `D`,
`(..., k, k + 1)`, which changes them to `u + D @ [u; 1]`. The shift finds the level at which a
sparse source rests, which is not its mean.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.schedule import Scalar
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor
from torchsep.priors.densities import Scores


class NewtonSystem(NamedTuple):
    """Time averages that give the cost's value and derivatives at `D = 0`.

    Attributes:
        cost: `h(u_i)`, shape `(..., k, 1)`, as the next three.
        shift: `h'(u_i)`, the gradient for a shift; zero for a density that has none.
        stiffness: `h''(u_i)`.
        mean: `u_i`.
        moments: `h'(u_i) u_j`, shape `(..., k, k)`, as the next.
        hessian: `h''(u_i) u_j^2`.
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

    def error(self, gradient: Tensor) -> Tensor:
        """The largest entry of `gradient`, relative to its row's stiffness where that exceeds 1."""
        return (gradient.detach().abs() / self.stiffness.detach().clamp(min=1)).amax((1, 2))

    def solve(self, gradient: Tensor, floor: Scalar) -> Tensor:
        """The inverse of the Hessian, its 2 x 2 blocks' eigenvalues floored, times `gradient`."""
        eye = factor.identity(self.hessian)
        # A move along another source's deviation from its mean is independent of the shift.
        others = (1 - eye) * self.mean.mT
        shift, square = gradient[..., -1:], gradient[..., :-1] - gradient[..., -1:] * others
        h = (self.hessian - self.stiffness * others.square()).clamp(min=0)
        lowest = 0.5 * (h + h.mT - ((h - h.mT).square() + 4).sqrt())
        lifted = h + (floor - lowest).clamp(min=0)
        pairs = (lifted.mT * square - square.mT) / (lifted * lifted.mT - 1).clamp(min=epsilon(h))
        # The diagonal moment is 1 at the solution; using its value finds a modulus's scale at once.
        move = torch.where(eye > 0, square / (h + self.moments).clamp(min=0.25), pairs)
        shift = shift / self.stiffness.clamp(min=0.05) - (move * others).sum(-1, keepdim=True)
        return torch.cat([move, shift], -1)


def system_sums(u: Tensor, scores: Scores, shifting: bool) -> NewtonSystem:
    """As sums over the samples, not yet averages."""
    cost, slope, curvature = scores
    mean = shift = torch.zeros_like(cost)
    if shifting:
        mean, shift = u.sum(-1, keepdim=True), slope.sum(-1, keepdim=True)
    stiffness = curvature.sum(-1, keepdim=True)
    return NewtonSystem(cost, shift, stiffness, mean, slope @ u.mT, curvature @ (u * u).mT)


def limited(move: Tensor) -> Tensor:
    """No longer than the identity, beyond which the local model means nothing."""
    size = safe.energy(move.flatten(-2))[..., None] / move.shape[-2]
    return move * size.clamp(min=1).rsqrt()


@torch.no_grad()
def reach(move: Tensor) -> Tensor:
    """How far a move changes each source, its scaling aside."""
    return safe.sqrt(safe.energy(move) - factor.diagonal(move)[..., None].square())


def moved(unmixing: Tensor, move: Tensor) -> Tensor:
    shift = torch.nn.functional.pad(move[..., -1:], (unmixing.shape[-1] - 1, 0))
    return unmixing + move[..., :-1] @ unmixing + shift


def sources(unmixing: Tensor, z: Tensor) -> Tensor:
    return (unmixing[..., :-1] @ z).add_(unmixing[..., -1:])
