"""Sparse unmixing by alternating directions, for shares that sum to one."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import checks, safe
from torchsep.core.devices import may_have_gradient
from torchsep.core.implicit import first_order
from torchsep.core.schedule import Bounded, Knob, Layer, Positive
from torchsep.core.solution import Solution, Status
from torchsep.core.solver import prior_of
from torchsep.core.tensors import TensorLike, epsilon, widest
from torchsep.linalg import decompositions, factor
from torchsep.linalg.dense import Dense, Spectrum
from torchsep.operators.base import Operator
from torchsep.operators.matrix import bind
from torchsep.priors import calls
from torchsep.sparse.base import SparseSolver, System
from torchsep.sparse.misfits import with_misfits

# The sum of the squared shares, for a few spectra in a pixel.
_TYPICAL_ENERGY = 0.4


class _Problem(NamedTuple):
    """In the singular basis of `A` less its mean column. The sources keep the user's units.

    Attributes:
        ridge: The noise's variance over that of a source, shape `(batch, 1)`.
        uncertainty: The standard deviation with which the data tell each source.
    """

    system: System
    spectrum: Spectrum
    x: Tensor
    ridge: Tensor
    uncertainty: Tensor


class _State(NamedTuple):
    sources: Tensor
    dual: Tensor
    memory: tuple[Tensor, ...]


class SUnSAL(SparseSolver[_Problem, _State]):
    r"""Minimise `|x - A s|^2` over `s >= 0` with `sum(s) = 1`, by cheap steps that can be learned.

    This is the ADMM of Bioucas-Dias and Figueiredo (2010). The ridge follows each item's noise,
    which it estimates from the directions that `A` hardly reaches:

        u = argmin |x - A u|^2 + ridge |u - s + dual|^2,  with sum(u) = 1
        noisy = s + relaxation * (u - s) + dual
        s <- max(noisy, 0),   dual <- noisy - s

    It is the solver inside `pretrained("unmix-spectra")`. For the exact minimum, use `NNLS`, which
    is quicker. `x` has shape `(..., n)`, `A` has `(..., n, m)`, and the answer `(..., m)`.

    Args:
        prior: A denoiser in the place of `max(., 0)`. It sees shares `(batch, m)`, and a
            `noise_std` of the same shape: how uncertain the data leave each of them.
        rank: Use only so many singular vectors of `A`; None uses all.
        max_iter: The most steps an item may take.
        tol: The change of the shares and the dual at which an item has converged; by default 1e-5
            in float32 and 1e-8 in float64. With 0, exactly `max_iter` steps are taken.
    """

    _advice: ClassVar[dict[Status, str]] = {Status.DIVERGED: calls.UNSTABLE}

    def __init__(
        self,
        prior: nn.Module | None = None,
        *,
        rank: int | None = None,
        max_iter: int = 10_000,
        tol: float | None = None,
    ) -> None:
        super().__init__(max_iter, tol, prior)
        calls.check_call(prior, "denoiser")
        self.rank = None if rank is None else checks.integer("rank", rank, least=1)

    def solve(
        self,
        x: TensorLike,
        A: TensorLike | Operator,
        *,
        start: TensorLike | None = None,
        history: bool = False,
    ) -> Solution:
        """Unmix pixels `x (..., n)` of the spectra `A (..., n, m)`; see `SparseSolver.solve`."""
        solution = super().solve(x, A, start=start, history=history)
        if self._fixed:
            return solution
        bound = bind(A, x, False)
        return with_misfits(solution, bound.x, self._entries(bound.map).matrix, sum_to_one=True)

    def _prepare(self, system: System) -> _Problem:
        A, dtype = self._entries(system.A), system.x.dtype
        if dtype.is_complex:
            raise TypeError("x and A must be real; stack their real and imaginary parts")
        centre, variance = A.matrix.mean(2), _TYPICAL_ENERGY / A.columns
        whole = A.derived("centred", lambda: _centred_spectrum(A))
        x = whole.basis.adjoint(system.x * system.source_unit - centre)
        outside = system.outside * system.source_unit.square()
        noise = _noise_variance(whole, x, outside, system.observations - A.rows)

        kept = slice(-max(min(self.rank or A.rows, A.columns - 1), 1), None)
        coupling = whole.coupling and Dense(whole.coupling.matrix[:, kept, kept])
        rotated = Dense(whole.rotated.matrix[:, kept].contiguous())
        spectrum = Spectrum(whole.basis, rotated, whole.eigenvalues[:, kept], coupling)
        ridge = noise / variance + spectrum.eigenvalues[:, :1] + epsilon(x)
        if not self._fixed:
            # Data far from every mixture look so noisy that the steps would seem to have stopped.
            slope = safe.sqrt(safe.energy(rotated.adjoint(x[:, kept])))
            ridge = ridge.minimum(slope + spectrum.eigenvalues.mean(1, keepdim=True) + epsilon(x))
        # How much of a change in each source the data step undoes.
        leverage = Dense(rotated.matrix.square()).adjoint(1 / (spectrum.eigenvalues + ridge))
        uncertainty = (variance / (leverage + 1e-3)).sqrt()
        system = system._replace(
            source_unit=torch.ones_like(ridge),
            start=None if system.start is None else system.start * system.source_unit,
        )
        return _Problem(system, spectrum, x[:, kept], ridge, uncertainty)

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {"ridge": Positive(1.0), "relaxation": Bounded(1.5, upper=3.0)}

    def _start(self, problem: _Problem) -> _State:
        zeros = 0 * problem.uncertainty
        sources = zeros + 1 / zeros.shape[1]
        return _State(sources, zeros, calls.first_memory(prior_of(self), sources, zeros.shape[1:]))

    def _warm_start(self, problem: _Problem, state: _State, sources: Tensor) -> _State:
        return state._replace(sources=sources)

    def _step(self, problem: _Problem, state: _State, layer: Layer) -> _State:
        sources, dual, memory = state
        u = _fitted(problem, sources - dual, layer["ridge"] * problem.ridge)
        noisy = sources + layer["relaxation"] * (u - sources) + dual
        if layer.prior is None:
            sources = noisy.relu()
        else:
            arguments = noisy, problem.uncertainty, noisy.shape[1:], memory
            sources, memory = calls.denoise_remembering(layer.prior, *arguments)
        return _State(sources, noisy - sources, memory)

    def _status(self, problem: _Problem, previous: _State, state: _State) -> Tensor:
        shares, dual = state.sources - previous.sources, state.dual - previous.dual
        moved = safe.energy(shares) + safe.energy(dual)
        rounding = 8 * epsilon(moved) * (1 + safe.energy(state.dual)).sqrt()
        return self._verdict(moved.sqrt(), 1e-5, 1e-8, floor=rounding)

    def _sources(self, problem: _Problem, state: _State) -> Tensor:
        shares = state.sources.relu()
        return safe.divide(shares, shares.sum(1, keepdim=True), 1 / shares.shape[1])

    def _item_bytes(self, problem: _Problem) -> int:
        return super()._item_bytes(problem) * (1 if self.prior is None else 3)


def _fitted(problem: _Problem, guess: Tensor, ridge: Tensor) -> Tensor:
    """The ridge regression around `guess`. The centred `A` does not see the sum, which is set."""
    spectrum = problem.spectrum
    misfit = problem.x - spectrum.rotated.apply(guess)
    gap = (1 - guess.sum(1, keepdim=True)) / guess.shape[1]
    return guess + gap + spectrum.rotated.adjoint(spectrum.solve(misfit, ridge))


def _centred_spectrum(A: Dense) -> Spectrum:
    """Computed in the widest precision, as similar spectra have singular values far apart."""
    wide = A.matrix.to(widest(A.matrix.device))
    wide = wide - wide.mean(2, keepdim=True)
    # The basis turns with `A`, since the rank chooses among its vectors.
    basis = decompositions.eigh(wide @ wide.mT)[1]
    rotated = basis.mT @ wide
    gram = (rotated @ rotated.mT).to(A.matrix)
    coupling = Dense(first_order(gram) * (1 - factor.identity(gram)))
    parts = Dense(basis.to(gram)), Dense(rotated.to(gram)), factor.diagonal(gram)
    return Spectrum(*parts, coupling if may_have_gradient(gram) else None)


def _noise_variance(spectrum: Spectrum, x: Tensor, outside: Tensor, further: int) -> Tensor:
    """A mean of the squares of `x` that favours the entries whose signal is below the noise.

    `outside` is the energy of so many `further` entries, which hold no signal at all.
    """
    noise, variance = x.square().mean(1, keepdim=True), _TYPICAL_ENERGY / spectrum.rotated.columns
    for _ in range(4):
        ridge = (noise + epsilon(x) ** 2) / variance
        count = safe.energy(ridge / (spectrum.eigenvalues + ridge)) + further
        noise = (safe.energy(spectrum.solve(ridge * x, ridge)) + outside) / count
    return noise
