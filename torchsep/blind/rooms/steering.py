"""One sweep of iterative source steering, on whitened bins."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.rooms import spatial
from torchsep.core import safe
from torchsep.core.schedule import Scalar
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor

# Two sources change places in a bin only if that raises the log-likelihood by this much a frame.
_LEAST_GAIN = 1e-3
_MOST_WEIGHT = 4.0


class Bins(NamedTuple):
    """The statistics of whitened spectrograms `z`.

    Attributes:
        products: `spatial.outer_products` of `z`.
        covariance: Their mean, packed as `(batch, m, m, bins)`. What it lacks of the identity is
            the white noise that the whitening assumed.
    """

    products: Tensor
    covariance: Tensor


def sweep(
    bins: Bins, rows: Tensor, variance: Tensor, step: Scalar, floor: Scalar
) -> tuple[Tensor, Tensor]:
    """Update every row once. Returns the rows, and the size of the update in each bin.

    Args:
        bins: What to separate.
        rows: Complex, shape `(batch, m, m, bins)`.
        variance: Of the first `k` sources, shape `(batch, k, bins or 1, frames)`. The others are
            a steady background.
        step: A factor on the steering.
        floor: What is added to each variance, as a share of its mean over time.
    """
    usual = variance.mean(3, keepdim=True) + epsilon(variance) ** 2
    weights = usual / (variance + floor * usual)
    weighted = spatial.covariances(bins.products, weights)
    identity = factor.identity(variance.new_empty(rows.shape[1]))[..., None]
    rounding = 8 * epsilon(weighted) * spatial.trace(weighted)[:, :, None, None]
    # The assumed noise is steady, so it gets the mean weight, unless silence has inflated that.
    steadily = weights.mean(3).clamp(max=_MOST_WEIGHT)[:, :, None, None]
    weighted = torch.addcmul(weighted, steadily, (identity - bins.covariance)[:, None])
    weighted = torch.addcmul(weighted, rounding, identity)
    if steady := rows.shape[1] - variance.shape[1]:
        background = identity.expand(len(rows), steady, *weighted.shape[2:])
        weighted = torch.cat([weighted, background], 1)

    rows, moved = _in_best_places(rows, weighted)
    matrices = spatial.unpacked(weighted)
    for source, own in enumerate(identity > 0):
        row = rows[:, source, None]
        image = (matrices * row[:, :, None].conj().resolve_conj()).sum(3)
        power = (row * image).sum(2).real.clamp(min=epsilon(rows) ** 2)
        scaling = (1 - power.rsqrt()).to(rows.dtype)
        steering = torch.where(own, scaling, (rows * image).sum(2) * (step / power))
        rows = rows - steering[:, :, None] * row
        moved = moved + safe.squared(steering.detach()).sum(1)
    return rows, moved.sqrt() / rows.shape[1]


def _in_best_places(rows: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
    """Swap the rows of a bin that fit each other's variances better, and count the swaps.

    Steering alone gets there slowly or never, since the way leads over a saddle.
    """
    form, places = (
        spatial.quadratic_forms(rows.detach()),
        torch.arange(rows.shape[1], device=rows.device),
    )
    costs = (weighted.detach().flatten(2, 3)[:, :, None] * form[:, None]).sum(3)
    costs = costs.clamp(min=epsilon(costs) ** 2).log()
    staying = costs.diagonal(dim1=1, dim2=2).mT
    gains = staying[:, :, None] + staying[:, None] - costs - costs.transpose(1, 2)
    gains = gains + _LEAST_GAIN * factor.identity(costs[..., 0])[..., None]
    wanted = gains.max(2).indices
    partner = torch.where(wanted.gather(1, wanted) == places[:, None], wanted, places[:, None])
    swaps = (partner != places[:, None]).sum(1).to(costs.dtype)
    return rows.gather(1, partner[:, :, None].expand(rows.shape)), swaps
