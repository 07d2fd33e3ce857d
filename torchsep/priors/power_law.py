"""The variance model of the l_p quasi-norm."""

from torch import Tensor, nn

from torchsep.core import checks


class PowerLaw(nn.Module):
    """`IRLS`'s default prior: `variance = power ^ (1 - p/2)`, which minimises the l_p quasi-norm.

    Args:
        p: The exponent, in (0, 1].
    """

    def __init__(self, p: float = 0.9) -> None:
        super().__init__()
        self.p = checks.number("p", p, above=0, most=1)

    def forward(self, power: Tensor) -> Tensor:
        """The variance of each source, from its positive `power`."""
        return power ** (1 - self.p / 2)

    def extra_repr(self) -> str:
        return f"p={self.p}"
