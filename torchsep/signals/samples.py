"""Finding a few missing, wild or clipped samples, and filling them in from their neighbours."""

import numpy as np
import torch
from scipy.linalg import solve_toeplitz, solveh_banded
from torch import Tensor
from torch.nn import functional

from torchsep.signals.wording import named

_BLOCK = 32
# A channel's level is what one in a hundred of so many samples exceed.
_LEVEL_SAMPLES = 2**12
# A wild sample jumps by more than this many levels, and this many times as far as the eighth
# largest jump among the blocks around it.
_LARGE_JUMP, _ISOLATED, _RANK, _BLOCKS_AROUND = 1.5, 5.0, 8, 32
# In levels: where wild samples crowd, the jumps around them are no measure.
_LARGEST_USUAL = 3.0
# In levels: a burst of several samples is wild only beyond this.
_BEYOND_ANY_SOURCE = 8.0
# Wild samples that hold less of a channel's energy than this do no harm.
_LEAST_WILD_SHARE = 1e-3
# In a block of noise or speech, the largest jump is about this many times the mean one.
_USUAL_CREST = 3.0
# So many spikes from one direction are a source.
_RECURRING = 16
_LEAST_CLIPPED, _MOST_CLIPPED_SHARE = 4, 0.1
_LONGEST_GAP, _MOST_GAP_SHARE = 2**12, 0.02
# Of the linear prediction that fills samples in.
_ORDER = 32


class Mender:
    """Mends any stretch `(channels, time)` of one recording, and remembers what it has found.

    Args:
        sound: Whether it is known to be sound. Other data may have sources that are mere spikes.
    """

    def __init__(self, sound: bool = False) -> None:
        self._sound = sound
        self._found: dict[str, set[int]] = {}
        self._level: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        if not x.detach().sum().isfinite():
            x = self._filled("missing samples (NaN or Inf)", x, ~x.isfinite())
        if self._level is None:
            # The first stretch stands for the whole, so that a tick in a pause is not wild.
            self._level = _level(x.detach())
        if (wild := _wild(x.detach(), self._level, self._sound)) is not None:
            x = self._filled("wild samples", x, wild)
        if (clipped := _clipped(x.detach())) is not None:
            filled = self._filled("clipped samples", x, clipped)
            x = torch.where((filled - x) * (x - x.mean(1, keepdim=True)) > 0, filled, x)
        if (gaps := _gaps(x.detach(), self._level)) is not None:
            x = self._filled("missing samples (dropouts to zero)", x, gaps)
        return x

    def notes(self) -> list[str]:
        return [
            f"{fault} in {named(sorted(channels))} were filled in from their neighbours"
            for fault, channels in self._found.items()
        ]

    def _filled(self, fault: str, x: Tensor, unknown: Tensor) -> Tensor:
        values, places = x.detach().cpu().numpy().copy(), unknown.cpu().numpy()
        for channel in np.flatnonzero(places.any(1)):
            self._found.setdefault(fault, set()).add(int(channel))
            values[channel, places[channel]] = _interpolated(values[channel], places[channel])
        return torch.where(unknown, torch.from_numpy(values).to(x.device), x)


def _interpolated(x: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """The values that make the error of a linear prediction least (Janssen and others, 1986)."""
    gaps, known = np.flatnonzero(unknown), np.flatnonzero(~unknown)
    if len(known) <= _ORDER or not np.ptp(x[known]):
        return np.full(len(gaps), x[known[0]] if len(known) else 0)
    mean = x[known].mean(dtype=float)
    y = x - mean
    y[gaps] = np.interp(gaps, known, y[known])
    moments = np.array([y[lag:] @ y[: len(y) - lag] for lag in range(_ORDER + 1)]) / (y @ y)
    moments[0] += 1e-6
    predictor = np.r_[1, -solve_toeplitz(moments[:-1], moments[1:])]
    kernel = np.correlate(predictor, predictor, "full")
    y[gaps] = 0
    by_lag = np.r_[kernel[_ORDER:], 0]
    distances = (np.roll(gaps, -k) - gaps for k in range(min(_ORDER + 1, len(gaps))))
    bands = [by_lag[np.minimum(abs(distance), _ORDER + 1)] for distance in distances]
    pull = np.convolve(y, kernel)[gaps + _ORDER]
    return mean - solveh_banded(np.array(bands), pull, lower=True)


def _level(x: Tensor) -> Tensor:
    some = x[:, :: (x.shape[1] // _LEVEL_SAMPLES) | 1]
    sizes = (some - some[:, ::7].median(1, keepdim=True).values).abs()
    return sizes.topk(some.shape[1] // 100 + 1).values[:, -1:]


def _blocks(x: Tensor) -> Tensor:
    rest = -x.shape[1] % _BLOCK
    return (functional.pad(x, (0, rest), "replicate") if rest else x).unflatten(1, (-1, _BLOCK))


def _around(x: Tensor, channels: Tensor, places: Tensor, reach: int) -> tuple[Tensor, Tensor]:
    """The values of `x` within reach of each place, and their indices; shifted at the ends."""
    width = min(2 * reach + 1, x.shape[1])
    first = (places - reach).clamp(0, x.shape[1] - width)
    indices = first[:, None] + torch.arange(width, device=x.device)
    return x[channels[:, None], indices], indices


def _wild(x: Tensor, level: Tensor, sound: bool) -> Tensor | None:
    if x.shape[1] < 2 * _RANK * _BLOCK:
        return None
    steps = _blocks(x).diff(dim=2).abs_()
    jumps = steps.amax(2)
    channels, blocks = ((jumps > _LARGE_JUMP * level) & (level > 0)).nonzero().T
    if not len(channels):
        return None
    usual = _around(jumps, channels, blocks, _BLOCKS_AROUND)[0].topk(_RANK).values[:, -1]
    standing_out = jumps[channels, blocks] / usual.minimum(_LARGEST_USUAL * level[channels, 0])
    if not (standing_out > _ISOLATED).any():
        return None
    # Sources with heavy tails have large samples of their own.
    crest = (jumps / steps.mean(2)).nanmedian(1).values
    isolated = standing_out > _ISOLATED * (crest[channels] / _USUAL_CREST).clamp(min=1) ** 5
    if isolated.sum() > 2:
        # Then others of their size are wild too, though loud sound surrounds them.
        relative = jumps[channels, blocks] / level[channels, 0]
        isolated |= relative > (0.7 * relative[isolated].median()).clamp(min=_LARGEST_USUAL)
    channels, blocks = channels[isolated], blocks[isolated]

    values, indices = _around(x, channels, blocks * _BLOCK + _BLOCK // 2, _RANK * _BLOCK)
    sizes = (values - values.median(1, keepdim=True).values).abs()
    limit = torch.maximum(level[channels], 6 * sizes.median(1, keepdim=True).values)
    far = sizes > torch.maximum(limit, jumps[channels, blocks, None] / 10)
    far &= far.sum(1, keepdim=True) <= far.shape[1] // 8  # more are a step, or a sound
    # A plosive, or a blink in an EEG, may rise as suddenly, but it lasts.
    peak = sizes.amax(1, keepdim=True)
    lasts = (sizes > peak / 3).unfold(1, _RANK, 1).sum(2).amax(1, keepdim=True) > 2
    far &= ~lasts | (peak > _BEYOND_ANY_SOURCE * level[channels])
    wild = torch.zeros_like(x, dtype=torch.bool)
    wild[channels[:, None].expand_as(far)[far], indices[far]] = True
    centred = x - x.median(1, keepdim=True).values
    wild[:, _spikes_of_sources(centred, level, wild.any(0), sound)] = False
    energy = (centred / level).square()
    wild &= (energy * wild).sum(1, keepdim=True) > _LEAST_WILD_SHARE * energy.sum(1, keepdim=True)
    return wild if wild.any() else None


def _spikes_of_sources(centred: Tensor, level: Tensor, spiking: Tensor, sound: bool) -> Tensor:
    """The times of the spikes that were mixed: they reach several channels, and not all alike."""
    times = spiking.nonzero()[:, 0]
    spikes = centred[:, times]
    unequal = spikes.amax(0) - spikes.amin(0) > 0.2 * spikes.abs().amax(0)
    times = times[unequal & ((spikes.abs() > level).sum(0) > 1)]
    if not (sound or _is_smooth(centred).all()):
        return times
    if len(times) < _RECURRING:
        return times[:0]
    directions = functional.normalize(centred[:, times] / level.max(), dim=0)
    return times if torch.linalg.svdvals(directions)[0] ** 2 > 0.9 * len(times) else times[:0]


def _is_smooth(centred: Tensor) -> Tensor:
    return centred.diff().abs().mean(-1) <= 0.9 * centred.abs().mean(-1)


def _clipped(x: Tensor) -> Tensor | None:
    """Samples at an extreme that many more share than share any value near it."""
    clipped, blocks = None, _blocks(x)
    for sign, peaks in ((1, blocks.amax(2)), (-1, -blocks.amin(2))):
        for channel in ((peaks == peaks.amax(1, keepdim=True)).sum(1) > 1).nonzero()[:, 0]:
            row = sign * x[channel]
            count = int((at_limit := row == row.max()).sum())
            if not _LEAST_CLIPPED <= count <= _MOST_CLIPPED_SHARE * len(row):
                continue
            if count >= 3 * row.topk(2 * count).values[count:].unique(return_counts=True)[1].max():
                clipped = torch.zeros_like(x, dtype=torch.bool) if clipped is None else clipped
                clipped[channel] |= at_limit
    return clipped


def _gaps(x: Tensor, level: Tensor) -> Tensor | None:
    """The short runs of exact zeros in each smooth channel that has an abrupt one."""
    if x.shape[1] < 2 * _RANK * _BLOCK or not (zero := x == 0).any():
        return None
    channels, times = zero.nonzero().T
    breaks = functional.pad(times + channels * (x.shape[1] + 1), (1, 1), value=-2).diff() != 1
    channels, starts, stops = channels[breaks[:-1]], times[breaks[:-1]], times[breaks[1:]] + 1
    short = (stops - starts <= _LONGEST_GAP) & (starts > 8) & (stops < x.shape[1] - 8)
    channels, starts, stops = channels[short], starts[short], stops[short]
    before, after = (_around(x, channels, middle, 3)[0] for middle in (starts - 4, stops + 3))
    sides = torch.stack([before.flip(1), after])
    size = sides.abs().amax(2).amin(0)
    notch = sides[..., 0].abs().amin(0) > 3 * sides.diff(dim=2).abs().amax((0, 2))
    abrupt = (notch | (stops - starts > 3)) & (size > level[channels, 0] / 20)

    gaps = torch.zeros_like(zero) if abrupt.any() else None
    for channel in channels[abrupt].unique():
        row, own = x[channel], channels == channel
        smooth = _is_smooth(row - row.median())
        few = (stops - starts)[own].sum() <= _MOST_GAP_SHARE * len(row)
        # A quiet sound of few bits is zero for a while by chance.
        finely_stepped = size[own & abrupt].max() > 48 * row[~zero[channel]].abs().min()
        if gaps is not None and smooth and few and finely_stepped:
            changes = torch.zeros_like(row)
            changes[starts[own]], changes[stops[own]] = 1, -1
            gaps[channel] = changes.cumsum(0) > 0
    return gaps if gaps is not None and gaps.any() else None
