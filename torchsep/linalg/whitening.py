"""Whitening that finds the rank, and has a gradient at repeated eigenvalues."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.implicit import first_order
from torchsep.core.tensors import epsilon, widest
from torchsep.linalg import factor, kernels, lu
from torchsep.linalg.averages import time_averages

# A direction this much weaker than the strongest is empty. It lies above float32's rounding in
# every dtype, since data often passed through float32 before they were widened.
_RANK_LEVEL = 1e-6
# Eigenvalues closer than this, relatively, count as repeated.
_REPEATED = 1e-6
# A channel with this share of the largest variance, or less, is dead or in other units.
_FAINT = 1e-6


class Whitening(NamedTuple):
    """`matrix @ (x - mean[..., None])` has unit covariance, and `inverse` maps it back.

    Attributes:
        matrix: Shape `(batch, components, channels)`; the rows beyond an item's rank are zero.
        live: 1 for the other rows and 0 for those, shape `(batch, components)`.
    """

    matrix: Tensor
    inverse: Tensor
    mean: Tensor
    live: Tensor

    def leading(self, count: int) -> "Whitening":
        matrix, inverse, mean, live = self
        return Whitening(matrix[:, :count], inverse[:, :, :count], mean, live[:, :count])

    def then(self, root: Tensor, mean: Tensor) -> "Whitening":
        """Followed by taking `mean` from the white data, and multiplying them by `inv(root)`."""
        moved = self.mean + (self.inverse @ mean)[..., 0]
        return Whitening(lu.inverse(root) @ self.matrix, self.inverse @ root, moved, self.live)


def whiten(x: Tensor, components: int) -> Whitening:
    """Whiten real `(batch, channels, time)` data, keeping its strongest `components` directions.

    With all channels kept they are first scaled to equal variance, so that their units do not
    affect the rank, and data of full rank get the symmetric whitening, which rotates them least.
    With fewer, they keep their proportions, unless they are evidently in different units.
    """
    channels = x.shape[1]
    mean, covariance = _moments(x)
    variances = factor.diagonal(covariance)
    rounding = (2 * epsilon(x)) ** 2 * (variances + mean[..., 0].square()).detach()
    varies = ~(variances <= rounding)
    if components < channels:
        mixed = _has_mixed_units(covariance.detach(), varies, components)
        variances = torch.where(mixed, variances, variances.mean(1, keepdim=True))
    gains = varies * torch.where(varies, variances, 1.0).rsqrt()
    scaled = gains[:, :, None] * covariance * gains[:, None]

    values, vectors = kernels.eigh(scaled.detach().nan_to_num(0, 0, 0))
    values, vectors = values.flip(1), vectors.flip(2)
    vectors = vectors * canonical_signs(vectors)
    noise = (vectors.square() * (rounding * gains.detach().square())[..., None]).sum(1)
    level = max(_RANK_LEVEL**2, 4 * epsilon(values))
    live = (values > level * values[:, :1] + noise).cumprod(1).to(values.dtype)
    roots = torch.where(live > 0, values, 1.0).sqrt()

    # Eigenvectors have no derivative at repeated values. So they are held fixed, and `change`,
    # zero in value, carries the first-order change of each whitening matrix.
    change = vectors.mT @ first_order(scaled) @ vectors
    row, column = roots[:, :, None], roots[:, None]
    gaps = values[:, :, None] - values[:, None]
    turning = gaps / (gaps.square() + (_REPEATED * row.square()).square()) / row
    slopes = turning - torch.diag_embed(0.5 / roots**3)
    matrix = live[..., None] * (torch.diag_embed(1 / roots) + slopes * change) @ vectors.mT
    if components == channels:
        slopes = -1 / (row * column * (row + column))
        symmetric = vectors @ (torch.diag_embed(1 / roots) + slopes * change) @ vectors.mT
        matrix = torch.where(live[:, -1:, None] > 0, symmetric, matrix)
    matrix = matrix * gains[:, None]
    parts = (matrix, covariance @ matrix.mT, mean[..., 0], live)
    return Whitening(*(part.to(x.dtype) for part in parts)).leading(components)


def _moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """A covariance squares the condition number, so each stretch of `x` is widened for it."""
    wide = widest(x.device)
    (mean,) = time_averages(lambda part: [part.sum(2, keepdim=True, dtype=wide)], x)

    def products(part: Tensor) -> list[Tensor]:
        centred = part.to(wide) - mean
        return [centred @ centred.mT]

    return mean, time_averages(products, x)[0]


def _has_mixed_units(covariance: Tensor, varies: Tensor, components: int) -> Tensor:
    """Which channels to scale to equal variance: all but the dead, if faint ones carry signal."""
    variances = factor.diagonal(covariance)
    faint = varies & (variances < _FAINT * variances.amax(1, keepdim=True))
    gains = varies * torch.where(varies, variances, 1.0).rsqrt()
    correlation = gains[:, :, None] * covariance * gains[:, None] * (1 - factor.identity(gains))
    needed = (varies & ~faint).sum(1, keepdim=True) < components
    carries = faint & (needed | (correlation.square().sum(2) > 0.25))
    return carries.any(1, keepdim=True) & (carries | ~faint)


def unit_rows(matrix: Tensor) -> Tensor:
    """The rows at unit length; a zero row stays zero."""
    return safe.divide(matrix, safe.sqrt(safe.energy(matrix)))


def canonical_signs(matrix: Tensor) -> Tensor:
    """The sign of the largest entry of each column, shape `(batch, 1, columns)`."""
    largest = matrix.detach().gather(1, matrix.detach().abs().argmax(1, keepdim=True))
    return 1 - 2 * (largest < 0)
