"""The directions of sparse sources, by clustering."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind import directions
from torchsep.blind.ica.base import check_orientation
from torchsep.core import checks
from torchsep.core.binding import read_batch
from torchsep.core.schedule import Knob, Layer, Preset
from torchsep.core.solution import Solution, count_statuses
from torchsep.core.solver import Solver, warn_unconverged
from torchsep.core.tensors import TensorLike, epsilon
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
# A line is on the flank of a denser one within this squared sine, unless the density between them
# falls to this share of its own.
_NEAR, _VALLEY = 0.022, 0.8
# The power of their loudness by which samples count in the search for a quiet source.
_FAINT_EXPONENT = 0.1
# A further peak is a source if it has this share of the prominence of the average line.
_FURTHER, _LEAST_PROMINENCE = 0.2, 0.02


def estimate_mixing(x: TensorLike, n_sources: int) -> Tensor:
    """Estimate the mixing matrix of sparse sources, which may outnumber the channels.

    A sample in which one source is active lies along that source's column. The columns are the
    lines that minimise `sum_t |x_t| log(width + min_k sin^2 angle(x_t, a_k))`, in which samples
    far from every line hardly count. Every source must be active alone now and then, so transform
    sound or images first, as `separate` does.

    A source may be far quieter than the others. The channels' gains and offsets do not matter, nor
    do a few wild samples; a dead or hissing channel gets a row of zeros. A warning tells if there
    seem to be more sources than `n_sources`.

    Args:
        x: Shape `(..., channels, samples)`. It may be complex; the matrix is real.
        n_sources: The number of columns.

    Returns:
        Unit columns `(..., channels, n_sources)`, without a gradient. The one with the most
        samples comes first, and the largest entry of each is positive.
    """
    solution = find_directions(x, checks.integer("n_sources", n_sources, least=1))
    for caution in solution.cautions:
        warnings.warn(caution, stacklevel=2)
    return solution.value


@dataclass(frozen=True, eq=False)
class DirectionsSolution(Solution):
    """`further` is the prominence of the best peak that was left out, over that of the lines."""

    further: Tensor

    @property
    def cautions(self) -> tuple[str, ...]:
        more = (
            "the samples gather along a further direction, so the separation probably failed; "
            "there seem to be more sources than n_sources"
        )
        return (more,) * bool((self.further > _FURTHER).any())


def find_directions(x: TensorLike, count: int) -> DirectionsSolution:
    """As `estimate_mixing`, with the cautions left to the caller."""
    clustering = _LineClustering(count)
    solution = clustering.solve(x)
    warn_unconverged(clustering, count_statuses(solution.status), stacklevel=3)
    return solution


class _Points(NamedTuple):
    points: Tensor  # unit vectors, drawn by loudness; (batch, points, channels)
    samples: directions.Directions


class _Lines(NamedTuple):
    lines: Tensor  # (batch, sources, channels)
    widths: Tensor  # (batch, sources, 1), as the next
    counts: Tensor


def _sample(x: Tensor) -> _Points:
    samples = directions.sphered(x)
    return _Points(samples.drawn(_POINTS), samples)


class _LineClustering(Solver[_Points, _Lines]):
    def __init__(self, count: int) -> None:
        super().__init__(max_iter=1000, tol=None)
        self.count = count

    @torch.no_grad()
    def solve(self, x: TensorLike) -> DirectionsSolution:
        batch = read_batch(x=(x, "channels", "samples"))
        check_orientation(x := batch.data["x"])
        if x.shape[1] < 2:
            raise ValueError("x has one channel, in which all sources have the same direction")
        if ((x != 0).any(1).sum(1) < self.count).any():
            raise ValueError(f"x has fewer non-zero samples than n_sources={self.count}")
        return self._solve_batch(batch, _sample, DirectionsSolution)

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
        spare = _on_a_slope(state, problem.points)
        order = state.counts.masked_fill(spare, 0).argsort(dim=1, descending=True, stable=True)
        lines, spare = (part.take_along_dim(order, 1) for part in (state.lines, spare))
        if spare.any():
            # Such a line would split a loud source. Its own may show among the faint samples.
            faint = problem.samples.drawn(_POINTS // 2, _FAINT_EXPONENT)
            for slot in range(self.count - int(spare.sum(1).max()), self.count):
                found = directions.sharpest_beside(lines[:, :slot], faint)[:, 0]
                lines[:, slot] = torch.where(spare[:, slot], found, lines[:, slot])
        points = problem.points[:, :: _POINTS // _SEEDING_POINTS]
        further = directions.prominence(directions.sharpest_beside(lines, points), points)[:, 0]
        usual = directions.prominence(lines, points).mean(1).clamp(min=_LEAST_PROMINENCE)
        columns = unit_rows(lines @ problem.samples.colouring.mT).mT
        return columns * canonical_signs(columns), further / usual

    def _item_bytes(self, problem: _Points) -> int:
        return 3 * _CANDIDATES * _SEEDING_POINTS * problem.points.element_size()


def _on_a_slope(state: _Lines, points: Tensor) -> Tensor:
    """Which lines share the peak of a denser one, `(batch, sources, 1)`."""
    lines, points = state.lines, points[:, ::4]
    width = state.widths.amin(1, keepdim=True).clamp(max=directions.PEAK_WIDTH)
    heights = directions.density(lines, points, width)
    cosines = lines @ lines.mT
    lower = heights[:, :, None] < heights[:, None]
    # Of two lines that coincide, the later gives way.
    lower |= (heights[:, :, None] == heights[:, None]) & torch.ones_like(lower).tril(-1)
    nearest = cosines.abs().masked_fill(~lower, -1).argmax(2, keepdim=True)
    beside = lines.take_along_dim(nearest, 1) * cosines.gather(2, nearest).sign()
    valleys = torch.stack(
        [directions.density(unit_rows(lines.lerp(beside, t)), points, width) for t in (0.25, 0.5)]
    ).amin(0)
    near = cosines.gather(2, nearest)[..., 0].square() > 1 - _NEAR
    return (lower.any(2) & near & (valleys > _VALLEY * heights))[..., None]
