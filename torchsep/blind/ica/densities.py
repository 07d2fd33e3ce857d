"""Source models for relative Newton: the cost `h = -log p`, and its two derivatives.

Sources have shape `(..., components, time)`, and whatever describes a component
`(..., components, 1)`. Costs only steer the line search, so they carry no gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe


class Scores(NamedTuple):
    """The sum of `h(u)` over time, and `h'(u)` and `h''(u)` at every sample."""

    cost: Tensor
    slope: Tensor
    curvature: Tensor | None


class Wanted(NamedTuple):
    """What a caller needs of the scores, and knows of the components.

    Attributes:
        cost: Without it, the cost is NaN.
        curvature: Without it, that is None.
        flat_rows: The numbers of the flat components, which saves work on the others.
    """

    cost: bool = True
    curvature: bool = True
    flat_rows: Tensor | None = None


EVERYTHING = Wanted()


class LogCosh(NamedTuple):
    """`h(u) = log cosh(u)`, up to a constant."""

    def cost(self, u: Tensor) -> Tensor:
        return self.scores(u, Wanted(curvature=False)).cost

    def scores(self, u: Tensor, wanted: Wanted = EVERYTHING) -> Scores:
        # A CPU's own tanh takes three times as long.
        tanh = torch.add(-u.new_ones(()), (2 * u).sigmoid_(), alpha=2)
        cost = _sum(u.detach().abs()) - _log_sum(tanh.detach().abs().add_(1))
        bend = torch.addcmul(u.new_ones(()), tanh, tanh, value=-1) if wanted.curvature else None
        return Scores(cost, tanh, bend)


class Modulus(NamedTuple):
    """`h(u) = |u| - smoothing * log(1 + |u| / smoothing)`, up to a constant.

    Where `flat` is 1 the component is sub-Gaussian instead, with `h(u) = u^4 / 4`. Where `secant`
    is 1, `h'(u) / u` stands in for `h''(u)`: it bounds the cost from above, so it does not
    overshoot on a move that is long beside the smoothing.
    """

    smoothing: Tensor
    flat: Tensor
    secant: Tensor

    def cost(self, u: Tensor, flat_rows: Tensor | None = None) -> Tensor:
        return self._cost(u, u.detach().abs().add_(self.smoothing.detach()), flat_rows)

    def scores(self, u: Tensor, wanted: Wanted = EVERYTHING) -> Scores:
        shifted, curvature, rows = u.abs().add_(self.smoothing), None, wanted.flat_rows
        slope = self._where_flat(u, lambda v: v**3, u / shifted, rows)
        if wanted.curvature:
            bend = ((self.smoothing * (1 - self.secant)) / shifted).add_(self.secant)
            curvature = self._where_flat(u, lambda v: 3 * v**2, bend / shifted, rows)
        cost = self._cost(u, shifted, rows) if wanted.cost else self.flat * torch.nan
        return Scores(cost, slope, curvature)

    def _cost(self, u: Tensor, shifted: Tensor, flat_rows: Tensor | None) -> Tensor:
        shifted = shifted.detach()
        peaked = _sum(shifted) - self.smoothing.detach() * _log_sum(shifted)
        return self._where_flat(u.detach(), lambda v: safe.energy(v * v) / 4, peaked, flat_rows)

    def _where_flat(
        self, u: Tensor, function: Callable[[Tensor], Tensor], peaked: Tensor, rows: Tensor | None
    ) -> Tensor:
        if rows is None:
            return torch.lerp(peaked, function(u), self.flat)
        if not len(rows):
            return peaked
        return peaked.index_copy_(-2, rows, function(u.index_select(-2, rows)))


Density = LogCosh | Modulus


def _log_sum(values: Tensor) -> Tensor:
    """The sum of logarithms, taken of products of four, since a logarithm costs ten products."""
    rest = values.shape[-1] % 4
    quarters = values[..., rest:].unflatten(-1, (4, values.shape[-1] // 4)).unbind(-2)
    total = _sum((quarters[0] * quarters[1]).mul_(quarters[2]).mul_(quarters[3]).log_())
    return total + _sum(values[..., :rest].log()) if rest else total


def _sum(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)
