"""Posterior moments of a spiky source that is seen through Gaussian noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.sparse.spiky import degrees

# Below this many deviations the truncated moments cancel in float32; such a source is inactive.
_LOWEST_SCORE = -8.0


class Posterior(NamedTuple):
    """Per source: the probability of being active, and the mean and variance if it is."""

    active: Tensor
    mean: Tensor
    variance: Tensor


def gaussian_spike(seen: Tensor, noise: Tensor, prior: Tensor, log_odds: Tensor) -> Posterior:
    """An active source is zero-mean Gaussian of variance `prior`, real or circular complex."""
    total, half = prior + noise, degrees(seen)
    gain = prior / total
    mean = gain * seen
    bias = torch.add(log_odds + half * noise.log(), total.log(), alpha=-half)
    fit = (mean.conj() * seen).real
    return Posterior(torch.addcmul(bias, fit, half / noise).sigmoid(), mean, gain * noise)


def half_gaussian_spike(seen: Tensor, noise: Tensor, prior: Tensor, log_odds: Tensor) -> Posterior:
    """An active source is the absolute value of a Gaussian of variance `prior`."""
    gain = prior / (prior + noise)
    deviation = (gain * noise).sqrt()
    score = (gain * seen / deviation).clamp(min=_LOWEST_SCORE)
    evidence = 0.5 * score.square() + torch.special.erfc(score * -math.sqrt(0.5)).log()
    active = (log_odds - 0.5 * torch.log1p(prior / noise) + evidence).sigmoid()
    hazard = math.sqrt(2 / math.pi) * (-evidence).exp()
    mean = score + hazard
    return Posterior(active, deviation * mean, gain * noise * (1 - hazard * mean))
