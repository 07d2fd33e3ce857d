"""What the least-squares solvers carry from step to step."""

from typing import NamedTuple

from torch import Tensor

from torchsep.nonlinear.linearisation import Linearisation


class Point(NamedTuple):
    params: Tensor
    linear: Linearisation


class Trail(NamedTuple):
    """What `valleys` remembers of the steps so far."""

    best: Point  # to which a refusal returns
    provisional: Tensor  # the last step went uphill, and stands only if the next makes up for it
    target: Tensor  # where the last step would have led without momentum
    age: Tensor  # steps in a row that gained far more than predicted; (batch,)


class State(NamedTuple):
    params: Tensor
    linear: Linearisation
    scales: Tensor  # the largest norm that each column of the Jacobian has had
    control: Tensor  # the damping, or the line search's first length; (batch,), as the next two
    least_slope: Tensor  # in the residuals' own units
    idle: Tensor  # steps without a gain; NaN once a derivative has been NaN at a finite cost
    trail: Trail | None = None


class Proposal(NamedTuple):
    """The parameters tried, whether each item takes them, and its next `control`.

    Attributes:
        unseen: The gain that the step promised was too small to show in the cost.
        linear: At the parameters tried, if it has been computed.
        trail: The next one, but for its `best`; None unless the solver keeps one.
    """

    params: Tensor
    taken: Tensor
    control: Tensor
    unseen: Tensor
    linear: Linearisation | None = None
    trail: Trail | None = None
