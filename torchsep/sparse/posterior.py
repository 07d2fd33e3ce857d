"""What the sparse solvers return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from torchsep.core.solution import Solution


@dataclass(frozen=True, eq=False)
class SparseSolution(Solution):
    """A `Solution` that may say what is amiss with the matrix."""

    remarks: tuple[str, ...] = field(default=(), kw_only=True, repr=False)

    @property
    def cautions(self) -> tuple[str, ...]:
        return self.remarks


@dataclass(frozen=True, eq=False)
class VAMPSolution(SparseSolution):
    """A `Solution` with the posterior of each source. These have the shape of `value`.

    Attributes:
        variance: Each source's expected squared error.
        activity: The probability that it is active; None with a prior that is no `SpikeAndSlab`.
    """

    variance: Tensor
    activity: Tensor | None

    @property
    def expected_error(self) -> Tensor:
        """The expected sum of the squared errors of `value`, shape `(...)`."""
        return self.variance.sum(-1)


@dataclass(frozen=True, eq=False)
class EMMAPSolution(SparseSolution):
    """A `Solution` that can work out its own error.

    Attributes:
        contradictions: A sentence for each of `activity`, `source_std` and `noise_std` that was
            given, and that most items' data contradict. Only the classical way looks for them.
    """

    contradictions: tuple[str, ...]
    _find_error: Callable[[Tensor], Tensor] = field(repr=False)

    @property
    def cautions(self) -> tuple[str, ...]:
        return *self.remarks, *self.contradictions

    @cached_property
    def expected_error(self) -> Tensor:
        """The expected sum of the squared errors of `value`, shape `(...)`, without a gradient.

        The first use runs `VAMP` on the same data, and takes the expectation over its posterior.
        """
        return self._find_error(self.value)
