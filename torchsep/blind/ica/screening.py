"""Finding the samples that are no mixture of the sources, so that the classical way can skip them.

Data are `(batch, channels, time)`, and a mask of samples is `(batch, 1, time)`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.batch import choose
from torchsep.linalg import factor, kernels, lu
from torchsep.linalg.whitening import whiten

# An ordinary sample lies within so many mean deviations, and a glitch so many times further out.
_ORDINARY, _WILD = 6.0, 4.0
# More than this share of glitches or of clipped samples is part of the signal.
_FEW = 0.01
# Silence lasts this share of a recording or more, and stays within this share of its variance.
_SHORTEST, _QUIET = 0.02, 0.25
_LEAST_SAMPLES = 32
_ROUNDS = 3


class Evened(NamedTuple):
    """Data that were whitened again, by `inv(root)` and the `mean` of their bulk."""

    root: Tensor
    mean: Tensor
    z: Tensor
    bulk: Tensor


@torch.no_grad()
def usable(x: Tensor) -> Tensor:
    """The samples that are neither glitches nor silence at the ends."""
    away, spread = _deviations(x)
    kept = torch.ones_like(x[:, :1], dtype=torch.bool)
    # However many of them there are, few wild samples lie nine standard deviations out.
    if (away.amax(2, keepdim=True) > 9 * spread).any():
        kept = ~_glitches(away)
        x = refilled(x, kept)
        spread = _deviations(x)[1]
    return kept & ~_silence(x, spread)


def refilled(x: Tensor, kept: Tensor) -> Tensor:
    """With copies of the `kept` samples, in turn, for the others. So a batch keeps one length."""
    order = kept.argsort(dim=2, descending=True, stable=True)
    turns = ((~kept).cumsum(2) - 1) % kept.sum(2, keepdim=True)
    times = torch.arange(x.shape[2], device=x.device)
    return x.take_along_dim(torch.where(kept, times, order.gather(2, turns)), 2)


def evened(z: Tensor, live: Tensor) -> Evened | None:
    """The bulk of white data, whose few extreme samples are drawn in; None if there are none.

    Where the bulk is Gaussian in two directions, the extreme samples are all that tells sources
    apart, and nothing changes.
    """
    count, length = z.shape[1:]
    lengths, mean = (z * z).sum(1, keepdim=True), 0 * z[..., :1]
    if not (lengths > 4 * count + 20).any():
        return None
    for _ in range(_ROUNDS):
        high = lengths.detach().kthvalue(max(int((1 - 2 * _FEW) * length), 1), keepdim=True).values
        far = (lengths > (3 * high).clamp(min=4 * count + 20)) & (high > 20 * count / length)
        bulk = (z - mean) * ~far
        rest = bulk.mean(2, keepdim=True)
        mean, bulk = mean + rest, bulk - rest
        root = factor.cholesky(
            bulk @ bulk.mT / length + torch.diag_embed(1 - live), 0 * live[:, :1]
        )
        whole = lu.inverse(root) @ (z - mean)
        lengths = whole.square().sum(1, keepdim=True)
    bulk = whole * torch.where(far, count / lengths.clamp(min=1), 1.0).sqrt()
    evidence, directions = _kurtoses(bulk.detach(), live)
    # An extreme sample of a source lies along that source, and not outside a flat one.
    outside = (directions @ whole.detach()).square() > (lengths / 50).clamp(min=16)
    wild = far & (outside & (evidence < -1)).any(1, keepdim=True)
    wanted = far.any(2)[:, 0] & ((evidence.abs() < 1).sum((1, 2)) < 2)
    as_given = Evened(factor.identity(live).expand_as(root), 0 * mean, z, z)
    found = Evened(root, mean, torch.where(wild, bulk, whole), bulk)
    return choose(wanted, found, as_given) if wanted.any() else None


@torch.no_grad()
def hissing(x: Tensor) -> Tensor:
    """Which channels are faint, and have no mean, no skew and no likeness to another."""
    spread = _deviations(x)[1]
    faint = (spread > 0) & (spread < 0.03 * spread.amax(1, keepdim=True))
    if faint.any():
        unit = safe.divide(x - x.mean(2, keepdim=True), spread)
        likeness = (unit @ unit.mT / x.shape[2]) * (1 - factor.identity(spread.mT))
        signs = torch.cat(
            [
                likeness,
                safe.divide(x.mean(2, keepdim=True), spread),
                unit.pow(3).mean(2, keepdim=True) / 3,
            ],
            2,
        )
        faint &= signs.abs().amax(2, keepdim=True) < 4.5 / x.shape[2] ** 0.5
    return faint


def _kurtoses(z: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
    """The sources' kurtoses in units of a clear one, and roughly their rows (Cardoso's FOBI)."""
    count, length = live.sum(1)[:, None, None], z.shape[2]
    values, vectors = kernels.eigh((z * z.square().sum(1, keepdim=True)) @ z.mT / length)
    return (values[..., None] - count - 2) * length**0.5 / (3 * count + 18), vectors.mT


@torch.no_grad()
def clipped(x: Tensor) -> Tensor:
    """A few samples that share a channel's highest or lowest value, and differ in the others.

    Discrete sources repeat their extremes too, but in all channels at once.
    """
    found = torch.zeros_like(x[:, :1], dtype=torch.bool)
    for limit in (x.amin(2, keepdim=True), x.amax(2, keepdim=True)):
        count = (at_limit := x == limit).sum(2, keepdim=True, dtype=torch.int32)
        if (few := (count > 1) & (count <= _FEW * x.shape[2])).any():
            total = x.sum(1, keepdim=True)
            first = total.take_along_dim(at_limit.byte().argmax(2, keepdim=True), 2)
            unlike = (at_limit & (total != first)).any(2, keepdim=True)
            found |= (at_limit & few & unlike).any(1, keepdim=True)
    return found


def _deviations(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's distance from its channel's mean, and the root mean square of those."""
    away = (x - x.mean(2, keepdim=True)).abs_()
    return away, torch.linalg.vector_norm(away, dim=2, keepdim=True) / x.shape[2] ** 0.5


def _glitches(sizes: Tensor) -> Tensor:
    """Wild samples in one channel alone. A source's large samples reach several, and are kept."""
    channels, length = sizes.shape[1:]
    high = sizes.kthvalue(max(int((1 - _FEW) * length), 1), keepdim=True).values
    ordinary = torch.maximum(_ORDINARY * sizes.mean(2, keepdim=True), 1.5 * high)
    alone = (sizes > ordinary).sum(1, keepdim=True) == 1
    return alone & (sizes > _WILD * ordinary).any(1, keepdim=True) & (channels > 1)


def _silence(x: Tensor, spread: Tensor) -> Tensor:
    """Quiet stretches at both ends, in which all sources are off together, and so dependent."""
    length = x.shape[2]
    shortest = max(int(_SHORTEST * length), _LEAST_SAMPLES)

    def quiet_start(x: Tensor) -> Tensor:
        away = safe.divide(x - x[..., :_LEAST_SAMPLES].mean(2, keepdim=True), spread)
        run = (away.square().mean(1, keepdim=True) > _QUIET).cumsum(2) == 0
        return run & (run.sum(2, keepdim=True) >= shortest)

    if not (quiet_start(x[..., :shortest]) | quiet_start(x[..., -shortest:].flip(2))).any():
        return torch.zeros_like(x[:, :1], dtype=torch.bool)
    quiet = quiet_start(x) | quiet_start(x.flip(2)).flip(2)
    # The pause of one loud source looks quiet too. So compare each direction with the rest.
    whitening = whiten(x, x.shape[1])
    z = whitening.matrix @ (x - whitening.mean[..., None])
    count = quiet.sum(2, keepdim=True)
    within = quiet * (z - (quiet * z).sum(2, keepdim=True) / count.clamp(min=1))
    shares = kernels.eigh(within @ within.mT / length)[0][..., None]
    ratios = shares * (length - count) / ((1 - shares).clamp(min=1e-6) * count.clamp(min=1))
    off = (ratios < _QUIET).sum(1, keepdim=True) - (whitening.live == 0).sum(1)[:, None, None]
    enough = length - count > max(_LEAST_SAMPLES * x.shape[1], _SHORTEST * length)
    return quiet & (off > 1) & (ratios < 30).all(1, keepdim=True) & enough
