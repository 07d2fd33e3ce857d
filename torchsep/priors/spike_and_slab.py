"""The posterior of spiky sources that are seen through Gaussian noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import checks, safe
from torchsep.core.tensors import epsilon

# Below this many deviations the truncated moments cancel in float32; such a source is inactive.
_LOWEST_SCORE = -8.0
_EM_STEPS = 10


class Posterior(NamedTuple):
    """Per source: the log-odds of being active, and the mean and variance if it is."""

    log_odds: Tensor
    mean: Tensor
    variance: Tensor


class SpikeAndSlab(nn.Module):
    """`VAMP`'s default prior: each source is zero or, with some probability, Gaussian.

    The probability and the Gaussian's variance are estimated for each item. `VAMP` refines them
    from step to step, or takes them from its `activity` and `source_std`.

    Args:
        nonnegative: Active sources are half-Gaussian.
    """

    def __init__(self, *, nonnegative: bool = False) -> None:
        super().__init__()
        self.nonnegative = checks.flag("nonnegative", nonnegative)

    def forward(self, noisy: Tensor, noise_std: Tensor | float) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of each source in `noisy`, of shape `(batch, ...)`."""
        flat = noisy.flatten(1)
        unit = safe.rms(flat)
        level = torch.as_tensor(noise_std, dtype=unit.dtype, device=unit.device)
        noise = (level.expand(noisy.shape).flatten(1) / unit).square() + epsilon(unit) ** 2
        activity, slab = torch.full_like(unit, 0.2), torch.full_like(unit, 5.0)
        for _ in range(_EM_STEPS):
            odds, mean, variance = posterior(self, flat / unit, noise, slab, activity.logit())
            active = odds.sigmoid()
            count = active.sum(1, keepdim=True)
            activity = (count + 0.5) / (flat.shape[1] + 1)
            slab = (safe.inner(active, variance + safe.squared(mean)) + slab) / (count + 1)
        spread = active * (variance + (1 - active) * safe.squared(mean)) * unit.square()
        return (active * mean * unit).reshape(noisy.shape), spread.reshape(noisy.shape)

    def _log_odds(self, seen: Tensor, noise: Tensor, slab: Tensor, log_odds: Tensor) -> Tensor:
        """Each source's odds of being active before it is seen. A subclass may let them vary."""
        return log_odds

    def extra_repr(self) -> str:
        return f"nonnegative={self.nonnegative}"


def posterior(
    prior: SpikeAndSlab, seen: Tensor, noise: Tensor, slab: Tensor, log_odds: Tensor
) -> Posterior:
    """For `(batch, m)` sources, given the variances of the noise and of an active source."""
    log_odds = prior._log_odds(seen, noise, slab, log_odds)
    return spike_posterior(prior.nonnegative, seen, noise, slab, log_odds)


def spike_posterior(
    nonnegative: bool, seen: Tensor, noise: Tensor, slab: Tensor, log_odds: Tensor
) -> Posterior:
    return (_half_gaussian_spike if nonnegative else _gaussian_spike)(seen, noise, slab, log_odds)


def degrees(x: Tensor) -> float:
    """Half the real degrees of freedom of an entry: the factor of a Gaussian log-density."""
    return 1.0 if x.is_complex() else 0.5


def _gaussian_spike(seen: Tensor, noise: Tensor, prior: Tensor, log_odds: Tensor) -> Posterior:
    """An active source is zero-mean Gaussian of variance `prior`, real or circular complex."""
    total, half = prior + noise, degrees(seen)
    gain = prior / total
    mean = gain * seen
    bias = torch.add(log_odds + half * noise.log(), total.log(), alpha=-half)
    return Posterior(bias.addcmul_((mean.conj() * seen).real, half / noise), mean, gain * noise)


def _half_gaussian_spike(seen: Tensor, noise: Tensor, prior: Tensor, log_odds: Tensor) -> Posterior:
    """An active source is the absolute value of a Gaussian of variance `prior`."""
    if seen.is_complex():
        raise TypeError("nonnegative=True has no meaning for the complex x or A given")
    gain = prior / (prior + noise)
    deviation = (gain * noise).sqrt()
    score = (gain * seen / deviation).clamp(min=_LOWEST_SCORE)
    evidence = 0.5 * score.square() + torch.special.erfc(score * -math.sqrt(0.5)).log()
    log_odds = log_odds - 0.5 * torch.log1p(prior / noise) + evidence
    hazard = math.sqrt(2 / math.pi) * (-evidence).exp()
    mean = score + hazard
    return Posterior(log_odds, deviation * mean, gain * noise * (1 - hazard * mean))
