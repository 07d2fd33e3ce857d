"""Source models for relative Newton: the cost `h = -log p`, and its two derivatives.

Sources have shape `(..., components, time)`, and whatever describes a component
`(..., components, 1)`. Costs only steer the line search, so they carry no gradient.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Scores(NamedTuple):
    """The sum of `h(u)` over time, and `h'(u)` and `h''(u)` at every sample, if `curved`."""

    cost: Tensor
    slope: Tensor
    curvature: Tensor | None


class LogCosh(NamedTuple):
    """`h(u) = log cosh(u)`, up to a constant."""

    def cost(self, u: Tensor, squares: Tensor) -> Tensor:
        return self.scores(u, squares, curved=False).cost

    def scores(self, u: Tensor, squares: Tensor, curved: bool = True) -> Scores:
        # A CPU's own tanh takes three times as long.
        tanh = torch.add(-u.new_ones(()), (2 * u).sigmoid_(), alpha=2)
        cost = _sum(u.detach().abs()) - _log_sum(tanh.detach().abs().add_(1))
        bend = torch.addcmul(u.new_ones(()), tanh, tanh, value=-1) if curved else None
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

    def cost(self, u: Tensor, squares: Tensor) -> Tensor:
        return self._cost(u.detach().abs().add_(self.smoothing.detach()), squares)

    def scores(self, u: Tensor, squares: Tensor, curved: bool = True) -> Scores:
        shifted = u.abs().add_(self.smoothing)
        inverse = (1 - self.flat) / shifted
        slope = (self.flat * squares).add_(inverse) * u
        if not curved:
            return Scores(self._cost(shifted, squares), slope, None)
        bend = (inverse * (self.smoothing * (1 - self.secant))).add_(self.secant)
        curvature = (3 * self.flat * squares).addcmul_(inverse, bend)
        return Scores(self._cost(shifted, squares), slope, curvature)

    def _cost(self, shifted: Tensor, squares: Tensor) -> Tensor:
        shifted, squares = shifted.detach(), squares.detach()
        peaked = _sum(shifted) - self.smoothing.detach() * _log_sum(shifted)
        return torch.where(self.flat > 0, 0.25 * _sum(squares * squares), peaked)


Density = LogCosh | Modulus


def _log_sum(values: Tensor) -> Tensor:
    """The sum of logarithms, taken of products of four, since a logarithm costs ten products."""
    rest = values.shape[-1] % 4
    quarters = values[..., rest:].unflatten(-1, (4, values.shape[-1] // 4)).unbind(-2)
    total = _sum((quarters[0] * quarters[1]).mul_(quarters[2]).mul_(quarters[3]).log_())
    return total + _sum(values[..., :rest].log()) if rest else total


def _sum(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)
