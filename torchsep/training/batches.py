"""A batch of problems for each family: how it is solved, and how an answer is judged."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from torchsep import metrics
from torchsep.blind.ica.base import ICASolver
from torchsep.blind.rooms.fca import FCA
from torchsep.blind.rooms.iva import IVA
from torchsep.core import safe
from torchsep.core.solution import Solution, Status
from torchsep.core.solver import Solver
from torchsep.imaging.plug_and_play import PlugAndPlay
from torchsep.linalg import lu
from torchsep.metrics.functions import leakage
from torchsep.nonlinear.base import LeastSquaresSolver
from torchsep.operators.base import Operator
from torchsep.operators.mixing import Mixing
from torchsep.signals.transforms import STFT
from torchsep.sparse.base import SparseSolver

# For each metric that judges a batch, by name, what it is updated with. The first is the main one.
Comparisons = dict[str, tuple[Tensor, Tensor]]

# A source counts as at least this share of its mixture's mean source, so a pause is no failure.
_LEAST_POWER = 0.02
_LEAST_PIXEL_ERROR = 0.009


def make_metrics() -> dict[str, Metric]:
    return {
        "nmse": metrics.NMSE(),
        "snr": metrics.SNR(),
        "f1": metrics.SupportF1(),
        "interference": metrics.InterferenceRatio(),
        "amari": metrics.AmariDistance(),
        "si_sdr": metrics.SISDR(),
    }


class SparseBatch(NamedTuple):
    """`x (batch, n)` is `A (n, m)` times `sources (batch, m)`, plus noise."""

    x: Tensor
    A: Tensor
    sources: Tensor

    def solve(self, solver: Solver, history: bool = False) -> Solution:
        return solver.solve(self.x, self.A, history=history)

    def errors(self, value: Tensor) -> Tensor:
        """Each item's relative squared error; `value` may have a leading dimension of steps."""
        # The unit is the batch's, since an item may have no active source.
        return safe.squared((value - self.sources) / safe.rms(self.sources.flatten())).mean(-1)

    def compared(self, solution: Solution) -> Comparisons:
        return dict.fromkeys(("nmse", "snr", "f1"), (solution.value, self.sources))

    def oracle(self) -> Tensor:
        """Least squares on the true support: about the best that any solver can hope for."""
        active = self.sources != 0
        order = active.byte().argsort(dim=1, descending=True)[:, : int(active.sum(1).max())]
        atoms = self.A.mT.expand(len(order), -1, -1).take_along_dim(order[..., None], 1)
        atoms = atoms * active.gather(1, order)[..., None]
        gram = atoms.conj() @ atoms.mT + torch.diag_embed(~active.gather(1, order))
        amplitudes = lu.solve(gram, atoms.conj() @ self.x[..., None])[..., 0]
        return torch.zeros_like(self.sources).scatter(1, order, amplitudes)


class MixtureBatch(NamedTuple):
    """`x (batch, n, time)` is `mixing (batch, n, n)` times `sources`, of unit variance."""

    x: Tensor
    mixing: Tensor
    sources: Tensor

    def solve(self, solver: Solver, history: bool = False) -> Solution:
        return solver.solve(self.x, history=history)

    def errors(self, value: Tensor) -> Tensor:
        return _interference(value, self.sources)

    def compared(self, solution: Solution) -> Comparisons:
        maps = (solution.unmixing, self.mixing)  # type: ignore[attr-defined]
        return {"interference": maps, "amari": maps, "si_sdr": (solution.value, self.sources)}


class SoundBatch(NamedTuple):
    """`x (batch, n, time)` is `mixing (batch, n, m)` times `sources`, to be solved in an STFT."""

    x: Tensor
    mixing: Tensor
    sources: Tensor
    frame: int

    def solve(self, solver: Solver, history: bool = False) -> Solution:
        mixing = Mixing(self.mixing, 2)
        return _in_stft(self.x, self.frame, lambda x: solver.solve(x, mixing, history=history))

    def errors(self, value: Tensor) -> Tensor:
        """The geometric mean over the sources, as their mean ratio in dB would judge them."""
        powers = self.sources.square().mean(-1)
        least = _LEAST_POWER * powers.mean(-1, keepdim=True) + torch.finfo(powers.dtype).tiny
        errors = (value - self.sources).square().mean(-1) + _LEAST_POWER * least
        return (errors / (powers + least)).log().mean(-1).exp()

    def compared(self, solution: Solution) -> Comparisons:
        return dict.fromkeys(("si_sdr", "nmse"), (solution.value, self.sources))


class RoomBatch(NamedTuple):
    """`x (batch, n, time)` is from a room; `sources` are as its first channel hears them."""

    x: Tensor
    sources: Tensor
    frame: int

    def solve(self, solver: Solver, history: bool = False) -> Solution:
        return _in_stft(self.x, self.frame, lambda x: solver.solve(x, history=history))

    def errors(self, value: Tensor) -> Tensor:
        return _unordered_errors(value, self.sources)

    def compared(self, solution: Solution) -> Comparisons:
        return {"si_sdr": (solution.value, self.sources)}


class SpeechBatch(NamedTuple):
    """`noisy (batch, time)` is `speech` with noise and late echoes, to be masked in an STFT."""

    noisy: Tensor
    speech: Tensor
    frame: int

    def solve(self, mask: nn.Module) -> Solution:
        transform = STFT(self.frame)
        spectra = transform.analyse(self.noisy)
        sound = transform.synthesise(spectra * mask(safe.squared(spectra)), self.noisy.shape[1:])
        steps = torch.ones(len(sound), dtype=torch.long, device=sound.device)
        return Solution(sound, int(Status.COMPLETED) * steps, steps, None)

    def compared(self, solution: Solution) -> Comparisons:
        return {"nmse": (solution.value, self.speech)}


class ImageBatch(NamedTuple):
    """`y` is `operator(images)`, plus noise of `noise_std / weight`.

    Attributes:
        margin: So many pixels at each edge are hardly measured, and are not scored.
    """

    y: Tensor
    operator: Operator
    noise_std: float | Tensor
    images: Tensor
    weight: Tensor | None = None
    margin: int = 0

    def solve(self, solver: Solver, history: bool = False) -> Solution:
        weighted = {} if self.weight is None else {"weight": self.weight}
        return solver.solve(self.y, self.operator, self.noise_std, history=history, **weighted)

    def errors(self, value: Tensor) -> Tensor:
        """The mean squared errors, with a floor so that nearly flat crops do not count most."""
        errors = safe.squared(self._inside(value - self.images))
        return errors.mean((-2, -1)) + _LEAST_PIXEL_ERROR**2

    def compared(self, solution: Solution) -> Comparisons:
        found, true = (self._inside(part).flatten(1) for part in (solution.value, self.images))
        return dict.fromkeys(("snr", "nmse"), (found, true))

    def _inside(self, images: Tensor) -> Tensor:
        inner = slice(self.margin, -self.margin or None)
        return images[..., inner, inner]


class PeakBatch(NamedTuple):
    """`y (batch, points)` is `clean` plus noise, to be fitted by `peaks` from `start`."""

    start: Tensor
    y: Tensor
    clean: Tensor

    def solve(self, solver: Solver, history: bool = False) -> Solution:
        return solver.solve(_peak_residual, self.start, self.y, history=history)

    def errors(self, value: Tensor) -> Tensor:
        error = peaks(value, self.y.shape[-1]) - self.clean
        return (safe.energy(error) / safe.energy(self.clean))[..., 0]

    def compared(self, solution: Solution) -> Comparisons:
        return dict.fromkeys(("nmse", "snr"), (peaks(solution.value, self.y.shape[-1]), self.clean))


class TupleBatch(NamedTuple):
    """The arguments of a solver's call and the wanted answer, from the user's own loader.

    Attributes:
        blind: The sources may come in any order and at any scale.
    """

    target: Tensor
    inputs: tuple[Any, ...]
    blind: bool

    def solve(self, solver: Solver, history: bool = False) -> Solution:
        solution = solver.solve(*self.inputs, **({"history": True} if history else {}))
        if solution.value.shape != self.target.shape:
            raise ValueError(
                f"the last entry of a batch is its target, of shape {tuple(self.target.shape)}, "
                f"but the solver's answer has shape {tuple(solution.value.shape)}"
            )
        return solution

    def errors(self, value: Tensor) -> Tensor:
        if self.blind and self.target.is_complex():
            return _unordered_errors(value.flatten(-2), self.target.flatten(-2))
        if self.blind:
            target = self.target.to(value.dtype)
            return _interference(value, target / safe.rms(target - target.mean(-1, keepdim=True)))
        errors = safe.squared((value - self.target) / safe.rms(self.target.flatten()))
        return errors.reshape(*errors.shape[: errors.ndim - self.target.ndim + 1], -1).mean(-1)

    def compared(self, solution: Solution) -> Comparisons:
        if self.blind:
            return {"si_sdr": (solution.value.flatten(2), self.target.flatten(2))}
        flat = [part.reshape(len(part), -1) for part in (solution.value, self.target)]
        return dict.fromkeys(("nmse", "snr"), (flat[0], flat[1]))


Batch = SparseBatch | MixtureBatch | SoundBatch | RoomBatch | ImageBatch | PeakBatch | TupleBatch

# The batches of our data modules that each family takes.
_KINDS: dict[type, tuple[type, ...]] = {
    SparseSolver: (SparseBatch, SoundBatch),
    ICASolver: (MixtureBatch,),
    IVA: (RoomBatch,),
    FCA: (RoomBatch,),
    PlugAndPlay: (ImageBatch,),
    LeastSquaresSolver: (PeakBatch,),
}


def as_batch(batch: Any, solver: Solver) -> Batch:
    """What a loader gave, checked against the solver."""
    if isinstance(batch, Batch):
        for family, kinds in _KINDS.items():
            if isinstance(solver, family) and not isinstance(batch, (*kinds, TupleBatch)):
                raise TypeError(
                    f"{type(solver).__name__} trains on a {kinds[0].__name__}, but the data module "
                    f"gives a {type(batch).__name__}"
                )
        return batch
    if not (isinstance(batch, list | tuple) and len(batch) > 1 and isinstance(batch[-1], Tensor)):
        raise TypeError(
            "a batch must be a tuple (*inputs, target) that ends in a tensor, such as (x, A, s), "
            f"not this {type(batch).__name__}"
        )
    return TupleBatch(batch[-1], tuple(batch[:-1]), isinstance(solver, ICASolver | IVA | FCA))


def _in_stft(x: Tensor, frame: int, solve: Callable[[Tensor], Solution]) -> Solution:
    """Solve on the spectrograms of `(batch, channels, time)`, and give the answer as sound."""
    transform = STFT(frame)

    def sound(spectra: Tensor) -> Tensor:
        signals = transform.synthesise(spectra.flatten(0, -3), x.shape[-1:])
        return signals.unflatten(0, spectra.shape[:-2])

    solution = solve(transform.analyse(x.flatten(0, 1)).unflatten(0, x.shape[:2]))
    steps = None if solution.history is None else sound(solution.history)
    return dataclasses.replace(solution, value=sound(solution.value), history=steps)


def _unordered_errors(value: Tensor, sources: Tensor) -> Tensor:
    """The geometric mean of the sources' relative errors, in their best order and at any scale."""
    return 10 ** (metrics.si_sdr(value, sources).mean(-1) / -10)


def _interference(value: Tensor, sources: Tensor) -> Tensor:
    # Regression on the true sources gives the gains of any step, whose unmixing is not kept.
    centred = sources - sources.mean(-1, keepdim=True)
    dual = lu.solve(centred @ centred.mT, centred)
    return leakage((value @ dual.mT).square()).mean(-1)


def peaks(params: Tensor, points: int) -> Tensor:
    """Gaussian peaks on [0, 1]; `params` is a baseline, then each height, centre and width."""
    t = torch.linspace(0, 1, points, dtype=params.dtype, device=params.device)
    height, centre, width = params[..., 1:].unflatten(-1, (-1, 3, 1)).unbind(-2)
    return params[..., :1] + (height * (-0.5 * ((t - centre) / width).square()).exp()).sum(-2)


def _peak_residual(params: Tensor, y: Tensor) -> Tensor:
    return peaks(params, len(y)) - y
