"""A scene's pixels as archetypal analysis sees them: a weighted sample, of unit length.

Every choice goes by the pixels' values and never by their places, so their order does not matter.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.factors.gaps import Gaps
from torchsep.core import safe
from torchsep.linalg import factor, kernels
from torchsep.linalg.maps import probe

_MOST_WEIGHED = 2**15
_RANK = 20
# The quantile of brightness that counts as bright, and the share of it that counts as dark.
_BRIGHT, _DARK = 0.99, 0.03
# A pixel is mostly noise if its share of noise is well above this, and above the bright pixels'.
_CLEAN = 0.02


class Pixels(NamedTuple):
    """Each tensor has the shape `(batch, ..., pixels)`.

    Attributes:
        centred: The unit pixels in a leading subspace, less their mean, with a mean energy of 1.
        mean: That mean in the same units, shape `(batch, rank, 1)`.
        weights: They sum to 1, or to 0 for a black scene.
        directions: The unit pixels in all their bands.
        brightness: Their lengths, in the data's units.
    """

    centred: Tensor
    mean: Tensor
    weights: Tensor
    directions: Tensor
    brightness: Tensor


def sample_pixels(x: Tensor, gaps: Gaps, count: int, components: int) -> Pixels:
    """At most `count` pixels of `x (batch, bands, pixels)`. Its gaps count as black."""
    bands, marked = x.shape[1], gaps.pixels
    if x.shape[2] > (most := max(_MOST_WEIGHED, count)):
        known = (~marked).sum(2, keepdim=True)
        ranks = (2 * torch.arange(most, device=x.device) + 1) * known // (2 * most)
        keys = _keys(x, ~gaps.bands.mT).masked_fill(marked, torch.inf)
        chosen = keys.argsort(2).gather(2, ranks)
        x, marked = x.take_along_dim(chosen, 2), marked.gather(2, chosen)
    x = torch.where(marked | gaps.bands, 0.0, x)
    brightness = safe.rms(x, 1) * bands**0.5
    directions, brightness = x / brightness, brightness * x.any(1, keepdim=True)
    order = _keys(directions, ~gaps.bands.mT).argsort(2)
    directions, brightness = (part.take_along_dim(order, 2) for part in (directions, brightness))

    ordered = brightness.sort(2).values
    lit = (ordered > 0).sum(2, keepdim=True)
    bright = ordered.gather(2, x.shape[2] - 1 - ((1 - _BRIGHT) * lit).long())
    level = (brightness / torch.where(bright > 0, bright, 1.0)).clamp(max=1)
    weights = safe.sqrt(level) * level**4 / (level**4 + _DARK**4)

    rank = min(max(components + 2, min(_RANK, bands // 2)), bands)
    reduced = directions
    if rank < bands:
        reduced = _leading_subspace(directions * level, rank).mT @ directions
        noise = (1 - reduced.square().sum(1, keepdim=True)) * (bands / (bands - rank))
        usual = safe.divide(safe.inner(noise, level.square()), safe.energy(level))
        weights = weights / (1 + (noise / (_CLEAN + 3 * usual)) ** 4)
    weights = safe.divide(weights, weights.sum(2, keepdim=True))

    if x.shape[2] > count:
        middles = (torch.arange(count, dtype=x.dtype, device=x.device) + 0.5) / count
        chosen = at_quantiles(weights, middles.expand(len(x), 1, -1))
        reduced, directions, brightness, weights = (
            part.take_along_dim(chosen, 2) for part in (reduced, directions, brightness, weights)
        )
        weights = (weights > 0).to(x.dtype) / count
    return centred_pixels(reduced, weights, directions, brightness)


def centred_pixels(
    reduced: Tensor, weights: Tensor, directions: Tensor, brightness: Tensor
) -> Pixels:
    """`reduced` are the `directions` in a subspace."""
    mean = (reduced * weights).sum(2, keepdim=True)
    centred = reduced - mean
    spread = ((centred.square() * weights).sum((1, 2), keepdim=True) + 1e-12).sqrt()
    return Pixels(centred / spread * (weights > 0), mean / spread, weights, directions, brightness)


def at_quantiles(weights: Tensor, quantiles: Tensor) -> Tensor:
    """The places where the running sum of the weights passes those shares of their total."""
    sums = weights.detach().cumsum(-1)
    places = torch.searchsorted(sums, (quantiles * sums[..., -1:]).contiguous())
    return places.clamp(max=weights.shape[-1] - 1)


def _keys(x: Tensor, live: Tensor) -> Tensor:
    """The pixels' places along one fixed direction, by which they are sorted."""
    return (probe(x.mT) * live) @ x.detach()


def _leading_subspace(x: Tensor, rank: int) -> Tensor:
    """By subspace iteration, which unlike `eigh` has a gradient at repeated eigenvalues."""
    gram = x @ x.mT
    trace = factor.diagonal(gram).sum(1)[:, None, None]
    gram = safe.divide(gram, trace) + 1e-6 * factor.identity(gram)
    basis = probe(x.new_empty(x.shape[1] * rank)).view(-1, rank)
    for _ in range(4):
        basis = kernels.qr(gram @ basis)[0]
    return basis
