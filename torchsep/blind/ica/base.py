"""What the ICA solvers share: their call, the whitening, and the order of the sources."""

import math
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchsep.blind.ica import screening
from torchsep.blind.ica.solution import ICASolution
from torchsep.core import checks, safe
from torchsep.core.binding import read_batch
from torchsep.core.schedule import Scalar
from torchsep.core.solution import RUNNING, Status
from torchsep.core.solver import Solver
from torchsep.core.tensors import TensorLike, epsilon
from torchsep.linalg import lu
from torchsep.linalg.whitening import Whitening, canonical_signs, unit_rows, whiten

State = TypeVar("State", bound=tuple)

# About how many arrays of a recording's size a step holds at once.
_LIVE_SIGNALS = 24


class Whitened(NamedTuple):
    """`z (batch, components, time)` is the data to fit, less `whitening.mean`, made white.

    Attributes:
        offset: What the solution reports as its mean.
        samples: How many samples of `z` are distinct, `(batch, 1, 1)`.
        recorded: The data less `offset`, whitened alike, unless that is `z`.
        bulk: If `z` has extreme samples that the whitening left out, `z` with those drawn in.
    """

    z: Tensor
    whitening: Whitening
    offset: Tensor
    samples: Tensor
    recorded: Tensor | None = None
    bulk: Tensor | None = None


class ICASolver(Solver[Whitened, State]):
    """A state's first field begins with the square matrix that unmixes the whitened data."""

    # Whether the sources' means and signs are part of the model.
    _nonnegative: ClassVar[bool] = False

    def __init__(
        self,
        n_components: int | None,
        max_iter: int,
        tol: float | None,
        prior: nn.Module | None = None,
    ) -> None:
        super().__init__(max_iter, tol, prior)
        self.n_components = (
            None if n_components is None else checks.integer("n_components", n_components, least=1)
        )

    def solve(self, x: TensorLike, *, history: bool = False) -> ICASolution:
        """Separate a batch of recordings.

        Args:
            x: Real mixtures, shape `(..., channels, time)`.
            history: Keep the sources after every step.

        Returns:
            A solution whose value has shape `(..., components, time)`. Without `n_components`,
            there are as many as the batch's highest rank, or in the fixed way as channels; those
            beyond a recording's own rank are zero.
        """
        batch = read_batch(x=(x, "channels", "time"))
        self._check(batch.data["x"])
        return self._solve_batch(batch, self._prepare, ICASolution, history)

    def _check(self, x: Tensor) -> None:
        if x.is_complex():
            raise TypeError(
                "x must be real; for a real mixing matrix, join the real and imaginary parts "
                "along time"
            )
        check_orientation(x)
        if (self.n_components or 0) > x.shape[-2]:
            raise ValueError(
                f"n_components is {self.n_components}, but x has {x.shape[-2]} channels and so "
                "no higher rank; for more sparse sources than channels see estimate_mixing"
            )

    def _prepare(self, x: Tensor) -> Whitened:
        if self._fixed or (sound := (kept := screening.usable(x)) & ~screening.clipped(x)).all():
            whitening, offset = self._whiten(x)
            z = whitening.matrix @ (x - whitening.mean[..., None])
            return Whitened(z, whitening, offset, x.new_full((len(x), 1, 1), x.shape[2]))
        # A clipped sample is near enough to the truth for the covariance, which would miss it.
        whitening, offset = self._whiten(screening.refilled(x, kept))
        z = whitening.matrix @ (screening.refilled(x, sound) - whitening.mean[..., None])
        return self._with_recorded(Whitened(z, whitening, offset, sound.sum(2, True).to(x)), x)

    def _with_recorded(self, problem: Whitened, x: Tensor) -> Whitened:
        offset = problem.offset if self._nonnegative else x.mean(2)
        return problem._replace(
            offset=offset, recorded=problem.whitening.matrix @ (x - offset[..., None])
        )

    def _whiten(self, x: Tensor) -> tuple[Whitening, Tensor]:
        whitening = whiten(x, self.n_components or x.shape[1])
        if not self._fixed:
            rank = int(whitening.live.sum(1).max())
            if rank == 0:
                raise ValueError("x is constant in time, so there is nothing to separate")
            if rank < (self.n_components or 0):
                raise ValueError(f"n_components is {self.n_components}, but x has rank {rank}")
            whitening = whitening.leading(rank)
        offset = whitening.mean
        if self._nonnegative:
            # The sources keep their means. What those cannot explain, as of a constant channel, is
            # an offset that the unmixing does not see.
            rest = offset - (whitening.inverse @ (whitening.matrix @ offset[..., None]))[..., 0]
            lacking = whitening.live.sum(1, keepdim=True) < x.shape[1]
            offset = rest * (lacking & (rest.abs() > epsilon(x) ** 0.5 * offset.abs()))
            whitening = whitening._replace(mean=torch.zeros_like(offset))
        return whitening, offset

    def _statistics(self, problem: Whitened, previous: State, state: State) -> list[Scalar]:
        _, components, length = problem.z.shape
        sizes = [math.log(components / 6), math.log(length / 2000) / 2]
        return [*super()._statistics(problem, previous, state), *sizes]

    def _status_at_start(self, problem: Whitened, state: State) -> Tensor:
        needed = problem.whitening.live[:, -1 if self.n_components else 0]
        return torch.where(needed == 0, int(Status.DEGENERATE), RUNNING)

    def _finish(self, problem: Whitened, state: Any) -> tuple[Tensor, ...]:
        return self._arranged(problem, state[0])[0]

    def _arranged(self, problem: Whitened, unmixing: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
        """The solution's fields, and which row of the unmixing each of its components is."""
        whitening, z = problem.whitening, problem.z
        rows = unit_rows(unmixing[..., : z.shape[1]])
        mixing = whitening.inverse @ lu.inverse(rows)
        if problem.recorded is not None:
            z = problem.recorded
            spread = safe.rms(rows @ (z - z.mean(2, keepdim=True)))
            rows, mixing = rows / spread, mixing * spread.mT
        relative = mixing.detach() / safe.rms(mixing.detach(), (1, 2))
        order = relative.square().sum(1).argsort(dim=1, descending=True, stable=True)[..., None]
        if not self._nonnegative:
            signs = canonical_signs(mixing)
            rows, mixing = rows * signs.mT, mixing * signs
        rows, mixing = rows.take_along_dim(order, 1), mixing.take_along_dim(order.mT, 2)
        return (rows @ z, rows @ whitening.matrix, mixing, problem.offset), order

    def _item_bytes(self, problem: Whitened) -> int:
        return _LIVE_SIGNALS * problem.z[0].numel() * problem.z.element_size()


def check_orientation(x: Tensor) -> None:
    channels, length = x.shape[-2:]
    if length <= channels:
        raise ValueError(
            f"x has {channels} channels but only {length} samples; separation needs more samples "
            "than channels. Is x transposed? Its shape must be (..., channels, time)"
        )
