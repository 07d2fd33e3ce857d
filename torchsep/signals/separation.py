"""A separation that is estimated on a bounded sample, and applied in blocks."""

import copy
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchsep.core.solution import Solution, Status, count_statuses
from torchsep.core.solver import Solver
from torchsep.ica.base import ICASolver
from torchsep.ica.mixing import estimate_mixing
from torchsep.ica.relative_newton import RelativeNewtonICA
from torchsep.linalg.dense import times
from torchsep.linalg.matrix_operator import as_operator
from torchsep.linalg.operator import Operator
from torchsep.linalg.pseudo_inverse import pseudo_inverse
from torchsep.signals.transforms import STFT, Gradient, Identity
from torchsep.sparse.base import SparseSolver
from torchsep.sparse.irls import IRLS

# Counted over all channels: in the sample from which a mixture is estimated, and in a block.
_SAMPLE_VALUES = 2**21
_BLOCK_VALUES = 2**20
_LEAST_SAMPLE = 2**17
_EXCERPT = 2**12


class Signals(Protocol):
    """A tensor with channels first, or a file that is read as it is sliced."""

    @property
    def shape(self) -> Sequence[int]: ...

    def __getitem__(self, index: tuple[slice, slice], /) -> Tensor: ...


class Separation:
    """How to separate `x`. Without a `mixing`, making one estimates it.

    `linear` asks for the pseudo-inverse even of a matrix with more sources than channels.

    Attributes:
        mixing: `(channels, sources)`, so that `x` is about `mixing @ sources + mean`.
        solver: None where the pseudo-inverse of a known matrix does the work.
        statuses: How many of the solver's problems have ended in each `Status` so far.
        iterations: The most steps that any of them took.
    """

    def __init__(
        self,
        x: Signals,
        mixing: Tensor | None,
        transform: Identity,
        solver: Solver | None,
        n_sources: int | None,
        device: torch.device,
        linear: bool = False,
    ) -> None:
        channels = x.shape[0]
        _check(channels, mixing, solver, n_sources)
        self.x, self.transform, self.device = x, transform, device
        self.statuses: Counter[Status] = Counter()
        self.iterations = 0
        self.unmixing: Tensor | None = None
        self.mean: Tensor | None = None
        count = (n_sources or channels) if mixing is None else mixing.shape[1]
        if solver is None and count > channels and not linear:
            # Transformed signals are only nearly sparse, and there a few steps beat convergence.
            solver = IRLS() if type(transform) is Identity else IRLS(0.5, max_iter=8, tol=0)
        elif solver is None and mixing is None:
            solver = RelativeNewtonICA()
        self.solver = solver

        if isinstance(solver, ICASolver):
            mixing = self._fit(solver, n_sources)
        elif mixing is None:
            mixing = estimate_mixing(self._coefficients(), count)
        elif solver is None:
            self.unmixing = pseudo_inverse(mixing[None], "qr")[0]
        self.mixing = mixing

    def blocks(self) -> Iterator[Tensor]:
        """The sources, in consecutive stretches of time; images come whole."""
        shape, sparse = self.x.shape, self.unmixing is None
        operator = as_operator(self.mixing)
        margin = self.transform.margin if sparse else 0
        width = max(_BLOCK_VALUES // max(self.mixing.shape), 8 * margin, 1)
        width -= width % margin if margin else 0
        if len(shape) > 2 or (sparse and isinstance(self.transform, Gradient)):
            width = shape[1]
        held, held_from = self._read(0, min(width + margin, shape[1])), 0
        for start in range(0, shape[1], width):
            # With margins on the frames' grid, the kept part sees the frames of the whole signal.
            first, last = max(start - margin, 0), min(start + width + margin, shape[1])
            held_to = held_from + held.shape[1]
            held, held_from = held[:, first - held_from :], first
            if last > held_to:
                held = torch.cat([held, self._read(held_to, last)], 1)
            if self.unmixing is None:
                sources = self._recover(held, operator)
            else:
                flat = (
                    held.flatten(1) if self.mean is None else held.flatten(1) - self.mean[:, None]
                )
                sources = times(flat.T, self.unmixing.T[None]).T.reshape(-1, *held.shape[1:])
            yield sources[:, start - first : start - first + width]

    def _read(self, start: int, stop: int) -> Tensor:
        return self.x[:, start:stop].to(self.device)

    def _coefficients(self) -> Tensor:
        """Of all of `x`, or of excerpts spread evenly over it."""
        channels, length = self.x.shape[:2]
        most = max(_SAMPLE_VALUES // channels, _LEAST_SAMPLE)
        if len(self.x.shape) > 2 or length <= most:
            sample = self._read(0, length)
        else:
            count = most // _EXCERPT
            starts = [(length - _EXCERPT) * index // (count - 1) for index in range(count)]
            sample = torch.cat([self._read(start, start + _EXCERPT) for start in starts], 1)
        if isinstance(self.transform, STFT):
            sample = sample - sample.mean(1, keepdim=True)  # an offset would count as a source
        coefficients = self.transform.analyse(sample)
        if len(self.x.shape) > 2:
            # An odd stride does not stay in the same columns of an image of even width.
            return coefficients[:, :: (coefficients.shape[1] // (2 * most)) | 1]
        return coefficients

    def _fit(self, solver: ICASolver, n_sources: int | None) -> Tensor:
        if solver._nonnegative and type(self.transform) is not Identity:
            raise ValueError("NonNegativeICA needs the signals as they are, with no transform")
        if n_sources is not None:
            solver = copy.copy(solver)
            solver.n_components = n_sources
        coefficients = self._coefficients()
        if isinstance(self.transform, STFT):
            # Overlapping frames repeat each other, so the real parts hold all there is to learn.
            coefficients = coefficients.real
        solution = solver.solve(coefficients)
        self._count(solution)
        if type(self.transform) is Identity:
            self.unmixing, self.mean = solution.unmixing, solution.mean
            return solution.mixing
        # Each source gets the level that it has in the channel where it is strongest.
        levels = solution.mixing.abs().amax(0).clamp(min=torch.finfo(solution.mixing.dtype).tiny)
        self.unmixing = solution.unmixing * levels[:, None]
        return solution.mixing / levels

    def _recover(self, x: Tensor, operator: Operator) -> Tensor:
        assert self.solver is not None
        solution = self.solver.solve(self.transform.analyse(x).T, operator)
        self._count(solution)
        sources = self.transform.synthesise(solution.value.T, x.shape[1:])
        if isinstance(self.transform, Gradient):
            lost = x - torch.tensordot(self.mixing, sources, 1)
            means = lost.mean((-2, -1) if x.ndim > 2 else -1, keepdim=True)
            sources = sources + torch.tensordot(
                pseudo_inverse(self.mixing[None], "svd")[0], means, 1
            )
        return sources

    def _count(self, solution: Solution) -> None:
        self.statuses += count_statuses(solution.status)
        self.iterations = max(self.iterations, int(solution.iterations.max()))

    def warn_unconverged(self) -> None:
        if self.solver is not None:
            self.solver._warn(self.statuses, stacklevel=3)


def _check(
    channels: int, mixing: Tensor | None, solver: Solver | None, n_sources: int | None
) -> None:
    if not isinstance(solver, SparseSolver | ICASolver | None):
        raise TypeError(f"solver must be a sparse or an ICA solver, not {type(solver).__name__}")
    if mixing is None:
        if channels < 2:
            raise ValueError("x has one channel; blind separation needs at least two")
        return
    if isinstance(solver, ICASolver):
        raise ValueError(f"{type(solver).__name__} is blind, and takes no mixing matrix")
    if mixing.ndim != 2 or len(mixing) != channels:
        hint = "; is it transposed?" if mixing.shape[1:] == (channels,) else ""
        raise ValueError(
            f"the mixing matrix has shape {tuple(mixing.shape)}, but it needs a row for each of "
            f"the {channels} channels and a column for each source{hint}"
        )
    if n_sources not in (None, mixing.shape[1]):
        raise ValueError(
            f"n_sources is {n_sources}, but the mixing matrix has {mixing.shape[1]} columns"
        )
