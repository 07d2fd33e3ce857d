"""What the least-squares solvers carry from step to step."""

from typing import NamedTuple

from torch import Tensor

from torchsep.nonlinear.linearisation import Linearisation


class Point(NamedTuple):
    params: Tensor
    linear: Linearisation


class Momentum(NamedTuple):
    target: Tensor  # where the last step would have led without momentum
    age: Tensor  # steps in a row that gained far more than predicted; (batch,)


class State(NamedTuple):
    params: Tensor
    linear: Linearisation
    scales: Tensor  # the largest norm that each column of the Jacobian has had
    control: Tensor  # the damping, or the line search's first length; (batch,), as the next three
    least_slope: Tensor  # in the residuals' own units
    idle: Tensor  # steps without a gain; NaN once a derivative has been NaN at a finite cost
    provisional: Tensor  # the last step went uphill, and stands only if the next makes up for it
    best: Point | None  # to which a refusal returns, if the solver takes provisional steps
    momentum: Momentum | None = None


class Proposal(NamedTuple):
    """The parameters tried, whether each item takes them, and its next `control`.

    Attributes:
        unseen: The gain that the step promised was too small to show in the cost.
        linear: At the parameters tried, if it has been computed.
        provisional: As in `State`, as the next; None unless the solver uses them.
    """

    params: Tensor
    taken: Tensor
    control: Tensor
    unseen: Tensor
    linear: Linearisation | None = None
    provisional: Tensor | None = None
    momentum: Momentum | None = None
