"""Dictionary learning: the matrix of a sparse solver, from examples alone."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.blind.factors.alternation import Alternation, Problem, State, first_state
from torchsep.blind.factors.entries import total, weighted
from torchsep.blind.factors.subspace import lengths
from torchsep.core import checks, safe
from torchsep.core.schedule import Knob, Layer, Preset
from torchsep.core.solution import Solution
from torchsep.linalg.maps import probe

# The default penalty, as a share of the samples' typical distance from their mean.
_PENALTY = 0.1
# An atom is spare if it has this cosine with a stronger one, or this share of the median's energy.
_TWIN, _IDLE = 0.99, 0.3
# Later, atoms stay, so that the cost can only fall.
_REPLACING_STEPS = 100


@dataclass(frozen=True, eq=False)
class DictionarySolution(Solution):
    """Sparse codes `(..., components, samples)`, the strongest first, and their atoms.

    Attributes:
        mixing: Atoms of unit length, `(..., channels, components)`, as sparse solvers take them.
        cost: Half the weighted squared error, plus the penalty on the codes, shape `(...)`.
        penalty: The one that was given or chosen, shape `(...)`.
    """

    mixing: Tensor
    cost: Tensor
    penalty: Tensor


class DictionaryLearning(Alternation[DictionarySolution]):
    r"""Find atoms `D` of unit length, of which each sample needs only a few.

    Each step moves both factors on along their last move, and takes a few steps of ADMM on each:

        S <- argmin |X - D S|^2 / 2 + penalty * sum |S|,   D <- argmin |X - D S|^2 over |d| <= 1.

    In every tenth of the first 100 steps, unused and duplicate atoms give way to the residuals of
    the samples that are fitted worst (Aharon, Elad and Bruckstein, 2006). Nothing is random.

    Args:
        n_components: The number of atoms, which may exceed that of the channels.
        penalty: In the data's units, as `ISTA`'s; more gives sparser codes. By default a tenth of
            the samples' typical distance from their mean, times the mean weight.
        max_iter: The most steps an item may take.
        tol: As `NMF`'s.
    """

    _entrywise, _stiffness, _solution = False, (1.5, 0.5), DictionarySolution

    def __init__(
        self,
        n_components: int,
        penalty: float | None = None,
        *,
        max_iter: int = 2000,
        tol: float | None = None,
    ) -> None:
        super().__init__(n_components, max_iter, tol)
        self.penalty = checks.optional_number("penalty", penalty, least=0)

    def _pose(self, x: Tensor, weight: Tensor | None, mixing: Tensor | None) -> Problem:
        if mixing is None and self.n_components > x.shape[2]:
            raise ValueError(f"n_components is {self.n_components}, but x has {x.shape[2]} samples")
        problem = super()._pose(x, weight, mixing)
        if self.penalty is not None:
            return problem._replace(penalty=self.penalty / (problem.scale * problem.heaviest))
        x, weight = problem.x, torch.ones_like(x) if problem.weight is None else problem.weight
        centred = x - safe.divide(safe.inner(x, weight), weight.sum(2, keepdim=True))
        variance = total(weight * centred.square()) * weight.mean((1, 2), True) / x.shape[2]
        return problem._replace(penalty=_PENALTY * safe.sqrt(variance))

    def _knobs(self, index: int) -> dict[str, Knob]:
        return super()._knobs(index) | {"replacing": Preset(float(index < _REPLACING_STEPS))}

    def _start(self, problem: Problem) -> State:
        x, atoms = problem.x, problem.known
        if atoms is None:
            atoms = probe(x.new_empty(self.n_components * x.shape[1])).view(1, -1, x.shape[1])
            atoms = atoms / lengths(atoms)
        return first_state(x.new_zeros(len(x), self.n_components, x.shape[2]), atoms)

    def _nearest_codes(self, problem: Problem, codes: Tensor, step: Tensor) -> Tensor:
        threshold = problem.penalty * step
        return codes - codes.clamp(-threshold, threshold)

    def _nearest_atoms(self, atoms: Tensor, step: Tensor) -> Tensor:
        return atoms * safe.inner(atoms, atoms).clamp(min=1).rsqrt()

    def _revived(self, problem: Problem, state: State, layer: Layer) -> State:
        """Spare atoms are replaced."""
        if problem.known is not None:
            return state
        (codes, atoms), use = state[:2], safe.energy(state.codes.detach())
        twins = ((atoms @ atoms.mT).abs() > _TWIN) & (use < use.mT)
        spare = twins.any(2, keepdim=True) | (use <= _IDLE * use.median(1, True).values)
        residuals = weighted(problem.x - atoms.mT @ codes, problem.weight).mT
        worst = safe.energy(residuals.detach()).topk(self.n_components, 1).indices
        fresh = residuals.take_along_dim(worst.gather(1, (spare.cumsum(1) - 1).clamp(min=0)), 1)
        spare = spare & (lengths(fresh) * layer["replacing"] > problem.penalty)
        atoms = torch.where(spare, safe.divide(fresh, lengths(fresh)), atoms)
        earlier = state.earlier[0] * ~spare, torch.where(spare, atoms, state.earlier[1])
        duals = state.duals[0] * ~spare, state.duals[1] * ~spare
        return state._replace(codes=codes * ~spare, atoms=atoms, earlier=earlier, duals=duals)

    def _finish(self, problem: Problem, state: State) -> tuple[Tensor, ...]:
        value, mixing, cost = super()._finish(problem, state)
        penalty = problem.penalty * problem.heaviest * problem.scale
        return value, mixing, cost * problem.scale.flatten() ** 2, penalty.flatten()
