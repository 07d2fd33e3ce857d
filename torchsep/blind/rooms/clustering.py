"""A start for FCA: the points of the spectrogram, clustered by the direction they come from.

Each bin has a mixture of complex angular Gaussians (Ito, Araki and Nakatani, 2016). The bins share
each frame's class weights, and at every step a bin's classes are reordered to agree with those. So
a class is the same source in all bins. A sample of the bins is clustered first, from several
starts, and the likeliest result guides all the others. Only the strongest components are used, one
more than there are classes: the others would be overfitted.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.blind.rooms import hermitian
from torchsep.core.tensors import epsilon
from torchsep.linalg.maps import probe

# The share of a shape that is spread over all directions: in the result, and on the way to it.
LOADING, _BLUR = 1e-3, 0.015
# The sample of bins: its size, and its range, 150 Hz to 4 kHz in frames of 128 ms.
_SAMPLE, _LOWEST, _HIGHEST = 96, 19, 512
# Above this bin the sample holds equally many of every octave.
_CORNER = 128
_TRIES, _TRIED_STEPS, _GUIDED_STEPS, _LOCAL_STEPS = 4, 30, 5, 12
# EM moves the frames' weights slowly, so their logarithms go this much of a step further.
_OVERSHOOT = 0.7
# A point with this share of its bin's mean power counts half.
_QUIET = 0.003
# The bins of a band, and the bands that count as near.
_BAND, _NEAR = 8, 5
_LEAST_WEIGHT = 1e-3


class Points(NamedTuple):
    """Whitened vectors `z`, as `(batch, bins, ., frames)`.

    Attributes:
        directions: The packed `z z^H / |z|^2`.
        salience: How much each counts, from 0 for silence to 1.
    """

    directions: Tensor
    salience: Tensor


class Clusters(NamedTuple):
    """Each class's `shares (batch, bins, classes, frames)` of the points, and its shape `B`.

    Attributes:
        distances: `z^H inv(B) z / |z|^2`, in the layout of the shares.
    """

    shares: Tensor
    distances: Tensor


def cluster(products: Tensor, counted: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """From the packed `z z^H`: the classes' shares of the points, and their packed shapes.

    Only the frames where `counted` is 1 are learned from.
    """
    points, bins = _points(hermitian.leading(products, count + 1), counted), products.shape[1]
    weights = _likeliest_weights(points, count)
    clusters = Clusters(weights, weights.new_ones(()))
    for _ in range(_GUIDED_STEPS):
        clusters = _step(points, clusters, weights)
    for _ in range(min(_LOCAL_STEPS, bins // _BAND)):
        clusters = _step(points, clusters, _local_weights(points, clusters.shares))
    return clusters.shares, _shapes(_points(products, counted), clusters, LOADING)


def classify(products: Tensor, shapes: Tensor) -> Tensor:
    """The shares of classes whose shapes are known."""
    products, shapes = (hermitian.leading(part, shapes.shape[3] + 1) for part in (products, shapes))
    points = _points(products)
    likelihoods = _relative(_log_likelihoods(points, hermitian.normalised(shapes, _BLUR))[0])
    shares = _normalised(likelihoods)
    for _ in range(_GUIDED_STEPS):
        shares = _normalised(likelihoods * _local_weights(points, shares))
    return shares


def bin_weights(like: Tensor) -> Tensor:
    """For the bins along dimension 1. At high rates most are empty, and they must not decide."""
    heights = torch.arange(like.shape[1], dtype=like.dtype, device=like.device) / _HIGHEST
    return 1 / (1 + 4 * heights**2 + heights**8)


def _points(products: Tensor, counted: Tensor | float = 1.0) -> Points:
    power = hermitian.trace(products) * counted
    quiet = _QUIET * power.mean(3, keepdim=True) + epsilon(power)
    return Points(hermitian.normalised(products, 0.0), power / (power + quiet))


def _step(points: Points, clusters: Clusters, weights: Tensor) -> Clusters:
    """A step of EM, in which each bin's classes take the places that suit the weights."""
    shapes = _shapes(points, clusters, _BLUR)
    logarithms, distances = _log_likelihoods(points, shapes)
    likelihoods = _relative(logarithms)
    places = _best_places(likelihoods.detach(), points.salience.detach(), weights.detach())
    return Clusters(_normalised((places @ likelihoods) * weights), places @ distances)


def _shapes(points: Points, clusters: Clusters, loading: float) -> Tensor:
    weights = clusters.shares * points.salience / clusters.distances
    return hermitian.normalised(points.directions @ weights.mT, loading)


def _log_likelihoods(points: Points, shapes: Tensor) -> tuple[Tensor, Tensor]:
    """`-log det(B) - m log(distance)`, and the distances."""
    inverses, pivots = hermitian.inverse(shapes)
    distances = (inverses.mT @ points.directions).clamp(min=0.5)
    volumes = torch.cat(pivots, 2).log().sum(2)[..., None]
    return torch.add(-volumes, distances.log(), alpha=-len(pivots)), distances


def _relative(logarithms: Tensor) -> Tensor:
    """Likelihoods, of which each point's largest is 1."""
    return (logarithms - logarithms.detach().amax(2, keepdim=True)).clamp(min=-30).exp()


def _best_places(likelihoods: Tensor, salience: Tensor, weights: Tensor) -> Tensor:
    """For each bin, the permutation matrix that matches its classes to the weights, greedily."""
    shares = _normalised(likelihoods)
    mean = (shares @ salience.mT) / (salience.sum(3, keepdim=True) + 1e-6)
    agreement = weights @ ((shares - mean) * salience).mT
    agreement = agreement - agreement.mean(2, keepdim=True)
    classes = torch.arange(shares.shape[2], device=shares.device)
    places = torch.zeros_like(agreement)
    for _ in range(len(classes)):
        best = agreement.flatten(2).argmax(2)[..., None, None]
        row, column = best // len(classes) == classes[:, None], best % len(classes) == classes
        places, agreement = places + (row & column), agreement.masked_fill(row | column, -torch.inf)
    return places


def _normalised(values: Tensor) -> Tensor:
    return values / values.sum(2, keepdim=True)


def _frame_weights(points: Points, shares: Tensor) -> Tensor:
    return _normalised((shares * points.salience).mean(1, keepdim=True) + 1e-6) + _LEAST_WEIGHT


def _local_weights(points: Points, shares: Tensor) -> Tensor:
    """Half from the whole frame, where high bins count less, and half from the 300 Hz around."""
    bins, count = shares.shape[1:3]
    bands = functional.avg_pool2d((shares * points.salience).flatten(2), (_BAND, 1), ceil_mode=True)
    near = functional.avg_pool2d(bands, (_NEAR, 1), 1, (_NEAR // 2, 0))
    whole = (bands * bin_weights(shares)[::_BAND, None]).mean(1, keepdim=True)
    near, whole = (_normalised(part.unflatten(2, (count, -1)) + 1e-6) for part in (near, whole))
    return ((near + whole) / 2 + _LEAST_WEIGHT).repeat_interleave(_BAND, 1)[:, :bins]


def _likeliest_weights(points: Points, count: int) -> Tensor:
    """Each frame's class weights, `(batch, 1, count, frames)`, from a sample of the bins."""
    batch, bins, _, frames = points.salience.shape
    highest, size = min(bins - 1, _HIGHEST), min(bins, _SAMPLE)
    low, high = (math.log1p(end / _CORNER) for end in (_LOWEST * highest / _HIGHEST, highest))
    chosen = (
        (torch.linspace(low, high, size, device=points.salience.device).expm1() * _CORNER)
        .round()
        .long()
    )
    tries = Points(*(part.index_select(1, chosen).repeat_interleave(_TRIES, 0) for part in points))

    noise = probe(points.salience.new_empty(1, _TRIES * count * frames))
    weights = (4 * noise).view(_TRIES, 1, count, frames).softmax(2).repeat(batch, 1, 1, 1)
    clusters = Clusters(weights, weights.new_ones(()))
    # A few bins come to agree in a few steps.
    for _ in range(min(_TRIED_STEPS, bins)):
        clusters = _step(tries, clusters, weights)
        found = _frame_weights(tries, clusters.shares)
        weights = _normalised(found * (found / weights) ** _OVERSHOOT)

    with torch.no_grad():
        joint = _log_likelihoods(tries, _shapes(tries, clusters, _BLUR))[0] + weights.log()
        scores = (joint.logsumexp(2, keepdim=True) * tries.salience).view(batch, _TRIES, -1).mean(2)
    # Tries that end alike differ by rounding alone, which must not decide between them.
    best = (scores - 1e-4 * torch.arange(_TRIES, device=scores.device)).argmax(1)
    return weights.unflatten(0, scores.shape).take_along_dim(best.view(-1, 1, 1, 1, 1), 1)[:, 0]
