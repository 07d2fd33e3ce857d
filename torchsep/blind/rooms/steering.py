"""The parts of a step of iterative source steering, on whitened bins."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.rooms import spatial
from torchsep.core.schedule import Scalar
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor

# No variance is below this share of its mean over time.
FLOOR = 1e-3
# Two sources change places in a bin only if that raises the log-likelihood by this much a frame.
_LEAST_GAIN = 1e-3
# The most weight of the assumed noise, which silence would inflate.
MOST_WEIGHT = 4.0


class Bins(NamedTuple):
    """The statistics of whitened spectrograms `z`.

    Attributes:
        products: `spatial.outer_products` of `z`.
        covariance: Their mean, packed as `(batch, m, m, bins)`. What it lacks of the identity is
            the white noise that the whitening assumed.
        most_weight: Of that noise, shape `(batch, 1, 1)`.
    """

    products: Tensor
    covariance: Tensor
    most_weight: Tensor


def weighted_covariances(bins: Bins, variance: Tensor, floor: Scalar = FLOOR) -> Tensor:
    """`V_n = mean_t(z z^H / r_n)` for every row, packed as `(batch, m, m, m, bins)`.

    The variances `r (batch, k, bins or 1, frames)` are those of the first `k` rows, and `floor`
    times their mean is added to them. The other rows are a steady background.
    """
    usual = variance.mean(3, keepdim=True) + epsilon(variance) ** 2
    weights = usual / (variance + floor * usual)
    weighted = spatial.covariances(bins.products, weights)
    identity = factor.identity(bins.covariance[..., 0])[..., None]
    rounding = 8 * epsilon(weighted) * spatial.trace(weighted)[:, :, None, None]
    # The assumed noise is steady, so it gets the mean weight.
    steadily = weights.mean(3).minimum(bins.most_weight)[:, :, None, None]
    assumed = (identity - bins.covariance)[:, None]
    weighted = weighted.addcmul(steadily, assumed).addcmul(rounding, identity)
    if steady := len(identity) - variance.shape[1]:
        return torch.cat([weighted, identity.expand(len(weighted), steady, *weighted.shape[2:])], 1)
    return weighted


def in_best_places(rows: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
    """Swap the rows of a bin that fit each other's variances better, and count the swaps.

    Steering alone gets there slowly or never, since the way leads over a saddle.
    """
    form = spatial.quadratic_forms(rows.detach())
    places = torch.arange(rows.shape[1], device=rows.device)[:, None]
    costs = (weighted.detach().flatten(2, 3)[:, :, None] * form[:, None]).sum(3)
    costs = costs.clamp(min=epsilon(costs) ** 2).log()
    staying = costs.diagonal(dim1=1, dim2=2).mT
    gains = staying[:, :, None] + staying[:, None] - costs - costs.transpose(1, 2)
    wanted = (gains + _LEAST_GAIN * factor.identity(costs[..., 0])[..., None]).max(2).indices
    partner = torch.where(wanted.gather(1, wanted) == places, wanted, places)
    return rows.gather(1, partner[:, :, None].expand(rows.shape)), (partner != places).sum(1)


def steered(rows: Tensor, weighted: Tensor, step: Scalar = 1.0) -> tuple[Tensor, Tensor]:
    """Take `v_n w_k` from every row `w_n`, for each `k` in turn. Also gives `sum |v|^2` by bin."""
    matrices, moves = spatial.unpacked(weighted), []
    for k, own in enumerate(factor.identity(rows[:, :, 0, 0])[..., None, None] > 0):
        row = rows[:, k, None]
        image = spatial.times_matrices(row, *matrices)
        power = (row * image).sum(2, keepdim=True).clamp(min=epsilon(rows) ** 2)
        rate = torch.where(own, 0, step / power)
        real = torch.where(own, 1 - power.rsqrt(), rate * (rows * image).sum(2, keepdim=True))
        imaginary = rate * (rows * spatial.times_i(image)).sum(2, keepdim=True)
        rows = rows.addcmul(real, row, value=-1).addcmul(imaginary, spatial.times_i(row), value=-1)
        moves += [real.detach(), imaginary.detach()]
    return rows, torch.cat(moves, 2).square().sum((1, 2))
