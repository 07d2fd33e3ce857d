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
from torchsep.priors.calls import call, check_call

_FIRST_SMOOTHING = 0.5
_FASTEST_OCTAVES = 3
# The kurtosis rule leaves about this share of a source's samples within the smoothing of zero:
# enough for a steady Hessian, and no wider than the source's own peak.
_INSIDE = 0.1


class Scores(NamedTuple):
    """`h(u)`, `h'(u)` and `h''(u)` at every sample. The first needs no gradient.

    The last serves only Newton's direction, so a density may give a safer one.
    """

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


class Sources(NamedTuple):
    """What a density is fitted to.

    Attributes:
        u: The sources.
        samples: How many of their samples are distinct, `(batch, 1, 1)`.
        reach: How far each may be from where the last fit led it; infinite for a new source.
        factor: The layer's own factor on the smoothing.
    """

    u: Tensor
    samples: Tensor
    reach: Tensor
    factor: Scalar


class Fit(NamedTuple):
    """A form for sources that are multiplied by `gain`, and then moved by `shift`.

    Attributes:
        settled: For each source, whether another fit is needless.
        similar: For each source, whether the form is much as it was.
    """

    form: Any
    gain: Scalar = 1.0
    shift: Scalar = 0.0
    settled: Tensor | bool = True
    similar: Tensor | bool = False


class Density:
    """What the solver asks of a density. By default it is the same for all sources and steps."""

    # Whether the solver also finds the level of each source that the density calls zero.
    needs_shift = False
    # Whether it is fitted again and again. Such a density suits any scale, so that is held at 1.
    refits = False

    def scores(self, u: Tensor, form: Any) -> Scores:
        raise NotImplementedError

    def cost(self, u: Tensor, form: Any) -> Tensor:
        return self.scores(u, form).cost

    def least_curvature(self, form: Any) -> Tensor | None:
        """For a density that refits, a floor on the means of `h''`, which few samples may set."""
        return None

    def blank(self, zeros: Tensor) -> Any:
        """The form before `fit`, given `(batch, components, 1)` zeros."""
        return ()

    def fit(self, sources: Sources, form: Any) -> Fit:
        return Fit(form)

    def follow(self, form: Any, move: Move) -> tuple[Any, Tensor]:
        """The form after a move, and for each source whether it is as good as unchanged."""
        return form, torch.ones_like(move.live, dtype=torch.bool)


class Given(Density):
    """Any module that returns `h(u)`, or `(h(u), h'(u), h''(u))`, as a density."""

    def __init__(self, prior: nn.Module) -> None:
        self.prior, self.needs_shift = prior, getattr(prior, "needs_shift", False)

    def scores(self, u: Tensor, form: Any) -> Scores:
        if len(parts := self._parts(u)) == 3:
            return Scores(*parts)
        with torch.enable_grad():  # without it, torch has no second derivative of some layers
            return Scores(parts[0], *_derivatives(lambda u: self._parts(u)[0], u))

    def cost(self, u: Tensor, form: Any) -> Tensor:
        return self._parts(u)[0]

    def fit(self, sources: Sources, form: Any) -> Fit:
        """A lopsided density suits a source one way up. Rounding must not choose."""
        with torch.no_grad():
            upright, flipped = (self.cost(u, form).mean(2, True) for u in (sources.u, -sources.u))
        return Fit(form, 1 - 2 * (flipped < upright - 1e-4).to(upright))

    def _parts(self, u: Tensor) -> list[Tensor]:
        result = call(self.prior, u, u)
        parts = list(result) if isinstance(result, tuple | list) else [result]
        if len(parts) not in (1, 3) or any(getattr(p, "shape", None) != u.shape for p in parts):
            raise ValueError(
                "the prior must return -log p(u), or that and its two derivatives, "
                f"for each sample: in the shape of u, {tuple(u.shape)}"
            )
        return [part.to(u.dtype) for part in parts]


def check_density(prior: nn.Module | None) -> None:
    try:
        check_call(prior, "variance model")  # which takes one argument too
    except TypeError:
        name = type(prior).__name__
        raise TypeError(
            f"prior must be a density, called as prior(u), which {name} is not"
        ) from None


def as_density(prior: nn.Module) -> Density:
    """A subclass of one of ours that has a `forward` of its own is taken at its word."""
    if isinstance(prior, Density) and type(prior).forward.__module__ in (
        __name__,
        nn.Module.__module__,
    ):
        return prior
    return Given(prior)


class LogCosh(nn.Module, Density):
    """The density of Infomax and Picard: `h(u) = log cosh(u)`, up to a constant."""

    def forward(self, u: Tensor) -> Tensor:
        return torch.logaddexp(u, -u)

    def scores(self, u: Tensor, form: Any) -> Scores:
        tanh = torch.add(-u.new_ones(()), (2 * u).sigmoid_(), alpha=2)  # quicker than torch's own
        cost = u.detach().abs() - tanh.detach().abs().log1p()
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
        return Scores(_modulus(shifted, form), u / shifted, bend / shifted)

    def cost(self, u: Tensor, form: _Peaks) -> Tensor:
        return _modulus(u.abs().add_(form.smoothing), form)

    def blank(self, zeros: Tensor) -> _Peaks:
        return _Peaks(zeros + 1, zeros + 1, zeros)

    def fit(self, sources: Sources, form: _Peaks) -> Fit:
        smoothing = form.smoothing * sources.factor * max(_FIRST_SMOOTHING, self.smoothing)
        # About the scale at which the cost is least.
        gain = 1.25 / sources.u.abs().mean(-1, keepdim=True).clamp(min=0.05)
        return Fit(form._replace(smoothing=smoothing), gain)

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
        flat = squares.detach().square() / 4, squares * u, 3 * squares
        pairs = zip(super().scores(u, form), flat, strict=True)
        return Scores(*(torch.lerp(*pair, form.flat) for pair in pairs))

    def cost(self, u: Tensor, form: _Peaks) -> Tensor:
        return torch.lerp(super().cost(u, form), (u * u).square() / 4, form.flat)

    def fit(self, sources: Sources, form: _Peaks) -> Fit:
        flat, peaked = _is_flat(sources.u, form.flat), super().fit(sources, form)
        return Fit(peaked.form._replace(flat=flat), torch.where(flat > 0, 0.9, peaked.gain))

    def follow(self, form: _Peaks, move: Move) -> tuple[_Peaks, Tensor]:
        with torch.no_grad():
            flat = form.flat + move.early * (_is_flat(move.sources(), form.flat) - form.flat)
        lowered, same = super().follow(form, move)
        return lowered._replace(flat=flat), same & (flat == form.flat)

    def _octaves(self, form: _Peaks, move: Move) -> Tensor:
        inside = (form.smoothing * move.stiffness).clamp(min=1e-6)
        return torch.maximum(super()._octaves(form, move), 2 * (_INSIDE / inside).log2())


def _is_flat(u: Tensor, before: Tensor) -> Tensor:
    """A source changes its kind once its kurtosis is a standard error from a Gaussian's."""
    length = u.shape[-1]
    squares = (u.detach() - u.detach().mean(-1, keepdim=True)).square()
    ratio = safe.divide(length * safe.energy(squares), 3 * squares.sum(-1, True).square())
    # The logarithm makes the kurtosis of a short recording nearly normal.
    errors = ratio.clamp(min=0.1).log() * math.sqrt(3 * length / 8)
    return torch.where(errors.abs() > 1, errors < 0, before > 0).to(before)


def _modulus(shifted: Tensor, form: _Peaks) -> Tensor:
    """Up to a constant, given `|u| + s`."""
    return torch.addcmul(
        shifted.detach(), form.smoothing.detach(), shifted.detach().log(), value=-1
    )


def _derivatives(h: Callable[[Tensor], Tensor], u: Tensor) -> tuple[Tensor, Tensor]:
    """The first two. Each sample has a cost of its own, so one pass gives those of all.

    `torch.compile` cannot nest the forward direction, and `torch.export` not the backward one.
    """
    if torch.compiler.is_dynamo_compiling():
        slope = torch.func.grad(lambda u: h(u).sum())
        return slope(u), torch.func.grad(lambda u: slope(u).sum())(u)
    ones = torch.ones_like(u)
    first, second, *_ = torch.func.jvp(lambda u: torch.func.jvp(h, (u,), (ones,))[1], (u,), (ones,))
    return first, second
