"""The directions of sparse sources, by clustering."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.ica.base import check_orientation
from torchsep.core import checks, safe
from torchsep.core.binding import read_batch
from torchsep.core.schedule import Knob, Layer, Preset
from torchsep.core.solution import Solution, count_statuses
from torchsep.core.solver import Solver, warn_unconverged
from torchsep.core.tensors import TensorLike, epsilon
from torchsep.linalg import factor
from torchsep.linalg.whitening import canonical_signs, unit_rows

_POINTS = 2**15
_SEEDING_POINTS = 2**12
_CANDIDATES = 1024
_SWAP_ROUNDS = 3
# Squared sines: the width of a line while seeding, and the least that it narrows to.
_FIRST_WIDTH = 1e-3
_LEAST_WIDTH = 1e-6
# A line's width is set so that about this share of its points lies within it.
_INSIDE = 0.25
# The widths settle first, after which every step lowers one cost.
_SETTLING_STEPS = 30


def estimate_mixing(x: TensorLike, n_sources: int) -> Tensor:
    """Estimate the mixing matrix of sparse sources, which may outnumber the channels.

    A sample in which one source is active lies along that source's column. The columns are the
    lines that minimise `sum_t |x_t| log(width + min_k sin^2 angle(x_t, a_k))`, in which samples
    far from every line hardly count. Every source must be active alone now and then, so transform
    sound or images first, as `separate` does.

    Args:
        x: Shape `(..., channels, samples)`. It may be complex; the matrix is real.
        n_sources: The number of columns.

    Returns:
        Unit columns `(..., channels, n_sources)`, without a gradient. The one with the most
        samples comes first, and the largest entry of each is positive.
    """
    clustering = _LineClustering(checks.integer("n_sources", n_sources, least=1))
    solution = clustering.solve(x)
    warn_unconverged(clustering, count_statuses(solution.status), stacklevel=2)
    return solution.value


class _Points(NamedTuple):
    """Unit vectors `(batch, points, channels)`, sphered; `colouring` undoes that."""

    points: Tensor
    colouring: Tensor


class _Lines(NamedTuple):
    lines: Tensor  # (batch, sources, channels)
    widths: Tensor  # (batch, sources, 1), as the next
    counts: Tensor


def _sample(x: Tensor) -> _Points:
    """Draw directions in proportion to their weight, by even steps through its running sum."""
    points = torch.cat([x.real, x.imag], 2) if x.is_complex() else x
    points = points / safe.rms(points, (1, 2))
    moments = points @ points.mT
    colouring = factor.cholesky(moments, 1e-4 * factor.diagonal(moments).mean(1, keepdim=True))
    points = torch.linalg.solve_triangular(colouring, points, upper=False)
    energies = points.square().sum(1)
    weights = lengths = energies.sqrt()
    if x.is_complex():
        # One source alone gives parallel real and imaginary parts, and so a purity of 1.
        (real, imaginary), (first, second) = points.chunk(2, 2), energies.chunk(2, 1)
        total = (first + second).clamp(min=torch.finfo(first.dtype).tiny)
        purity = ((first - second) / total).square() + (2 * (real * imaginary).sum(1) / total) ** 2
        weights = weights * (purity.square().square().square() + 1e-6).repeat(1, 2)
    running = weights.cumsum(1)
    marks = (torch.arange(_POINTS, device=x.device) + 0.5) / _POINTS * running[:, -1:]
    chosen = torch.searchsorted(running, marks).clamp(max=running.shape[1] - 1)
    directions = points.take_along_dim(chosen[:, None], 2)
    directions = safe.divide(directions, lengths.gather(1, chosen)[:, None])
    # With the points last in memory, products run along them.
    return _Points(directions.mT, colouring)


class _LineClustering(Solver[_Points, _Lines]):
    def __init__(self, count: int) -> None:
        super().__init__(max_iter=1000, tol=None)
        self.count = count

    @torch.no_grad()
    def solve(self, x: TensorLike) -> Solution:
        batch = read_batch(x=(x, "channels", "samples"))
        check_orientation(x := batch.data["x"])
        if x.shape[1] < 2:
            raise ValueError("x has one channel, in which all sources have the same direction")
        if ((x != 0).any(1).sum(1) < self.count).any():
            raise ValueError(f"x has fewer non-zero samples than n_sources={self.count}")
        return self._solve_batch(batch, _sample, Solution)

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {"settling": Preset(float(index < _SETTLING_STEPS))}

    def _start(self, problem: _Points) -> _Lines:
        """Choose lines among sampled points greedily, then swap each for a better one."""
        points = problem.points[:, :: _POINTS // _SEEDING_POINTS]
        candidates = problem.points[:, 1 :: _POINTS // _CANDIDATES]
        costs = (candidates @ points.mT).square_().neg_().add_(1 + _FIRST_WIDTH).log_()
        held, lines = torch.ones_like(costs[:, : self.count]), [points[:, :1]] * self.count
        lowest = torch.empty_like(costs)
        for slot in [*range(self.count)] * _SWAP_ROUNDS:
            held[:, slot] = 1
            torch.minimum(costs, held.amin(1, keepdim=True), out=lowest)
            best = lowest.sum(2, keepdim=True).argmin(1, keepdim=True)
            held[:, slot] = costs.take_along_dim(best, 1)[:, 0]
            lines[slot] = candidates.take_along_dim(best, 1)
        widths = torch.full_like(costs[:, : self.count, :1], _FIRST_WIDTH)
        return _Lines(torch.cat(lines, 1), widths, widths)

    def _step(self, problem: _Points, state: _Lines, layer: Layer) -> _Lines:
        cosines = state.lines @ problem.points.mT
        sines = (1 - cosines.square()).clamp(min=0)
        members = (sines == sines.amin(1, keepdim=True)).to(sines.dtype)
        weights = members * state.widths / (state.widths + sines)
        lines = unit_rows(state.lines + (weights * cosines) @ problem.points)
        counts = members.sum(2, keepdim=True)
        inside = (weights.sum(2, keepdim=True) + 1) / (counts + 1)
        widths = state.widths * (_INSIDE / inside) ** layer["settling"]
        return _Lines(lines, widths.clamp(_LEAST_WIDTH, 1), counts)

    def _status(self, problem: _Points, previous: _Lines, state: _Lines) -> Tensor:
        turned = (state.lines - previous.lines).abs().amax((1, 2))
        return self._verdict(turned, 1e-5, 1e-5, floor=epsilon(turned))

    def _finish(self, problem: _Points, state: _Lines) -> tuple[Tensor, ...]:
        order = state.counts.argsort(dim=1, descending=True, stable=True)
        columns = unit_rows(state.lines.take_along_dim(order, 1) @ problem.colouring.mT).mT
        return (columns * canonical_signs(columns),)

    def _item_bytes(self, problem: _Points) -> int:
        return 3 * _CANDIDATES * _SEEDING_POINTS * problem.points.element_size()
