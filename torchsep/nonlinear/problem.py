"""A least-squares problem as the solvers see it, and what they carry from step to step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsep.core.batch import choose, take
from torchsep.linalg.conjugate_gradient import Product
from torchsep.nonlinear.dense.differences import by_differences
from torchsep.nonlinear.dense.model import Model
from torchsep.nonlinear.linearisation import Linearisation
from torchsep.nonlinear.solution import Errors


class Kind:
    """The terms of one residual function. Its model's items are all problems' terms in a row."""

    def __init__(self, model: Model, terms: int, batch: int) -> None:
        self.model, self.terms, self.batch = model, terms, batch

    def take_items(self, index: Tensor | slice) -> "Kind":
        if isinstance(index, slice):
            first, last, _ = index.indices(self.batch)
            rows = slice(first * self.terms, last * self.terms)
            return Kind(take(self.model, rows), self.terms, last - first)
        places = index[:, None] * self.terms + torch.arange(self.terms, device=index.device)
        return Kind(take(self.model, places.flatten()), self.terms, len(index))

    def observations(self) -> Tensor | int:
        """How many real residuals count, in all problems or in each."""
        model, parts = self.model, 1 + self.model.is_complex
        if model.weights is None:
            return parts * self.terms * model.size
        used = model.weights.used.expand(self.batch * self.terms, -1)
        return parts * used.reshape(self.batch, -1).sum(1)


class Momentum(NamedTuple):
    target: Tensor  # where the last step would have led without it
    age: Tensor  # the steps since it last failed; (batch,)


class State(NamedTuple):
    params: Tensor
    linear: Linearisation
    scales: Tensor  # the largest norm that each column of the Jacobian has had
    momentum: Momentum
    control: Tensor  # the damping, or the line search's first length; (batch,), as the next two
    least_slope: Tensor  # in the residuals' own units
    idle: Tensor  # steps without a gain; Inf once a trial has been `broken`


class Trial(NamedTuple):
    """A point that a step may go to.

    Attributes:
        fall: Of the cost, in the unit of the step's start; `(batch,)`, as the next.
        broken: The cost has not risen, but there is no linearisation. The fall is then -Inf.
    """

    params: Tensor
    linear: Linearisation
    fall: Tensor
    broken: Tensor


class Damped(NamedTuple):
    """A step of Levenberg-Marquardt.

    Attributes:
        relative: Times a step, it gives each parameter's change over its size, in units of `|r|`.
            It is 0 where sizes mean nothing.
        felt: A refusal raises the damping at least to this, as less would not shorten the step.
    """

    step: Tensor
    relative: Tensor | float
    felt: Tensor | float


@dataclass(frozen=True)
class Problem(ABC):
    """`start` has shape `(batch, p)`, and the bounds, if any, `(1 or batch, p)`.

    Attributes:
        bounded: The user gave bounds. Otherwise any bounds only hold the fixed parameters.
        classical: It is solved until it converges, and its values may be read.
        kinds: The user's residual functions. A dense fit has one, of one term.
    """

    start: Tensor
    lower: Tensor | None
    upper: Tensor | None
    bounded: bool
    classical: bool
    kinds: tuple[Kind, ...]

    @abstractmethod
    def largest(self, measure: Callable[[Model, Tensor], Tensor], params: Tensor) -> Tensor:
        """The largest `measure` that any model gives each parameter, `(batch, p)`."""

    @abstractmethod
    def cost(self, params: Tensor, unit: Tensor) -> Tensor:
        """Of the residuals over their `unit`, which keeps squares in range; both `(batch,)`."""

    @abstractmethod
    def linearise(self, params: Tensor, final: bool = False) -> Linearisation:
        """A `final` one serves the errors: it ignores bounds, and need give no step."""

    @abstractmethod
    def gradient(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """A unit, and the cost's gradient over it, from the Jacobian."""

    @abstractmethod
    def hessian(self, params: Tensor, unit: Tensor, scales: Tensor) -> Tensor:
        """Of `cost`, with rows and columns multiplied by `scales`; `(batch, p, p)`."""

    @abstractmethod
    def damped(self, state: State, damping: Tensor) -> Damped:
        """The `d` that minimises `|J d + r|^2 + damping |D d|^2`, for this problem's own `D`."""

    @abstractmethod
    def solve_hessian(self, linear: Linearisation, hessian: Product, rhs: Tensor) -> Tensor:
        """Solve a system of the cost's Hessian at a minimum, scaled as `linear.system` is."""

    @abstractmethod
    def errors(self, parts: tuple[Tensor, ...]) -> Errors:
        """The uncertainty of the answer, from what its system gave `for_errors`."""

    def is_settled(self, linear: Linearisation, error: Tensor) -> Tensor:
        """Whether to stop short of the default tolerance; `error` is what that is compared with."""
        return linear.is_rounding()

    def safer(self) -> Self | None:
        """The problem to solve again for an item that has diverged, if there is one."""
        return None if self.by_differences else self.changed(by_differences)

    def tried(self, state: State, params: Tensor, uphill: Tensor | None = None) -> Trial:
        """Only the items in `uphill` can count on a linearisation where the cost has risen."""
        here = state.linear
        if torch.is_grad_enabled():
            # A refused point is never differentiated, so a NaN there cannot reach any gradient.
            with torch.no_grad():
                fall = here.fall_to(self.cost(params, here.unit))
            wanted = fall >= 0 if uphill is None else (fall >= 0) | uphill & fall.isfinite()
            params = choose(wanted, params, state.params)
            linear = self.linearise(params)
        else:
            linear = self.linearise(params)
            fall = here.fall_to(linear.cost_in(here))
        broken = (fall >= 0) > linear.is_finite()
        return Trial(params, linear, fall.masked_fill(broken, -torch.inf), broken)

    def tried_boldly(self, state: State, params: Tensor) -> Trial:
        """As `tried`, for a damped step, which a problem may follow up before it is judged."""
        return self.tried(state, params)

    @property
    def by_differences(self) -> bool:
        return self.kinds[0].model.by_differences

    @property
    def robust(self) -> bool:
        return any(kind.model.loss != "linear" for kind in self.kinds)

    def changed(self, change: Callable[[Model], Model]) -> Self:
        kinds = (Kind(change(kind.model), kind.terms, kind.batch) for kind in self.kinds)
        return replace(self, kinds=tuple(kinds))

    def held(self) -> Tensor | None:
        """The parameters whose two bounds are equal."""
        return None if self.lower is None or self.upper is None else self.lower == self.upper

    def free(self, params: Tensor, gradient: Tensor, final: bool) -> Tensor:
        """As in `Linearisation`."""
        if self.lower is None or self.upper is None:
            return torch.ones_like(params.detach())
        held = (self.lower == self.upper).expand_as(params)
        if self.bounded and not final:
            held = held | (params <= self.lower) & (gradient > 0)
            held = held | (params >= self.upper) & (gradient < 0)
        return (~held).to(params.dtype)

    def feasible(self, params: Tensor) -> Tensor:
        return params if self.lower is None else params.clamp(self.lower, self.upper)

    def take_items(self, index: Tensor | slice) -> Self:
        return replace(self, **{f.name: take(getattr(self, f.name), index) for f in fields(self)})
