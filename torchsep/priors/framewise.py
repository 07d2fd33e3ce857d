"""Variance models in which all the bins of a frame rise and fall together."""

from torch import Tensor, nn

from torchsep.core import safe


class TimeVaryingGaussian(nn.Module):
    """`IVA`'s default prior: a source's variance in a frame is its mean power over the bins."""

    def forward(self, power: Tensor) -> Tensor:
        """The variances, from the `power` of spectrograms `(..., bins, frames)`."""
        return power.mean(-2, keepdim=True).expand_as(power)


class SphericalLaplace(nn.Module):
    """The prior of the original IVA: the variance is the root of the mean power over the bins."""

    def forward(self, power: Tensor) -> Tensor:
        """The variances, from the `power` of spectrograms `(..., bins, frames)`."""
        return safe.sqrt(power.mean(-2, keepdim=True)).expand_as(power)
