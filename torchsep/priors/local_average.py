"""A variance model for spectrograms whose power changes smoothly."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsep.core import checks

SHARE = 0.65


class LocalAverage(nn.Module):
    """`FCA`'s default prior: a blend of a point's power and the mean of the 3 x 3 points around it.

    Args:
        share: The weight of that mean. With 0, every point's variance is free.
    """

    def __init__(self, share: float = SHARE) -> None:
        super().__init__()
        self.share = checks.number("share", share, least=0, most=1)

    def forward(self, power: Tensor) -> Tensor:
        """The variances, from the `power` of spectrograms `(..., bins, frames)`."""
        return local_average(power, self.share)

    def extra_repr(self) -> str:
        return f"share={self.share}"


def local_average(power: Tensor, share: float = SHARE) -> Tensor:
    return torch.lerp(power, neighbourhood(power), share)


def neighbourhood(power: Tensor) -> Tensor:
    """The means of 3 x 3 points, with zeros beyond the edges."""
    wide = functional.pad(power, (1, 1, 1, 1))
    rows = wide[..., :-2, :] + wide[..., 1:-1, :] + wide[..., 2:, :]
    return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9
