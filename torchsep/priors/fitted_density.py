"""A density that is fitted to each source, and looked up in a table."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import checks, safe
from torchsep.core.batch import tree_map
from torchsep.linalg.averages import spread_sample
from torchsep.priors import score_matching
from torchsep.priors.densities import Density, Fit, Move, Scores, Sources

_CELLS = 256
# The mode is sought among so many samples, in windows that hold an eighth of them.
_PROBES = 512
# A new fit must add this share to the information of the last. It grows, so that fitting ends.
_FIRST_HURDLE, _HURDLE_GROWTH = 0.02, 1.5
# A source with this much information has sharp peaks or edges; a Gaussian has 1.
_SHARP = 100.0


class _Grid(NamedTuple):
    """Cells that widen in proportion to `core + |u|`, so that they resolve a peak and its tails."""

    core: Tensor  # (batch, k, 1), as the next
    rate: Tensor  # cells for each factor of e

    @staticmethod
    def around(u: Tensor, core: Tensor) -> "_Grid":
        span = torch.maximum(u.amax(2, keepdim=True), -u.amin(2, keepdim=True)).maximum(core)
        # Powers of the root of 2, which a small change of the data leaves as they are.
        core, span = ((2 * size.log2()).ceil().div(2).exp2() for size in (core, span))
        return _Grid(core, (_CELLS / 2 - 3) / (span / core).log1p())

    def place(self, u: Tensor) -> Tensor:
        """In cells, from the first edge. Single precision is enough to tell which."""
        u, core, rate = (part.detach().float() for part in (u, *self))
        steps = (u / core).abs_().log1p_().mul_(rate).copysign_(u)
        return steps.add_(_CELLS / 2)

    def edges(self) -> Tensor:
        steps = torch.arange(_CELLS + 1, device=self.core.device) - _CELLS // 2
        return self.core * steps.sign() * (steps.abs() / self.rate).expm1()


class _Table(NamedTuple):
    """In each cell of the grid, `h(u) = level + slope * u + curvature * u^2 / 2`."""

    grid: _Grid
    level: Tensor  # (batch, k, cells), as the next three
    slope: Tensor
    curvature: Tensor
    safe_curvature: Tensor  # for Newton's direction
    information: Tensor  # `mean h''` when it was fitted; (batch, k, 1), as the next
    hurdle: Tensor


class FittedDensity(nn.Module, Density):
    """Each source's own density, which the solver fits by score matching as it runs.

    It has no value by itself; a solution's `densities` are the fitted ones.

    Args:
        smoothing: Peaks are resolved until the sources' relative error is below this.
    """

    needs_shift = refits = True

    def __init__(self, smoothing: float = 1e-4) -> None:
        super().__init__()
        self.smoothing = checks.number("smoothing", smoothing, above=0)

    def scores(self, u: Tensor, form: _Table) -> Scores:
        cell = form.grid.place(u).long().clamp_(0, _CELLS - 1)
        slope = form.slope.gather(2, cell)
        score = slope.addcmul(form.curvature.gather(2, cell), u)
        cost = form.level.gather(2, cell).addcmul(slope + score.detach(), u.detach(), value=0.5)
        return Scores(cost, score, form.safe_curvature.gather(2, cell))

    def least_curvature(self, form: _Table) -> Tensor:
        return (0.8 * form.information).clamp(max=2 * _SHARP)

    def blank(self, zeros: Tensor) -> _Table:
        grid, table = _Grid(zeros + 1, zeros + 1), zeros.expand(-1, -1, _CELLS)
        return _Table(grid, table, table, table, table, zeros, zeros + _FIRST_HURDLE)

    @torch.no_grad()
    def fit(self, sources: Sources, form: _Table) -> Fit:
        # A source that has strayed far from its peak starts again.
        lost = (sources.reach.square() * form.information > 4) & (form.hurdle < 1)
        count, known = sources.u.shape[1], form.information * ~lost
        # The sources' squared error is about `count / (samples * information)`, and more before
        # the first fit. Finer detail than that belongs to the error, and is blurred away.
        error = torch.where(known > 0, count / known.clamp(min=2), count / 2 + 12) / sources.samples
        blur = (0.7 * error.sqrt()).clamp(min=self.smoothing / 2)
        u = sources.u.detach().float().addcmul(blur.float(), _dither(sources.u))
        mode, core = (part.to(blur) for part in _peak(u, self.smoothing / 2))
        grid = _Grid.around(u.sub_(mode.float()), core)
        edges, (shares, counted) = grid.edges(), _histogram(u, grid)

        score, chance = score_matching.fit(edges, shares, counted * sources.samples)
        before = self.scores(edges + mode, form).slope
        new, old = (score_matching.information(each, edges, shares) for each in (score, before))
        old = old.maximum(known * (known > 10 * _SHARP))  # the new cells may miss a narrow peak
        better = (new - chance - old > form.hurdle * (new - 1).abs()) | (known == 0)
        table = _tabulated(grid, score, new.clamp(min=1), _HURDLE_GROWTH * form.hurdle)
        form = tree_map(lambda fitted, last: torch.where(better, fitted, last), table, form)
        # At an exact peak, the error that is left comes from the score's `draw`.
        precise = count / sources.samples**2 < new * (self.smoothing / 150) ** 2
        return Fit(form, shift=-mode * better, settled=precise | ~better, similar=new < 1.5 * old)

    def follow(self, form: _Table, move: Move) -> tuple[_Table, Tensor]:
        """A move that is long beside a peak leaves the cost as good as new."""
        return form, move.reach.square() * form.information < 0.1


def _dither(u: Tensor) -> Tensor:
    """Noise of unit variance that is the same at every call, and has a triangular density."""
    times = torch.arange(u.shape[-1], device=u.device)
    first, second = ((times * step % 65521).float() for step in (49461, 37337))
    return (first - second) * (6**0.5 / 65521)


def _peak(u: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """The middle and the width of the region where each source's samples lie densest."""
    ordered = spread_sample(u, _PROBES).sort().values
    window = max(ordered.shape[-1] // 8, 1)
    low, high = ordered[..., :-window], ordered[..., window:]
    middles, widths = (low + high) / 2, high - low + least
    weights = (-6 * widths.log()).softmax(2)
    mode = safe.inner(weights, middles)
    return mode, safe.inner(weights, 4 * widths.square() + (middles - mode).square()).sqrt()


def _histogram(u: Tensor, grid: _Grid) -> tuple[Tensor, Tensor]:
    """Each cell's share of the samples, and the share of the samples that count.

    A sample counts less where all other sources rest, since it then says nothing of the mixture.
    """
    squares = u * u
    weights = squares.sub_(squares.sum(1, keepdim=True)).mul_(-4 / u.shape[1]).clamp_(1e-6, 1)
    places = grid.place(u).sub_(0.5)
    cell, empty = places.long().clamp_(0, _CELLS - 1), u.new_zeros(*u.shape[:2], _CELLS)
    # A sample is split between the two nearest cells, so the shares change smoothly.
    above = empty.scatter_add(2, cell, places.frac_().mul_(weights)).to(grid.core)
    counts = empty.scatter_add(2, cell, weights).to(grid.core)
    total = counts.sum(2, keepdim=True)
    shares = (counts - above + above.roll(1, 2)).clamp(min=0) / total
    shares = (shares.roll(-1, 2) + 2 * shares + shares.roll(1, 2)) / 4  # no peak fits in one cell
    return shares, total.square() / (u.shape[2] * weights.square_().sum(2, keepdim=True))


def _tabulated(grid: _Grid, score: Tensor, information: Tensor, hurdle: Tensor) -> _Table:
    """The table of the `h` that is zero at zero, given `h'` at the edges."""
    edges = grid.edges()
    left, widths, mean = edges[..., :-1], edges.diff(), (score[..., 1:] + score[..., :-1]) / 2
    curvature = score.diff() / widths
    slope = score[..., :-1] - curvature * left
    heights = (widths * mean).cumsum(2) - widths * mean
    level = heights - heights[..., _CELLS // 2, None] - left * (slope + score[..., :-1]) / 2
    # On a sharp peak's flanks, `h'(u) / u` keeps a step from overshooting.
    middle = left + widths / 2
    secant = mean * middle / (middle.square() + 1 / information) / (1 + _SHARP / information)
    safer = curvature.maximum(secant).clamp(min=0)
    return _Table(grid, level, slope, curvature, safer, information, hurdle)
