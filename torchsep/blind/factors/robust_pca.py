"""Robust principal component analysis: a matrix of low rank, plus outliers."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsep.blind.factors.entries import check_rank, read_entries, total, weighted
from torchsep.blind.factors.subspace import leading_rows, lengths, orthonormal
from torchsep.core import checks, safe
from torchsep.core.schedule import Knob, Layer, Positive, Preset, Scalar
from torchsep.core.solution import Solution, Status
from torchsep.core.solver import Solver
from torchsep.core.tensors import TensorLike, epsilon

# A singular value so many times the next stands before a gap.
_GAP = 3.0
# Residuals, as shares of the fit: one that is as good as none, and one that must be explained.
_EXACT, _INEXACT = 2e-4, 1e-3
_SHORTEST_PART = 120  # of a line, from which to take a median
# Of noise, 0.13 is within a quarter of its median size, and 0.04 beyond three times that size.
_CROWDED, _FAR = 0.18, 0.33
_Lines = tuple[Tensor, ...]  # numbers for the rows (batch, m, 1) and the columns (batch, 1, n)


@dataclass(frozen=True, eq=False)
class RobustPCASolution(Solution):
    """The part of low rank, in the shape of `x`, with the entries that were left out filled in.

    Attributes:
        sparse: `x - value`: the outliers and any noise; 0 where an entry was left out.
        mixing: Orthonormal columns that span `value`, and then zeros; `(..., channels, most)`.
    """

    sparse: Tensor
    mixing: Tensor

    @property
    def rank(self) -> Tensor:
        """The number of components that were kept, shape `(...)`."""
        return self.mixing.any(-2).sum(-1)


class _Problem(NamedTuple):
    given: Tensor
    level: Tensor  # the median size of an entry
    x: Tensor  # in units of that
    weight: Tensor | None  # over the mean weights of its row and column
    cover: _Lines  # the roots of those; a row or column that is seen less moves further
    gaps: Tensor  # NaN for an entry that is left out or in a column of zeros, and 0 elsewhere
    noise: Tensor  # the top singular value of noise of length 1


class _State(NamedTuple):
    low_rank: Tensor
    left: Tensor  # (batch, most, channels), zero for a component that is dropped
    right: Tensor  # (batch, most, samples)
    allowed: Tensor  # (batch, most, 1)
    medians: _Lines  # the least that the residual's median magnitudes have been
    move: Tensor
    pace: Tensor
    error: Tensor


class RobustPCA(Solver[_Problem, _State]):
    r"""Split a matrix into a part of low rank, `L`, and outliers of any size.

    It descends Huber's loss. An entry's corner is near the median residual of its row or column,
    whichever is larger, and so falls as the fit improves. Its unit `U` is the product of the two:

        Z <- clamp(X - L, -corner, corner) / U,   L <- U * leading_part(L / U + step * Z).

    `leading_part` is one round of subspace iteration. It keeps the components that stand above the
    largest singular value that `step * Z` would have if it were noise, and so finds the rank. If
    they never fall that far, as in a video, it keeps those before the last wide gap. The step grows
    while the moves agree, and shrinks when they do not.

    Args:
        rank: The most components to keep. By default up to a fifth of the shorter side and at most
            100; a small matrix gets up to half of that side, and at most 10.
        max_iter: The most steps an item may take.
        tol: The projected gradient, as a share of the clipped residual, at which it has converged;
            by default 3e-3. With 0, exactly `max_iter` steps are taken.
    """

    _advice: ClassVar[dict[Status, str]] = {
        Status.DEGENERATE: "low rank and few outliers do not explain x, or some of its rows or "
        "columns; raise rank, or give a weight of 0 to what is known to be bad",
    }

    def __init__(
        self, rank: int | None = None, *, max_iter: int = 500, tol: float | None = None
    ) -> None:
        super().__init__(max_iter, tol)
        self.rank = None if rank is None else checks.integer("rank", rank, least=1)

    def solve(
        self, x: TensorLike, weight: TensorLike | None = None, *, history: bool = False
    ) -> RobustPCASolution:
        """Split each matrix of `x (..., channels, samples)`; `weight` is as for `NMF.solve`."""
        batch, repairs = read_entries(x, weight, not self._fixed)
        check_rank("rank", self.rank or 1, batch.data["x"])
        solution = partial(RobustPCASolution, concerns=repairs)
        return self._solve_batch(batch, _pose, solution, history)

    def _knobs(self, index: int) -> dict[str, Knob]:
        knobs = {"step": Positive(2.2), "clip": Positive(0.8), "edge": Positive(1.2)}
        return {**knobs, "turn": Preset(float(index + 1))}

    def _start(self, problem: _Problem) -> _State:
        x, short = problem.x, min(problem.x.shape[1:])
        most = self.rank or max(1, min(short // 2, 10), min(short // 5, 100))
        rows, columns, _ = _units(medians := _medians(x + problem.gaps, turn=0))
        clipped = weighted((x / (rows * columns)).clamp(-1, 1), problem.weight)
        left, right = leading_rows(clipped, most, iterations=3)
        zeros, ones = torch.zeros_like(x), torch.ones_like(left[..., :1])
        right, pace = right * columns / problem.cover[1], ones[:, :1]
        return _State(zeros, 0 * left, right, ones, medians, zeros, pace, pace * torch.inf)

    def _step(self, problem: _Problem, state: _State, layer: Layer) -> _State:
        residual = problem.x - state.low_rank
        medians = _medians(residual + problem.gaps, layer["turn"])
        rows, columns, usual = _units(medians := tuple(map(torch.minimum, medians, state.medians)))
        corner = torch.maximum(layer["clip"] * rows, layer["clip"] * usual * columns)
        rows, columns = rows / problem.cover[0], columns / problem.cover[1]
        unit, step = rows * columns, layer["step"] * state.pace
        clipped = weighted(residual.clamp(-corner, corner), problem.weight)

        pull, now = clipped / unit, state.low_rank / unit
        target, basis = torch.addcmul(now, step, pull), orthonormal(state.right / columns)
        left = orthonormal(basis @ target.mT)
        sizes = lengths(right := left @ target)
        rounding = max(100 * epsilon(sizes), 1e-7) * sizes.amax(1, keepdim=True)
        echo = 2 / 3 * lengths(left @ pull).amax(1, keepdim=True)  # clipping makes false components
        edge = layer["edge"] * step * echo.maximum(problem.noise * _length(pull)) + rounding
        allowed = state.allowed if self.rank else state.allowed * _before_the_tail(sizes, edge)
        left = left * allowed * (2 * safe.divide(sizes - edge, sizes)).clamp(0, 1)  # no jump
        move = (fit := left.mT @ right) - now

        agreement = move.flatten(1)[:, None] @ state.move.flatten(1)[..., None]
        cosine = safe.divide(agreement, _length(move) * _length(state.move))
        pace = (state.pace * (1 + 0.3 * cosine)).clamp(max=2)
        low_rank, error = fit * unit, state.error
        if not self._fixed:  # also in the data's units, where a lagging row cannot hide
            error = _share(move, pull, sizes).maximum(_share(move * unit, clipped, low_rank)) / step
        left, right = left * (rows / usual).mT, (right + rounding * basis) * columns
        return _State(low_rank, left, right, allowed, medians, move, pace, error)

    def _status(self, problem: _Problem, previous: _State, state: _State) -> Tensor:
        return self._verdict(state.error, 3e-3, 3e-3)

    def _review(self, problem: _Problem, state: _State, status: Tensor) -> Tensor:
        """What is left must be nothing, or look like noise that is weaker than the fit."""
        residual = (problem.x - state.low_rank).abs() + problem.gaps
        rows, columns, usual = _units(medians := _medians(residual))
        worst = torch.cat([rows, usual * columns.mT], 1).amax(1, keepdim=True)
        least, most = torch.minimum(*medians), torch.maximum(*medians)
        count = total((residual >= 0) & (least > 0))
        odd = total(residual < least / 4) > _CROWDED * count
        odd |= total(residual > 3 * most) > _FAR * count
        odd |= state.left[:, -1:].any(2, keepdim=True) & (self.rank is None)
        failed = odd & (usual > _INEXACT) | (usual > 0.5) | (worst > usual / _INEXACT + _INEXACT)
        return status.masked_fill(failed.flatten() & (status == 0), Status.DEGENERATE)

    def _finish(self, problem: _Problem, state: _State) -> tuple[Tensor, ...]:
        value, basis = state.low_rank * problem.level, orthonormal(state.left).mT
        return value, (problem.given - value).where(problem.gaps == 0, 0), basis

    def _item_bytes(self, problem: _Problem) -> int:
        return 12 * problem.x[0].numel() * problem.x.element_size()


def _pose(given: Tensor, weight: Tensor | None = None) -> _Problem:
    level = _nonzero_median(_nonzero_median(given.abs(), 2), 1).nan_to_num(1)
    x = given.clamp(-1e15 * level, 1e15 * level) / level
    gaps = torch.zeros_like(level).where(x.any(1, keepdim=True), torch.nan)
    m, n = (total(x.any(dim, keepdim=True)).clamp(min=1).to(x) for dim in (2, 1))
    noise = m.rsqrt() + n.rsqrt()
    if weight is None:
        return _Problem(given, level, x, None, (torch.ones_like(level),) * 2, gaps, noise)
    weight = weight / safe.rms(weight, (1, 2))
    weight = safe.divide(weight, weight.mean((1, 2), keepdim=True))
    rows, columns = (mean + (mean == 0) for mean in (weight.mean(2, True), weight.mean(1, True)))
    cover, gaps = (rows.sqrt(), columns.sqrt()), gaps.where(weight > 0, torch.nan)
    return _Problem(given, level, x, weight / (rows * columns), cover, gaps, noise)


def _medians(values: Tensor, turn: Scalar | None = None) -> _Lines:
    """Of the sizes in each line, or 0. With a `turn`, long lines give another part each time."""

    def along(dim: int) -> Tensor:
        length, part = values.shape[dim], values
        if turn is not None and (stride := min(length // _SHORTEST_PART, 4)) > 1:
            places = torch.arange(0, length, stride, device=values.device)
            part = values.index_select(dim, (places + torch.as_tensor(turn).long()) % length)
        return part.abs().nanmedian(dim, keepdim=True).values.nan_to_num(0)

    return along(2), along(1)


def _units(medians: _Lines) -> tuple[Tensor, Tensor, Tensor]:
    """The rows', the columns' as multiples of the usual median, and that."""
    # None is below the usual one, or a row that happens to fit well would draw the whole fit.
    usual = _nonzero_median(medians[0], 1).nan_to_num(0) + max(16 * epsilon(medians[0]), 1e-10)
    return medians[0].maximum(usual), (medians[1] / usual).clamp(min=1), usual


def _nonzero_median(sizes: Tensor, dim: int) -> Tensor:
    return torch.where(sizes > 0, sizes, torch.nan).nanmedian(dim, keepdim=True).values


def _length(matrices: Tensor) -> Tensor:
    return safe.sqrt(safe.energy(matrices).sum(1, keepdim=True))


def _before_the_tail(sizes: Tensor, edge: Tensor) -> Tensor:
    """If the singular values trail off without reaching noise, those before the last gap."""
    after = sizes.roll(-1, 1)
    gaps = (sizes > _GAP * after) & (after > _GAP * sizes[:, -1:]) & (sizes[:, -1:] > edge)
    return (gaps.flip(1).cumsum(1).flip(1) > 0) | ~gaps.any(1, keepdim=True)


def _share(move: Tensor, pull: Tensor, fit: Tensor) -> Tensor:
    return safe.divide(_length(move), _length(pull) + _EXACT * _length(fit)).detach()
