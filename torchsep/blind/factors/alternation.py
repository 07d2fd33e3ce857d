"""What NMF and dictionary learning share: two factors, improved by turns, with momentum."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Generic, NamedTuple

import torch
from torch import Tensor

from torchsep.blind.factors.admm import LEAST_CURVATURE, least_squares
from torchsep.blind.factors.entries import read_entries, total, weighted
from torchsep.blind.factors.subspace import lengths
from torchsep.core import checks, safe
from torchsep.core.schedule import Bounded, Knob, Layer, Positive, Preset
from torchsep.core.solution import RUNNING, Status
from torchsep.core.solver import Answer, Solver
from torchsep.core.tensors import TensorLike, epsilon

# The optimality measure costs about as much as a step, so only one step in so many takes it.
_REVIEW_EVERY = 10
# A cost below this share of the data's energy counts as an exact fit.
_EXACT = 1e-5


class Problem(NamedTuple):
    x: Tensor  # in units of `scale`, as is `penalty`
    weight: Tensor | None  # in units of `heaviest`
    bounds: tuple[Tensor, ...]  # of the weights, by row and by column
    known: Tensor | None  # atoms that stay as they are
    scale: Tensor
    heaviest: Tensor
    penalty: Tensor | float = 0.0
    seed: Tensor | None = None


class State(NamedTuple):
    codes: Tensor  # (batch, components, samples)
    atoms: Tensor  # (batch, components, channels)
    earlier: tuple[Tensor, Tensor]  # both, a step ago
    duals: tuple[Tensor, Tensor]
    run: Tensor  # the steps since the momentum was last dropped
    error: Tensor


def first_state(codes: Tensor, atoms: Tensor) -> State:
    atoms, run = atoms.expand(len(codes), -1, -1), torch.zeros_like(codes[:, :1, :1])
    duals = torch.zeros_like(codes), torch.zeros_like(atoms)
    return State(codes, atoms, (codes, atoms), duals, run, run + torch.inf)


class Alternation(Solver[Problem, State], Generic[Answer]):
    """Minimises a loss of `atoms.mT @ codes`, and the terms whose proximal maps a subclass has."""

    _advice: ClassVar[dict[Status, str]] = {Status.DEGENERATE: "every entry is zero or left out"}
    _entrywise: ClassVar[bool]  # the atoms' constraint is, so each entry may have its own step
    _solution: Callable[..., Answer]
    _stiffness: ClassVar[tuple[float, float]]  # ADMM's rho over the curvature: codes, atoms

    def __init__(self, n_components: int, max_iter: int, tol: float | None) -> None:
        super().__init__(max_iter, tol)
        self.n_components = checks.integer("n_components", n_components, least=1)

    def solve(
        self,
        x: TensorLike,
        weight: TensorLike | None = None,
        *,
        mixing: TensorLike | None = None,
        history: bool = False,
    ) -> Answer:
        """Factorise a batch of matrices.

        Args:
            x: Shape `(..., channels, samples)`.
            weight: What each entry's loss is multiplied by, in a shape that broadcasts to `x`'s.
                A weight of 0 leaves the entry out, whatever it holds.
            mixing: If it is known, `(..., channels, n_components)`; then only the value is fitted.
            history: Keep the value after every step.
        """
        known = (mixing, "channels", "components")
        batch, repairs = read_entries(x, weight, not self._fixed, mixing=known)
        shape = (batch.data["x"].shape[1], self.n_components)
        if mixing is not None and (own := tuple(batch.data["mixing"].shape[1:])) != shape:
            raise ValueError(f"x and n_components call for a mixing of shape {shape}, not {own}")

        def problem(*tensors: Tensor) -> Problem:
            data = dict(zip(batch.data, tensors, strict=True))
            return self._pose(data["x"], data.get("weight"), data.get("mixing"))

        return self._solve_batch(batch, problem, partial(self._solution, concerns=repairs), history)

    @abstractmethod
    def _nearest_codes(self, problem: Problem, codes: Tensor, step: Tensor) -> Tensor: ...

    @abstractmethod
    def _nearest_atoms(self, atoms: Tensor, step: Tensor) -> Tensor: ...

    @abstractmethod
    def _revived(self, problem: Problem, state: State, layer: Layer) -> State: ...

    def _pose(self, x: Tensor, weight: Tensor | None, mixing: Tensor | None) -> Problem:
        scale, known = safe.rms(x, (1, 2)), None if mixing is None else mixing.mT
        if weight is None:
            return Problem(x / scale, None, (), known, scale, torch.ones_like(scale))
        heaviest = _largest(weight, (1, 2))
        weight = weight / heaviest
        rows = _largest(weight, (2,)) if self._entrywise else torch.ones_like(heaviest)
        bounds = rows, _largest(weight / rows, (1,))
        return Problem(x / scale, weight, bounds, known, scale, heaviest)

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {
            "momentum": Positive(1.0),
            "code_stiffness": Positive(self._stiffness[0]),
            "atom_stiffness": Positive(self._stiffness[1]),
            "relaxation": Bounded(1.6, 2.0),
            "reviewing": Preset((index + 1) % _REVIEW_EVERY == 0),
        }

    def _step(self, problem: Problem, state: State, layer: Layer) -> State:
        momentum = layer["momentum"] * state.run / (state.run + 3)
        codes = self._ahead(state.codes, state.earlier[0], momentum)
        atoms = self._ahead(state.atoms, state.earlier[1], momentum)
        new = self._alternate(problem, state._replace(codes=codes, atoms=atoms), layer)
        if problem.known is None:  # an atom that has vanished keeps its direction, and may return
            size = lengths(new.atoms)
            unit = torch.where(size > epsilon(size), safe.divide(new.atoms, size), state.atoms)
            new = new._replace(codes=new.codes * size, atoms=unit)
        # The momentum is dropped when the step turns against it (O'Donoghue and Candes, 2015).
        onward = total((new.codes - codes) * (new.codes - state.codes)) >= 0
        new = new._replace(earlier=state[:2], run=(state.run + 1) * onward)
        if not layer["reviewing"]:
            return new
        new = self._revived(problem, new, layer)
        with torch.no_grad():
            return new if self._fixed else new._replace(error=self._optimality(problem, new))

    def _ahead(self, now: Tensor, earlier: Tensor, momentum: Tensor) -> Tensor:
        return torch.lerp(now, earlier, -momentum)

    def _alternate(self, problem: Problem, state: State, layer: Layer) -> State:
        x, codes, atoms, (u, v) = problem.x, state.codes, state.atoms, state.duals
        weights = () if problem.weight is None else (problem.weight, *problem.bounds)
        how = partial(self._nearest_codes, problem), layer["code_stiffness"], layer["relaxation"]
        codes, u = least_squares(x, weights, atoms, (codes, u), *how)
        if problem.known is None:
            weights = tuple(part.mT for part in (*weights[:1], *reversed(problem.bounds)))
            rule = self._nearest_atoms, layer["atom_stiffness"], layer["relaxation"]
            atoms, v = least_squares(x.mT, weights, codes, (atoms, v), *rule)
        return state._replace(codes=codes, atoms=atoms, duals=(u, v))

    def _cost(self, problem: Problem, state: State, model: Tensor) -> Tensor:
        squares = total(weighted((model - problem.x).square(), problem.weight))
        return squares / 2 + problem.penalty * total(state.codes.abs())

    def _curvature(self, problem: Problem, model: Tensor) -> Tensor | None:
        """The loss's slope in each entry is this times `model - x`; None stands for ones."""
        return problem.weight

    def _newton_moves(self, problem: Problem, state: State, model: Tensor) -> list[Tensor]:
        """Where each code and each entry of an atom would go if it moved alone, and the gain."""
        (codes, atoms), curvature = state[:2], self._curvature(problem, model)
        slope, step = weighted(model - problem.x, curvature), _newton_step(atoms, curvature)
        new_codes = self._nearest_codes(problem, codes - step * (atoms @ slope), step)
        gain = total((new_codes - codes).square() / step)
        if problem.known is not None:
            return [new_codes, atoms, gain]
        step = _newton_step(codes, None if curvature is None else curvature.mT)
        step = step if self._entrywise else step.amin(2, keepdim=True)
        new_atoms = self._nearest_atoms(atoms - step * (codes @ slope.mT), step)
        return [new_codes, new_atoms, gain + total((new_atoms - atoms).square() / step)]

    def _optimality(self, problem: Problem, state: State) -> Tensor:
        model = state.atoms.mT @ state.codes
        least = _EXACT * total(weighted(model.square(), self._curvature(problem, model)))
        gain = self._newton_moves(problem, state, model)[2]
        return safe.divide(gain, self._cost(problem, state, model) + least).sqrt()

    def _status_at_start(self, problem: Problem, state: State) -> Tensor:
        empty = Status.DEGENERATE if problem.known is None else Status.CONVERGED
        return torch.where(problem.x.flatten(1).any(1), RUNNING, int(empty)).expand(len(state.run))

    def _status(self, problem: Problem, previous: State, state: State) -> Tensor:
        return self._verdict(state.error, 1e-3, 1e-3)

    def _finish(self, problem: Problem, state: State) -> tuple[Tensor, ...]:
        """A subclass gives the cost its units."""
        codes, atoms = state[:2]
        cost = self._cost(problem, state, atoms.mT @ codes) * problem.heaviest
        if problem.known is None:
            order = safe.energy(codes.detach()).argsort(dim=1, descending=True, stable=True)
            codes, atoms = codes.take_along_dim(order, 1), atoms.take_along_dim(order, 1)
        return codes * problem.scale, atoms.mT, cost.flatten()

    def _item_bytes(self, problem: Problem) -> int:
        _, channels, samples = problem.x.shape
        return (4 * channels + 12 * self.n_components) * samples * problem.x.element_size()


def _largest(weight: Tensor, dims: tuple[int, ...]) -> Tensor:
    largest = weight.amax(dims, keepdim=True)
    return torch.where(largest > 0, largest, 1.0)


def _newton_step(held: Tensor, curvature: Tensor | None) -> Tensor:
    sums = safe.energy(held) if curvature is None else held.square() @ curvature
    return 1 / (sums + LEAST_CURVATURE)
