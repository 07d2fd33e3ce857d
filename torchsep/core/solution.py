"""What a solver returns."""

from collections import Counter
from dataclasses import dataclass, field
from enum import IntEnum

import torch
from torch import Tensor


class ConvergenceWarning(UserWarning):
    """Issued by a solver's `forward` when some item of the batch did not converge."""


class Status(IntEnum):
    """Why an item stopped. `Solution.status` holds these codes."""

    CONVERGED = 0
    """The tolerance was met."""
    COMPLETED = 1
    """A fixed or unrolled solver took all its steps; no tolerance was tested."""
    MAX_ITER = 2
    """The iteration limit came first."""
    STALLED = 3
    """No step made progress, yet the tolerance was not met."""
    DIVERGED = 4
    """The iteration blew up, or gave NaN or Inf."""
    DEGENERATE = 5
    """The data do not determine an answer."""

    @property
    def advice(self) -> str:
        """What happened and what to change, in a sentence."""
        return _ADVICE[self]


# The code of an item that goes on; it never reaches a Solution.
RUNNING = -1

_ADVICE = {
    Status.CONVERGED: "the tolerance was met",
    Status.COMPLETED: "all the fixed steps were taken",
    Status.MAX_ITER: "max_iter was reached; raise max_iter or loosen tol",
    Status.STALLED: "no step made progress before tol was met; loosen tol or use float64",
    Status.DIVERGED: "the iteration diverged; take smaller steps, damp more, or use float64",
    Status.DEGENERATE: "the data do not determine an answer; check that they fit the model",
}


def count_statuses(status: Tensor) -> Counter[Status]:
    """How many items have each status; those that none has are left out."""
    counts = torch.bincount(status.flatten()).tolist()
    return Counter({Status(code): count for code, count in enumerate(counts) if count})


@dataclass(frozen=True, eq=False)
class Solution:
    """The answer to a batch of problems, with a report on each.

    Attributes:
        value: The answer, which `forward` returns.
        status: A `Status` code per item, shape `(...)`.
        iterations: The steps that each item took, shape `(...)`.
        history: With `history=True`, the value after every step, shape `(steps, *value.shape)`.
            An item that has finished repeats its last value.
        concerns: Sentences on what in the data was repaired, or makes the answer doubtful.
    """

    value: Tensor
    status: Tensor
    iterations: Tensor
    history: Tensor | None
    concerns: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def converged(self) -> Tensor:
        """Whether each item met its tolerance. The fixed way tests none, so there it is False."""
        return self.status == int(Status.CONVERGED)

    @property
    def cautions(self) -> tuple[str, ...]:
        """What `forward` warns of beside the statuses, such as options that the data contradict."""
        return self.concerns
