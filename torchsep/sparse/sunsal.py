"""Sparse unmixing by alternating directions, for shares that sum to one."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import checks, safe
from torchsep.core.schedule import Bounded, Knob, Layer, Positive
from torchsep.core.solver import prior_of
from torchsep.core.tensors import epsilon, widest
from torchsep.linalg.dense import Dense, Spectrum
from torchsep.priors import calls
from torchsep.sparse.base import SparseSolver, System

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

        u <- argmin |x - A u|^2 + ridge |u - s + dual|^2,  with sum(u) = 1
        s <- max(u + dual, 0),   dual <- dual + u - s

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

    def _prepare(self, system: System) -> _Problem:
        A, dtype = self._entries(system.A), system.x.dtype
        if dtype.is_complex:
            raise TypeError("x and A must be real; stack their real and imaginary parts")
        centre, variance = A.matrix.mean(2), _TYPICAL_ENERGY / A.columns
        whole = A.derived("centred", lambda: _centred_spectrum(A))
        x = whole.basis.adjoint(system.x * system.source_unit - centre)
        signal = variance * whole.eigenvalues
        outside = system.outside * system.source_unit.square()
        noise = _noise_variance(x, signal, outside, system.observations - A.rows)

        kept = slice(-max(min(self.rank or A.rows, A.columns - 1), 1), None)
        coupling = whole.coupling and Dense(whole.coupling.matrix[:, kept, kept])
        rotated = Dense(whole.rotated.matrix[:, kept].contiguous(), much_used=True)
        spectrum = Spectrum(whole.basis, rotated, whole.eigenvalues[:, kept], coupling)
        ridge = noise / variance + spectrum.eigenvalues[:, :1] + epsilon(x)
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
        spectrum, (sources, dual, memory) = problem.spectrum, state
        guess = sources - dual
        misfit = problem.x - spectrum.rotated.apply(guess)
        change = spectrum.rotated.adjoint(spectrum.solve(misfit, layer["ridge"] * problem.ridge))
        change += (1 - guess.sum(1, keepdim=True)) / guess.shape[1] - dual
        noisy = (sources + dual).add_(layer["relaxation"] * change)
        if layer.prior is None:
            sources = noisy.relu()
        else:
            arguments = noisy, problem.uncertainty, noisy.shape[1:], memory
            sources, memory = calls.denoise_remembering(layer.prior, *arguments)
        return _State(sources, noisy - sources, memory)

    def _status(self, problem: _Problem, previous: _State, state: _State) -> Tensor:
        moved = safe.energy(state.sources - previous.sources) + safe.energy(
            state.dual - previous.dual
        )
        rounding = 8 * epsilon(moved) * (1 + safe.energy(state.dual)).sqrt()
        return self._verdict(moved.sqrt(), 1e-5, 1e-8, floor=rounding)

    def _sources(self, problem: _Problem, state: _State) -> Tensor:
        shares = state.sources.relu()
        return safe.divide(shares, shares.sum(1, keepdim=True), 1 / shares.shape[1])

    def _item_bytes(self, problem: _Problem) -> int:
        return super()._item_bytes(problem) * (1 if self.prior is None else 3)


def _centred_spectrum(A: Dense) -> Spectrum:
    """Computed in the widest precision, as similar spectra have singular values far apart."""
    matrix = A.matrix.to(widest(A.matrix.device))
    basis, rotated, eigenvalues, coupling = Dense(matrix - matrix.mean(2, keepdim=True)).spectrum()

    def narrowed(wide: Dense) -> Dense:
        return Dense(wide.matrix.to(A.matrix.dtype))

    coupling = coupling and narrowed(coupling)
    return Spectrum(narrowed(basis), narrowed(rotated), eigenvalues.to(A.matrix.dtype), coupling)


def _noise_variance(x: Tensor, signal: Tensor, outside: Tensor, further: int) -> Tensor:
    """A mean of the squares of `x` that favours the entries whose `signal` is below the noise.

    `outside` is the energy of so many `further` entries, which hold no signal at all.
    """
    power = x.square()
    noise = power.mean(1, keepdim=True)
    for _ in range(4):
        noise = noise + epsilon(x) ** 2
        weights = (noise / (signal + noise)).square()
        noise = (safe.inner(weights, power) + outside) / (weights.sum(1, keepdim=True) + further)
    return noise
