"""A batch of problems for each family: how it is solved, and how an answer is judged."""

from typing import NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from torchsep import metrics
from torchsep.core import safe
from torchsep.core.solution import Solution
from torchsep.core.solver import Solver
from torchsep.ica.base import ICASolver
from torchsep.metrics.functions import leakage
from torchsep.nonlinear.base import LeastSquaresSolver
from torchsep.sparse.base import SparseSolver


class SparseBatch(NamedTuple):
    """`x (batch, n)` is `A (n, m)` times `sources (batch, m)`, plus noise."""

    x: Tensor
    A: Tensor
    sources: Tensor

    @staticmethod
    def metrics() -> dict[str, Metric]:
        return {"nmse": metrics.NMSE(), "snr": metrics.SNR(), "f1": metrics.SupportF1()}

    def solve(self, solver: Solver, history: bool = False) -> Solution:
        return solver.solve(self.x, self.A, history=history)

    def errors(self, value: Tensor) -> Tensor:
        """Each item's relative squared error; `value` may have a leading dimension of steps."""
        # The unit is the batch's, since an item may have no active source.
        return safe.squared((value - self.sources) / safe.rms(self.sources.flatten())).mean(-1)

    def compared(self, name: str, solution: Solution) -> tuple[Tensor, Tensor]:
        """What the metric of that name is updated with."""
        return solution.value, self.sources

    def oracle(self) -> Tensor:
        """Least squares on the true support: about the best that any solver can hope for."""
        active = self.sources != 0
        order = active.byte().argsort(dim=1, descending=True)[:, : int(active.sum(1).max())]
        atoms = self.A.mT.expand(len(order), -1, -1).take_along_dim(order[..., None], 1)
        atoms = atoms * active.gather(1, order)[..., None]
        gram = atoms.conj() @ atoms.mT + torch.diag_embed(~active.gather(1, order))
        amplitudes = torch.linalg.solve(gram, atoms.conj() @ self.x[..., None])[..., 0]
        return torch.zeros_like(self.sources).scatter(1, order, amplitudes)


class MixtureBatch(NamedTuple):
    """`x (batch, n, time)` is `mixing (batch, n, n)` times `sources`, of unit variance."""

    x: Tensor
    mixing: Tensor
    sources: Tensor

    @staticmethod
    def metrics() -> dict[str, Metric]:
        return {
            "interference": metrics.InterferenceRatio(),
            "amari": metrics.AmariDistance(),
            "si_sdr": metrics.SISDR(),
        }

    def solve(self, solver: Solver, history: bool = False) -> Solution:
        return solver.solve(self.x, history=history)

    def errors(self, value: Tensor) -> Tensor:
        # Regression on the true sources gives the gains of any step, whose unmixing is not kept.
        centred = self.sources - self.sources.mean(-1, keepdim=True)
        dual = torch.linalg.solve_ex(centred @ centred.mT, centred).result
        return leakage((value @ dual.mT).square()).mean(-1)

    def compared(self, name: str, solution: Solution) -> tuple[Tensor, Tensor]:
        if name == "si_sdr":
            return solution.value, self.sources
        return solution.unmixing, self.mixing  # type: ignore[attr-defined]


class PeakBatch(NamedTuple):
    """`y (batch, points)` is `clean` plus noise, to be fitted by `peaks` from `start`."""

    start: Tensor
    y: Tensor
    clean: Tensor

    @staticmethod
    def metrics() -> dict[str, Metric]:
        return {"nmse": metrics.NMSE(), "snr": metrics.SNR()}

    def solve(self, solver: Solver, history: bool = False) -> Solution:
        return solver.solve(_peak_residual, self.start, self.y, history=history)

    def errors(self, value: Tensor) -> Tensor:
        error = peaks(value, self.y.shape[-1]) - self.clean
        return (safe.energy(error) / safe.energy(self.clean))[..., 0]

    def compared(self, name: str, solution: Solution) -> tuple[Tensor, Tensor]:
        return peaks(solution.value, self.y.shape[-1]), self.clean


Batch = SparseBatch | MixtureBatch | PeakBatch


def batch_type(solver: Solver) -> type[Batch]:
    """The kind of batch that a solver takes."""
    kinds: dict[type, type[Batch]] = {
        SparseSolver: SparseBatch,
        ICASolver: MixtureBatch,
        LeastSquaresSolver: PeakBatch,
    }
    return next(kind for family, kind in kinds.items() if isinstance(solver, family))


def peaks(params: Tensor, points: int) -> Tensor:
    """Gaussian peaks on [0, 1]; `params` is a baseline, then each height, centre and width."""
    t = torch.linspace(0, 1, points, dtype=params.dtype, device=params.device)
    height, centre, width = params[..., 1:].unflatten(-1, (-1, 3, 1)).unbind(-2)
    return params[..., :1] + (height * (-0.5 * ((t - centre) / width).square()).exp()).sum(-2)


def _peak_residual(params: Tensor, y: Tensor) -> Tensor:
    return peaks(params, len(y)) - y
