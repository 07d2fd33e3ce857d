"""The spiky model: a source is zero, or with probability `activity` Gaussian."""

from typing import NamedTuple

from torch import Tensor, nn

from torchsep.core import checks
from torchsep.sparse.base import Problem, SparseSolver, State, System


class Given(NamedTuple):
    """The variances that the user gave, in a system's units, shape `(batch, 1)`."""

    source_variance: Tensor | None
    noise_variance: Tensor | None


class SpikySolver(SparseSolver[Problem, State]):
    def __init__(
        self,
        activity: float | None,
        source_std: float | None,
        noise_std: float | None,
        max_iter: int,
        tol: float | None,
        prior: nn.Module | None = None,
    ) -> None:
        super().__init__(max_iter, tol, prior)
        self.activity = checks.optional_number("activity", activity, above=0, below=1)
        self.source_std = checks.optional_number("source_std", source_std, above=0)
        self.noise_std = checks.optional_number("noise_std", noise_std, least=0)

    def _given(self, system: System) -> Given:
        return Given(
            variance(self.source_std, system.source_unit),
            variance(self.noise_std, system.data_unit),
        )

    def _first_activity(self, system: System) -> float:
        """The given activity, or a guess in the middle of what the system's shape can recover."""
        return self.activity or min(0.3 * system.observations / system.A.columns, 0.4)


def variance(std: float | None, unit: Tensor) -> Tensor | None:
    """A standard deviation in the user's units as a variance in a system's."""
    # The limits keep products of variances finite when the data are far from the given level.
    return None if std is None else (std / unit).clamp(1e-15, 1e6).square()
