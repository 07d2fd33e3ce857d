"""Entropic descent on the archetypes and the abundances, for several restarts at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.factors.pixels import Pixels, at_quantiles
from torchsep.core import safe
from torchsep.core.schedule import Layer
from torchsep.linalg import factor
from torchsep.linalg.maps import probe

_ABUNDANCE_STEPS, _ARCHETYPE_STEPS = 4, 2
# The weights of the two entropies are these multiples of the misfit, which has a floor.
ARCHETYPE_ENTROPY, _ABUNDANCE_ENTROPY, _LEAST_MISFIT = 0.003, 0.01, 1e-4
# Keeps exp() away from denormal numbers, which slow a CPU down.
_LEAST_LOGIT = -40.0


class State(NamedTuple):
    """Each tensor has the shape `(batch, restarts, components, ...)`."""

    archetypes: Tensor
    tilt: Tensor  # an archetype weighs each pixel z by exp(tilt . z)
    drift: Tensor
    logits: Tensor  # of the abundances
    velocity: Tensor
    cost: Tensor
    move: Tensor  # the longest of an archetype in the last step


def first_state(problem: Pixels, components: int, restarts: int) -> State:
    """Each archetype leans towards a pixel far from the span of those before it."""
    z, weights = problem.centred[:, None], problem.weights[:, None]
    draws = 0.5 + probe(z.new_empty(components * restarts))
    apart, tilts = z.expand(-1, restarts, -1, -1), []
    # Some restarts favour far pixels more than others do, as those may be rare or mere noise.
    powers = torch.linspace(2, 0.5, restarts, dtype=z.dtype, device=z.device)
    for draw in draws.view(components, -1, 1, 1):
        chances = weights * apart.detach().square().sum(2, keepdim=True) ** powers[:, None, None]
        direction = apart.take_along_dim(at_quantiles(chances, draw), 3).mT
        spread = (safe.inner(weights, (direction @ z).square()) + 1e-12).sqrt()
        tilts.append(3 * direction / spread)
        found = apart @ pixel_weights(problem, tilts[-1]).mT
        along = found.mT @ apart / (safe.energy(found.mT) + 1e-12) if tilts[1:] else 1.0
        apart = apart - found * along
    tilt = torch.cat(tilts, 2)
    averaging = pixel_weights(problem, tilt)
    zeros, ones = torch.zeros_like(averaging), torch.ones_like(tilt[..., :1, :1])
    return State(averaging @ z.mT, tilt, 0 * tilt, zeros, zeros, ones, ones)


def descend(problem: Pixels, state: State, layer: Layer) -> State:
    logits = _bounded(state.logits, 2)
    pull, stretch, misfit = _targets(problem, state.archetypes, logits.softmax(2))
    state = _fit_abundances(state._replace(logits=logits), pull, misfit, layer)
    return _fit_archetypes(problem, state, stretch, misfit, layer)


def _targets(problem: Pixels, archetypes: Tensor, abundances: Tensor) -> tuple[Tensor, ...]:
    """The archetypes' products with the pixels, how far each is stretched, and the mean misfit.

    Mixtures of unit length bulge out of the flat simplex, which bends the archetypes. As far as
    that bulge is all of the misfit, the pixels are moved along their rays onto the simplex. Where
    the materials vary instead, the bulge stays, since it keeps archetypes off those variations.
    """
    z, weights, mean = (part[:, None] for part in (problem.centred, problem.weights, problem.mean))
    rays, pull = z + mean, _times(archetypes, z)
    outward, lengths = pull + archetypes @ mean, rays.square().sum(2, keepdim=True)
    gaps = (outward * abundances).sum(2, keepdim=True) - (z * rays).sum(2, keepdim=True)
    stretch = gaps * safe.divide(1.0, lengths)
    radial = safe.inner(weights, stretch * gaps)
    fitted = (archetypes @ archetypes.mT @ abundances).sub_(pull, alpha=2) * abundances
    misfit = (1 + safe.inner(weights, fitted.sum(2, keepdim=True))).clamp(min=0) + _LEAST_MISFIT
    share = (radial / misfit).clamp(max=1).square()
    stretch = share * stretch
    misfit = (misfit - share * (2 - share) * radial).clamp(min=_LEAST_MISFIT)
    return torch.addcmul(pull, stretch, outward), stretch, misfit


def _fit_abundances(state: State, pull: Tensor, misfit: Tensor, layer: Layer) -> State:
    gram = state.archetypes @ state.archetypes.mT
    lengths, entropy = factor.diagonal(gram), _ABUNDANCE_ENTROPY * misfit
    # On the simplex, the curvature is at most a quarter of the longest edge's square.
    edge = (lengths[..., None] + lengths[..., None, :] - 2 * gram).amax((2, 3), keepdim=True)
    step = layer["abundance_step"] / (edge / 4 + entropy)
    gram, pull, decay = -step * gram, step * pull, -step * entropy
    logits, velocity = state.logits, state.velocity
    for _ in range(_ABUNDANCE_STEPS):
        descent = (gram @ logits.softmax(2)).add_(pull).addcmul_(decay, logits)
        velocity = descent.add_(layer["momentum"] * velocity)
        logits = logits + velocity
    return state._replace(logits=logits, velocity=velocity)


def _fit_archetypes(
    problem: Pixels, state: State, stretch: Tensor, misfit: Tensor, layer: Layer
) -> State:
    z, weights, mean = (part[:, None] for part in (problem.centred, problem.weights, problem.mean))
    archetypes, tilt, drift = state[:3]
    abundances = state.logits.softmax(2)
    weighted = abundances * weights
    overlap, stretched = weighted @ abundances.mT, weighted * stretch
    target = _times(weighted + stretched, z.mT) + stretched.sum(3, keepdim=True) * mean.mT
    entropy, energies = layer["entropy"] * misfit, z.square().sum(2, keepdim=True)
    averaging = pixel_weights(problem, tilt)
    for _ in range(_ARCHETYPE_STEPS):
        descent = target - overlap @ archetypes - entropy * tilt
        # An archetype moves with its tilt as fast as the pixels that it averages are spread.
        variance = (_times(averaging, energies.mT) - safe.energy(archetypes)).clamp(min=0)
        curvature = overlap.sum(3, keepdim=True) * variance + entropy
        trust = 0.25 * safe.sqrt(safe.energy(descent))
        drift = layer["archetype_step"] * descent / (curvature + trust) + layer["momentum"] * drift
        tilt = tilt + drift
        averaging = pixel_weights(problem, tilt)
        archetypes = _times(averaging, z.mT)
    with torch.no_grad():
        ratios = averaging / weights.clamp(min=math.exp(_LEAST_LOGIT))
        divergence = (averaging * ratios.log()).sum((2, 3), keepdim=True)
        cost = 0.5 * misfit.log() + layer["entropy"] * divergence
        move = safe.energy(archetypes - state.archetypes).amax(2, keepdim=True).sqrt()
    return State(archetypes, tilt, drift, state.logits, state.velocity, cost, move)


def _times(rows: Tensor, shared: Tensor) -> Tensor:
    """`rows @ shared`, as one product for all the restarts."""
    return (rows.flatten(1, 2) @ shared[:, 0]).unflatten(1, rows.shape[1:3])


def _bounded(logits: Tensor, dim: int) -> Tensor:
    return (logits - logits.amax(dim, keepdim=True)).clamp(min=_LEAST_LOGIT)


def pixel_weights(problem: Pixels, tilt: Tensor) -> Tensor:
    """`B`: each archetype's weights on the pixels, `(batch, restarts, components, pixels)`."""
    prior = problem.weights.clamp(min=1e-30).log()[:, None]
    return _bounded(_times(tilt, problem.centred[:, None]) + prior, 3).softmax(3)
