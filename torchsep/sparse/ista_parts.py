"""The interchangeable parts of a proximal gradient step, from which `ISTA` builds its methods.

| Method | Extrapolation | Direction | Continuation | Safeguard |
| --- | --- | --- | --- | --- |
| ISTA | `no_momentum` | `gradient` | `fading_threshold` | `growing_step` |
| FISTA | `nesterov` | `gradient` | `fading_threshold` | `growing_step` |
| LISTA | either | `learned_direction` | `fading_threshold` | `growing_step` |
| ALISTA | either | `gradient`, of the whitened system | `residual_threshold` | `stable_step` |
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.schedule import Layer
from torchsep.linalg import factor
from torchsep.linalg.dense import Dense, times
from torchsep.linalg.maps import LinearMap
from torchsep.priors import calls
from torchsep.priors.soft_threshold import Penalty
from torchsep.sparse.base import System

# A gradient step is stable while its size times the curvature stays below this.
_STABLE = 2.0
# The share of the data's energy that a trapped item leaves, and the factor that frees it.
_TRAPPED, _ESCAPE = 0.1, 0.9
_GROWTH, _RETREAT, _MOST_BOOST = 1.1, 0.6, 32


class Problem(NamedTuple):
    system: System
    x: Tensor
    A: LinearMap  # with unit columns; its sources are `norms` times the system's
    norms: Tensor
    penalty: Penalty
    weights: Tensor  # each source's share of the penalty
    peak: Tensor  # the largest correlation of an atom with the data
    step: Tensor
    colouring: Dense | None = None  # undoes ALISTA's whitening of a residual's weights


class State(NamedTuple):
    sources: Tensor
    move: Tensor  # from the sources before
    age: Tensor  # steps since the momentum restarted
    slope: Tensor  # the norm of a subgradient of the cost
    residual: Tensor
    residual_move: Tensor
    boost: Tensor  # a factor on the step, which the curvature met so far allows
    height: Tensor  # from which the extra threshold fades, or for ALISTA a factor on it


class Proposal(NamedTuple):
    """A step of size `step` from `point`, which has that `residual`, leads to `sources`."""

    point: Tensor
    residual: Tensor
    sources: Tensor
    step: Tensor


# The point from which to step, and its residual.
Extrapolation = Callable[[State, Layer], tuple[Tensor, Tensor]]


def no_momentum(state: State, layer: Layer) -> tuple[Tensor, Tensor]:
    return state.sources, state.residual


def nesterov(state: State, layer: Layer) -> tuple[Tensor, Tensor]:
    momentum = layer["momentum"] * state.age / (state.age + 2)
    return (
        torch.addcmul(state.sources, momentum, state.move),
        torch.addcmul(state.residual, momentum, state.residual_move),
    )


# Where a residual sends the sources.
Direction = Callable[[Problem, Tensor, Layer], Tensor]


def gradient(problem: Problem, residual: Tensor, layer: Layer) -> Tensor:
    return problem.A.adjoint(residual)


def colouring_of(whitener: Dense) -> Dense:
    """`inv(V V^H)` for the triangular whitener `V`, with a mean eigenvalue of 1."""
    identity = factor.identity(whitener.matrix)
    root = torch.linalg.solve_triangular(whitener.matrix, identity, upper=False)
    matrix = root.mH @ root
    return Dense(matrix / factor.diagonal(matrix).mean(1)[:, None, None])


def partly_coloured(problem: Problem, residual: Tensor, layer: Layer) -> Tensor:
    """Between the gradients of the whitened system and of the plain one.

    Whitening speeds the first steps up, but it amplifies the noise that is left in the last.
    """
    assert problem.colouring is not None
    coloured = problem.colouring.apply(residual)
    return gradient(problem, residual + layer["colouring"] * (coloured - residual), layer)


def learned_direction(problem: Problem, residual: Tensor, layer: Layer) -> Tensor:
    """The gradient, plus the residual times the layer's own `(n, m)` matrix."""
    offsets = torch.as_tensor(layer["matrix"]).to(problem.peak)
    return gradient(problem, residual, layer) + times(residual, offsets[None]) / len(offsets) ** 0.5


# What a step adds to the penalty, given the residual of its point.
Continuation = Callable[[State, Tensor, Layer], Tensor]


def no_continuation(state: State, residual: Tensor, layer: Layer) -> Tensor:
    return torch.zeros_like(state.height)


def fading_threshold(state: State, residual: Tensor, layer: Layer) -> Tensor:
    return layer["fading"] * state.height


def residual_threshold(state: State, residual: Tensor, layer: Layer) -> Tensor:
    return 2 * state.height * safe.sqrt(safe.energy(residual) / residual.shape[1])


def is_trapped(problem: Problem, state: State) -> Tensor:
    """Whether the residual is large, and ALISTA's threshold is high only because of that."""
    energy = safe.energy(state.residual.detach())
    penalty = problem.weights.detach().mean(1, keepdim=True)
    return (energy > _TRAPPED * safe.energy(problem.x.detach())) & (
        penalty.square() < _TRAPPED * energy / problem.A.rows
    )


def escaping(problem: Problem, state: State) -> State:
    """Lower the threshold of an item that has settled in a trap, until it is out."""
    settled = state.slope <= 1e-2 * problem.peak.detach()
    lowered = torch.where(settled, _ESCAPE * state.height, state.height)
    return state._replace(height=torch.where(is_trapped(problem, state), lowered, 1.0))


# The sources that remain of noisy ones, at a threshold.
Denoising = Callable[[Problem, Tensor, Tensor, Layer], Tensor]


def shrink(problem: Problem, noisy: Tensor, threshold: Tensor, layer: Layer) -> Tensor:
    return problem.penalty.shrink(noisy, threshold, layer.values.get("selection"))


def call_prior(problem: Problem, noisy: Tensor, threshold: Tensor, layer: Layer) -> Tensor:
    assert layer.prior is not None
    return calls.denoise(layer.prior, noisy, threshold, problem.system.source_shape)[0]


def distance_to_go(problem: Problem, state: State, layer: Layer, denoise: Denoising) -> Tensor:
    """The length of a plain step from a state, which is zero at the answer."""
    noisy = torch.addcmul(state.sources, problem.step, problem.A.adjoint(state.residual))
    target = denoise(problem, noisy, problem.step * problem.weights, layer)
    return safe.sqrt(safe.energy(target - state.sources))


# The sources that are taken, their residual, and the factor on the next step.
Safeguard = Callable[[Problem, State, Proposal, Layer], tuple[Tensor, Tensor, Tensor]]


def constant_step(
    problem: Problem, state: State, proposal: Proposal, layer: Layer
) -> tuple[Tensor, Tensor, Tensor]:
    return proposal.sources, problem.x - problem.A.apply(proposal.sources), state.boost


def growing_step(
    problem: Problem, state: State, proposal: Proposal, layer: Layer
) -> tuple[Tensor, Tensor, Tensor]:
    """Sparse sources meet a curvature far below `|A|^2`, so the step grows while that holds."""
    sources, residual, boost = constant_step(problem, state, proposal, layer)
    if layer["growing"]:
        length = safe.energy((sources - proposal.point).detach())
        gentle = proposal.step * safe.energy((residual - proposal.residual).detach()) < length
        boost = (boost * torch.where(gentle, _GROWTH, _RETREAT)).clamp(1, _MOST_BOOST)
    return sources, residual, boost


def stable_step(
    problem: Problem, state: State, proposal: Proposal, layer: Layer
) -> tuple[Tensor, Tensor, Tensor]:
    """Stops short where the curvature along the way would make the step unstable."""
    move = proposal.sources - proposal.point
    bending = proposal.step * safe.energy(problem.A.apply(move))
    excess = safe.divide(bending, _STABLE * safe.energy(move))
    sources = torch.addcmul(proposal.sources, 1 / excess.clamp(min=1) - 1, move)
    return constant_step(problem, state, proposal._replace(sources=sources), layer)
