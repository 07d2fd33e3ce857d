"""Newton rotations that lower the negativity `J = mean_t |min(y - margin, 0)|^2 / 2`."""

import torch
from torch import Tensor

from torchsep.blind.ica.tournament import next_round, padded
from torchsep.core import safe
from torchsep.core.schedule import Scalar
from torchsep.linalg import factor, lu

# The second derivative can be negative, so it is kept above this share of its convex part.
_LEAST_CURVATURE = 0.25
_WIDEST_ANGLE = 0.4


def negativity(y: Tensor, margin: Scalar) -> Tensor:
    return 0.5 * (y - margin).clamp(max=0).square().sum(1).mean(1)


def givens_sweep(y: Tensor, live: Tensor, step: Tensor, margin: Scalar) -> Tensor:
    """The rotation that turns every pair of rows of `y` once, disjoint pairs together."""
    count = y.shape[1]
    signals, present = padded(y, 2).chunk(2, 1), padded(live[..., None], 2).chunk(2, 1)
    rotation = padded(factor.identity(live).expand(len(y), -1, -1), 2).chunk(2, 1)
    for _ in range(count + count % 2 - 1):
        a, b = signals
        low_a, low_b = (a - margin).clamp(max=0), (b - margin).clamp(max=0)
        slope = safe.inner(low_a, b) - safe.inner(low_b, a)
        convex = safe.energy(b * low_a.detach().sign()) + safe.energy(a * low_b.detach().sign())
        concave = safe.inner(low_a, a) + safe.inner(low_b, b)
        angle = _angle(-slope, convex, concave, step) * (present[0] * present[1])
        cos, sin = angle.cos(), angle.sin()
        signals, rotation = (
            next_round((cos * a).addcmul_(sin, b), (cos * b).addcmul_(-sin, a))
            for a, b in (signals, rotation)
        )
        present = next_round(present[0], present[1])
    return torch.cat(rotation, 1)[:, :count]


def geodesic_step(y: Tensor, live: Tensor, step: Tensor, margin: Scalar) -> Tensor:
    """The rotation of one Newton step along the direction of steepest descent."""
    low = (y - margin).clamp(max=0) * live[..., None]
    moments = low @ y.mT
    size = safe.sqrt(0.5 * safe.energy((moments.mT - moments).flatten(1)))[..., None]
    heading = safe.divide(moments.mT - moments, size)
    convex = safe.energy((heading @ y * low.detach().sign()).flatten(1))[..., None]
    concave = -safe.inner(moments.flatten(1), (heading @ heading).flatten(1))[..., None]
    return cayley(_angle(size, convex, concave, step) * heading)


def cayley(skew: Tensor) -> Tensor:
    """The rotation `exp(skew)` to second order; the exponential itself waits for the device."""
    eye = factor.identity(skew)
    return 2 * lu.inverse(eye - 0.5 * skew) - eye


def angles(rotation: Tensor) -> Tensor:
    """The skew-symmetric matrix of which a small rotation is the exponential."""
    return 0.5 * (rotation - rotation.mT)


def reorthogonalised(rotation: Tensor) -> Tensor:
    """One Newton-Schulz step, which stops rounding errors from adding up."""
    return 1.5 * rotation - 0.5 * rotation @ rotation.mT @ rotation


def _angle(descent: Tensor, convex: Tensor, concave: Tensor, step: Tensor) -> Tensor:
    curvature = torch.maximum(convex - concave, _LEAST_CURVATURE * convex)
    return step * safe.divide(descent, curvature).clamp(-_WIDEST_ANGLE, _WIDEST_ANGLE)
