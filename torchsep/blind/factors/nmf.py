"""Non-negative matrix factorisation."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsep.blind.factors.alternation import Alternation, Problem, State, first_state
from torchsep.blind.factors.entries import check_rank, total, weighted
from torchsep.blind.factors.subspace import leading_rows, lengths
from torchsep.core import checks, loop, safe
from torchsep.core.batch import take
from torchsep.core.schedule import Knob, Layer
from torchsep.core.solution import Solution
from torchsep.core.tensors import TensorLike
from torchsep.linalg.maps import probe

# Each loss is the beta-divergence of this beta, which is also the power of its units.
_BETAS = {"frobenius": 2, "kl": 1, "itakura-saito": 0}
# A multiplicative step could never leave 0, so the factors stay above the first. The losses are
# infinite at 0, so data and fit get the second added, as a share of the data's level.
_FLOOR, _HISS = 1e-15, 1e-9


@dataclass(frozen=True, eq=False)
class NMFSolution(Solution):
    """Activations `(..., components, samples)`, the strongest first; `mixing @ value` is the fit.

    Attributes:
        mixing: Spectra of unit length, shape `(..., channels, components)`.
        cost: The weighted `loss`, summed over the entries, shape `(...)`.
    """

    mixing: Tensor
    cost: Tensor
    loss: str

    def transform(self, x: TensorLike, weight: TensorLike | None = None) -> Tensor:
        """The activations of new data `(..., channels, samples)`, with these spectra."""
        return NMF(self.mixing.shape[-1], self.loss)(x, weight, mixing=self.mixing)


class NMF(Alternation[NMFSolution]):
    r"""Write non-negative data as a few non-negative spectra `W`, times their activations `H`.

    Each step moves both factors on along their last move (Ang and Gillis, 2019), and then improves
    them by turns. The Frobenius loss takes a few steps of ADMM, and the others a multiplicative
    step, with `C = weight / (W H)` for Kullback-Leibler and `weight / (W H)^2` for Itakura-Saito:

        H <- argmin |X - W H|^2 over H >= 0,   or   H <- H * W'(C * X) / W'(C * W H);   likewise W.

    It starts from the leading singular vectors' positive parts, and nothing is random.

    Args:
        n_components: The number of spectra.
        loss: "frobenius" for noise of one level, "kl" for counts, or "itakura-saito" for powers.
        restarts: The number of different starts. They run as one batch, and the lowest cost wins.
        max_iter: The most steps a start may take.
        tol: It has converged when Newton steps on single entries would together gain less than
            `tol**2` of the cost; by default 1e-3. With 0, exactly `max_iter` steps are taken.
    """

    _entrywise, _stiffness = True, (0.2, 0.2)

    def __init__(
        self,
        n_components: int,
        loss: str = "frobenius",
        *,
        restarts: int = 1,
        max_iter: int = 5000,
        tol: float | None = None,
    ) -> None:
        super().__init__(n_components, max_iter, tol)
        self.loss = checks.choice("loss", loss, tuple(_BETAS))
        self.restarts = checks.integer("restarts", restarts, least=1)
        self._solution = partial(NMFSolution, loss=loss)

    def _pose(self, x: Tensor, weight: Tensor | None, mixing: Tensor | None) -> Problem:
        if mixing is None:
            check_rank("n_components", self.n_components, x)
        for name, values in (("x", x), ("mixing", mixing)):
            if not self._fixed and values is not None and values.min() < 0:
                raise ValueError(
                    f"{name} has negative entries, which NMF cannot fit; clamp noise at 0, and "
                    "give no-data marks and dead channels a weight of 0"
                )
        return super()._pose(x, weight, mixing)

    def _run_loop(self, algorithm: loop.Algorithm, problem: Problem, size: int) -> loop.Run:
        """Each restart is an item of the batch, and stops by itself."""
        if self.restarts == 1 or problem.known is not None:
            return loop.run_batch(algorithm, problem, size)
        places = torch.arange(size * self.restarts, device=problem.x.device)
        problem = take(problem, places // self.restarts)._replace(seed=places % self.restarts)
        run = loop.run_batch(algorithm, problem, len(places))
        costs = run.outputs[2].detach().nan_to_num(torch.inf).view(size, -1)
        # Of those that tie, the first, so that rounding does not choose.
        best = places[:: self.restarts] + costs.maximum(1.0001 * costs.amin(1, True)).argmin(1)
        outputs, status, iterations = take(run[:3], best)
        if (history := run.history) is not None:
            history = history[: None if self._fixed else int(iterations.max()), best]
        return loop.Run(outputs, status, iterations, history)

    def _knobs(self, index: int) -> dict[str, Knob]:
        knobs = super()._knobs(index)
        used = knobs if self.loss == "frobenius" else ("momentum", "reviewing")
        return {name: knobs[name] for name in used}

    def _start(self, problem: Problem) -> State:
        x, weight, atoms = problem.x, problem.weight, problem.known
        if weight is not None:
            x = torch.where(weight > 0, x, safe.divide(safe.inner(x, weight), weight.sum(2, True)))
        if atoms is None:
            atoms, codes = _positive_parts(*leading_rows(x, self.n_components, iterations=4))
        else:
            codes = atoms @ x
        if problem.seed is not None:
            seed: Any = problem.seed[:, None]
            drawn = probe(atoms.flatten(1), seed).view(-1, *atoms.shape[1:]).abs()
            drawn, first = drawn * x.mean(2)[:, None] + _FLOOR, seed[..., None] == 0
            atoms = torch.where(first, atoms, drawn / lengths(drawn))
            codes = torch.where(first, codes, atoms @ x)
        sums = atoms.sum(2)[:, None] @ codes  # each sample's model gets the sample's own sum
        return first_state(codes * safe.divide(x.sum(1, keepdim=True), sums), atoms)

    def _nearest_codes(self, problem: Problem, codes: Tensor, step: Tensor) -> Tensor:
        return codes.relu()

    def _nearest_atoms(self, atoms: Tensor, step: Tensor) -> Tensor:
        return atoms.relu()

    def _ahead(self, now: Tensor, earlier: Tensor, momentum: Tensor) -> Tensor:
        if self.loss == "frobenius":
            return super()._ahead(now, earlier, momentum)
        growth = (now / (earlier + _FLOOR)).clamp(0.8, 2)  # what falls too fast cannot return
        return torch.lerp(now, now * growth, momentum).clamp(min=_FLOOR)

    def _alternate(self, problem: Problem, state: State, layer: Layer) -> State:
        if self.loss == "frobenius":
            return super()._alternate(problem, state, layer)
        x, weight, (codes, atoms) = problem.x, problem.weight, state[:2]
        codes = self._multiplied(codes, atoms, *self._pulls(x, weight, atoms.mT @ codes))
        if problem.known is None:
            above, below = self._pulls(x, weight, atoms.mT @ codes)
            atoms = self._multiplied(atoms, codes, above.mT, None if below is None else below.mT)
        return state._replace(codes=codes, atoms=atoms)

    def _pulls(self, x: Tensor, weight: Tensor | None, fit: Tensor) -> tuple[Tensor, Tensor | None]:
        """`C * X` and `C * W H`; None stands for ones."""
        if self.loss == "kl":
            return weighted(x / fit, weight), weight
        below = weighted(inverse := (fit + _HISS).reciprocal(), weight)
        return (x + _HISS) * inverse * below, below

    def _multiplied(
        self, free: Tensor, held: Tensor, above: Tensor, below: Tensor | None
    ) -> Tensor:
        sums = held.sum(2, keepdim=True) if below is None else held @ below
        return (free * (held @ above) / (sums + _FLOOR)).clamp(min=_FLOOR)

    def _revived(self, problem: Problem, state: State, layer: Layer) -> State:
        """Multiplying takes long to raise an entry from near 0, so a short Newton step lifts it."""
        if self.loss == "frobenius":
            return state
        codes, atoms, _ = self._newton_moves(problem, state, state.atoms.mT @ state.codes)
        codes = state.codes.maximum((codes - state.codes) / self.n_components)
        atoms = state.atoms.maximum((atoms - state.atoms) / self.n_components)
        return state._replace(codes=codes, atoms=atoms)

    def _curvature(self, problem: Problem, model: Tensor) -> Tensor | None:
        if self.loss == "frobenius":
            return problem.weight
        return weighted((model + _HISS) ** (_BETAS[self.loss] - 2), problem.weight)

    def _cost(self, problem: Problem, state: State, model: Tensor) -> Tensor:
        if self.loss == "frobenius":
            return super()._cost(problem, state, model)
        ratio = (problem.x + _HISS) / (model + _HISS)
        if self.loss == "kl":
            return total(weighted(problem.x * (ratio.log() - 1) + model, problem.weight))
        return total(weighted(ratio - ratio.log() - 1, problem.weight))

    def _finish(self, problem: Problem, state: State) -> tuple[Tensor, ...]:
        value, mixing, cost = super()._finish(problem, state)
        return value, mixing, cost * problem.scale.flatten() ** _BETAS[self.loss]


def _positive_parts(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Of each pair of singular vectors, the parts of the sign that holds more; with no zeros."""
    up, down = (safe.energy((s * left).relu()) * safe.energy((s * right).relu()) for s in (1, -1))
    parts = [torch.where(up >= down, rows, -rows).relu() for rows in (left, right)]
    # The first pair is positive, and has the level of each channel and sample.
    left, right = (
        p + 0.1 * lengths(p) * safe.divide(p[:, :1], lengths(p[:, :1])) + _FLOOR for p in parts
    )
    return left / lengths(left), right * lengths(left)
