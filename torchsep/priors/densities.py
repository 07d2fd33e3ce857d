"""Densities for `RelativeNewtonICA`: the cost `h(u) = -log p(u)`, and its two derivatives.

Sources are `(batch, components, time)`. What a density knows of each source is its *form*, a tuple
of `(batch, components, ...)` tensors that the solver keeps in its state.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import checks, safe
from torchsep.core.schedule import Scalar
from torchsep.core.tensors import epsilon

_FIRST_SMOOTHING = 0.5
_FASTEST_OCTAVES = 3
# The kurtosis rule leaves about this share of a source's samples within the smoothing of zero:
# enough for a steady Hessian, and no wider than the source's own peak.
_INSIDE = 0.1


class Scores(NamedTuple):
    """The sum of `h(u)` over time, without a gradient, and `h'(u)` and `h''(u)` at every sample."""

    cost: Tensor
    slope: Tensor
    curvature: Tensor


class Move(NamedTuple):
    """What a density may adapt to, as a step leaves a point.

    Attributes:
        sources: Works out the sources at that point.
        stiffness: The mean of `h''` there; `(batch, components, 1)`, as the next two.
        reach: How far the full step changes each source, its scaling aside.
        live: 0 for a component that is absent.
        factor: The layer's own factor on the smoothing.
        early: 1 while a source may still change its kind, and then 0.
    """

    sources: Callable[[], Tensor]
    stiffness: Tensor
    reach: Tensor
    live: Tensor
    factor: Scalar
    early: Scalar


class Density:
    """What the solver asks of a density. By default it is the same for all sources and steps."""

    # Whether the solver also finds the level of each source that the density calls zero.
    needs_shift = False

    def scores(self, u: Tensor, form: Any) -> Scores:
        raise NotImplementedError

    def cost(self, u: Tensor, form: Any) -> Tensor:
        return self.scores(u, form).cost

    def blank(self, zeros: Tensor) -> Any:
        """The form before `fit`, given `(batch, components, 1)` zeros."""
        return ()

    def fit(self, u: Tensor, form: Any, factor: Scalar) -> tuple[Any, Scalar]:
        """A form for these sources, and the gain on each that suits it."""
        return form, 1.0

    def follow(self, form: Any, move: Move) -> tuple[Any, Tensor]:
        """The form after a move, and for each source whether it is as good as unchanged."""
        return form, torch.ones_like(move.live, dtype=torch.bool)


class LogCosh(nn.Module, Density):
    """The density of Infomax and Picard: `h(u) = log cosh(u)`, up to a constant."""

    def forward(self, u: Tensor) -> Tensor:
        return torch.logaddexp(u, -u)

    def scores(self, u: Tensor, form: Any) -> Scores:
        tanh = torch.add(-u.new_ones(()), (2 * u).sigmoid_(), alpha=2)  # quicker than torch's own
        cost = _sum(u.detach().abs()) - _sum(tanh.detach().abs().log1p())
        return Scores(cost, tanh, torch.addcmul(u.new_ones(()), tanh, tanh, value=-1))


class _Peaks(NamedTuple):
    """Where `secant` is 1, `h'(u) / u` stands in for `h''(u)`.

    That bounds the cost from above, so a move that is long beside the smoothing does not overshoot.
    """

    smoothing: Tensor
    secant: Tensor
    flat: Tensor  # 1 for a sub-Gaussian source


class Modulus(nn.Module, Density):
    """The density of sparse sources: `h(u) = |u| - s log(1 + |u| / s)`.

    The solver starts with a wide `s`, and lowers it as its moves get shorter.

    Args:
        smoothing: The last `s`, relative to a source's mean magnitude.
    """

    needs_shift = True

    def __init__(self, smoothing: float = 1e-4) -> None:
        super().__init__()
        self.smoothing = checks.number("smoothing", smoothing, above=0)

    def forward(self, u: Tensor) -> Tensor:
        return u.abs() - self.smoothing * (u.abs() / self.smoothing).log1p()

    def scores(self, u: Tensor, form: _Peaks) -> Scores:
        shifted = u.abs().add_(form.smoothing)
        bend = ((form.smoothing * (1 - form.secant)) / shifted).add_(form.secant)
        return Scores(_modulus_sum(shifted, form), u / shifted, bend / shifted)

    def cost(self, u: Tensor, form: _Peaks) -> Tensor:
        return _modulus_sum(u.abs().add_(form.smoothing), form)

    def blank(self, zeros: Tensor) -> _Peaks:
        return _Peaks(zeros + 1, zeros + 1, zeros)

    def fit(self, u: Tensor, form: _Peaks, factor: Scalar) -> tuple[_Peaks, Tensor]:
        smoothing = form.smoothing * factor * max(_FIRST_SMOOTHING, self.smoothing)
        # About the scale at which the cost is least.
        gain = 1.25 / u.abs().mean(-1, keepdim=True).clamp(min=0.05)
        return form._replace(smoothing=smoothing), gain

    def follow(self, form: _Peaks, move: Move) -> tuple[_Peaks, Tensor]:
        # By powers of 2, so that the smoothing comes to rest, and small changes leave it be.
        octaves = self._octaves(form, move).detach().clamp(-_FASTEST_OCTAVES, 0).trunc()
        lowered = form.smoothing * torch.where(move.live > form.flat, octaves.exp2(), 1.0)
        lowered = (move.factor * lowered).clamp(min=max(self.smoothing, epsilon(lowered)))
        same = (lowered / form.smoothing).log().abs() < 0.1
        return _Peaks(lowered, (2 * move.reach > lowered).to(lowered), form.flat), same

    def _octaves(self, form: _Peaks, move: Move) -> Tensor:
        return (move.reach / form.smoothing).log2()


class KurtosisRule(Modulus):
    """`h(u) = u^4 / 4` for a source of negative kurtosis, and the modulus for any other.

    The smoothing falls only as far as the source's peak is sharp. Called by itself, this module
    gives the modulus.

    Args:
        smoothing: The least `s`.
    """

    def scores(self, u: Tensor, form: _Peaks) -> Scores:
        squares = u * u
        flat = safe.energy(squares.detach()) / 4, squares * u, 3 * squares
        pairs = zip(super().scores(u, form), flat, strict=True)
        return Scores(*(torch.lerp(*pair, form.flat) for pair in pairs))

    def cost(self, u: Tensor, form: _Peaks) -> Tensor:
        return torch.lerp(super().cost(u, form), safe.energy(u * u) / 4, form.flat)

    def fit(self, u: Tensor, form: _Peaks, factor: Scalar) -> tuple[_Peaks, Tensor]:
        flat, (form, gain) = _is_flat(u, form.flat), super().fit(u, form, factor)
        return form._replace(flat=flat), torch.where(flat > 0, 0.9, gain)

    def follow(self, form: _Peaks, move: Move) -> tuple[_Peaks, Tensor]:
        with torch.no_grad():
            flat = form.flat + move.early * (_is_flat(move.sources(), form.flat) - form.flat)
        lowered, same = super().follow(form, move)
        return lowered._replace(flat=flat), same & (flat == form.flat)

    def _octaves(self, form: _Peaks, move: Move) -> Tensor:
        inside = (form.smoothing * move.stiffness).clamp(min=1e-6)
        return torch.maximum(super()._octaves(form, move), 2 * (_INSIDE / inside).log2())


class PeakRule(KurtosisRule):
    """The kurtosis rule, which also keeps the smoothing of a peak that is round at that scale.

    Less would raise the estimate's variance, `mean h'^2 / (mean h'')^2`.
    """

    def _octaves(self, form: _Peaks, move: Move) -> Tensor:
        q = (form.smoothing / move.sources().abs().add_(form.smoothing)).detach()
        a, b, c = (power.mean(-1, keepdim=True) for power in (q, q * q, q**3))
        # It takes thousands of samples to tell.
        blunt = ((2 * b - a - c) * b < (b - 2 * c) * (1 - 2 * a + b)) & (q.shape[-1] >= 5000)
        return super()._octaves(form, move).masked_fill(blunt, 0)


def _is_flat(u: Tensor, before: Tensor) -> Tensor:
    """A source changes its kind once its kurtosis is a standard error from a Gaussian's."""
    length = u.shape[-1]
    squares = (u.detach() - u.detach().mean(-1, keepdim=True)).square()
    ratio = safe.divide(length * safe.energy(squares), 3 * _sum(squares).square())
    # The logarithm makes the kurtosis of a short recording nearly normal.
    errors = ratio.clamp(min=0.1).log() * math.sqrt(3 * length / 8)
    return torch.where(errors.abs() > 1, errors < 0, before > 0).to(before)


def _modulus_sum(shifted: Tensor, form: _Peaks) -> Tensor:
    """Up to a constant, given `|u| + s`."""
    return _sum(shifted.detach()) - form.smoothing.detach() * _sum(shifted.detach().log())


def _sum(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)
