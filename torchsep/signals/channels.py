"""Which channels of a sample `(channels, time)` carry a signal of their own?"""

import torch
from torch import Tensor

from torchsep.blind.rooms.background import is_steady
from torchsep.core import safe
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor

_COMPARED_SAMPLES, _COMPARED_FRAMES = 2**12, 96
# What a copy may differ by, as a share of its power: in any way, and by noise such as dither.
_EXACT, _NEAR = 1e-12, 1e-5
# What may remain of a channel that was mixed down from the others, as a share of its power.
_MIXED_DOWN = 1e-6
# Channels that hear one scene exceed one of these: in correlation, in the mean coherence of their
# bins beyond chance, or in the correlation of their magnitudes.
_CORRELATED, _COHERENT, _IN_STEP = 0.15, 0.03, 0.15
_FLAT = 2.5


def frame_powers(x: Tensor, frame: int) -> Tensor:
    """The variance in each frame, `(channels, frames)`."""
    frames = x.unfold(1, frame, frame)
    return safe.energy(frames - frames.mean(2, keepdim=True))[..., 0] / frame


def is_flat(power: Tensor) -> Tensor:
    """Whether the frames' powers are as even as those of noise; a crowd is merely steady."""
    sounding = power.masked_fill(power == 0, torch.nan)
    low, high = (sounding.nanquantile(share, dim=-1) for share in (0.1, 0.9))
    return is_steady(power) & ~(high > _FLAT * low)


def standardised(x: Tensor) -> Tensor:
    """A few thousand of the samples, with a mean of 0 and a length of 1 in each channel."""
    some = x[:, :: (x.shape[1] // _COMPARED_SAMPLES) | 1]
    some = some - some.mean(1, keepdim=True)
    return some / (safe.rms(some) * some.shape[1] ** 0.5)


def copies(x: Tensor, correlation: Tensor, frame: int | None) -> dict[int, tuple[int, float]]:
    """Each channel that repeats an earlier one, with that one and the gain.

    With a `frame`, the copy of a sound may also have a trace of noise of its own.
    """
    found: dict[int, tuple[int, float]] = {}
    for first, second in (correlation.square().triu(1) > 1 - 10 * _NEAR).nonzero().tolist():
        if first in found or second in found:
            continue
        pair = x[[first, second]]
        centred = pair - pair.mean(1, keepdim=True)
        scales = safe.rms(centred)
        (original, rest), gain = centred / scales, 0.0
        for _ in range(2):  # the second round takes out the rounding of the first
            share = (original * rest).mean()
            rest, gain = rest - share * original, gain + float(share * scales[1] / scales[0])
        rounding = (2 * epsilon(x) * safe.rms(pair) / scales).square().sum()
        dithered = frame is not None and rest.square().mean() < _NEAR
        if frame is not None and dithered:
            steady = is_steady(frame_powers(torch.stack([original, rest]), frame))
            dithered = bool(steady[1] & ~steady[0])
        if dithered or rest.square().mean() <= _EXACT + rounding:
            found[second] = (first, gain)
    return found


def mixed_down(x: Tensor) -> list[int]:
    """The channels that are sums of earlier ones."""
    rest, found = standardised(x), []
    for index in range(len(x)):
        row = rest[index]
        if (power := row.square().sum()) < _MIXED_DOWN:
            found.append(index)
        else:
            rest = rest - (rest @ row / power)[:, None] * row
    return found


def strangers(x: Tensor, correlation: Tensor, frame: int) -> list[int]:
    """The channels that share nothing with any other, even at a delay."""
    others = 1 - factor.identity(correlation)
    apart = ((correlation.abs() * others).amax(1) < _CORRELATED).nonzero()[:, 0]
    if not len(apart):
        return []
    frames = x.unfold(1, frame, frame)
    frames = frames[:, :: -(-frames.shape[1] // _COMPARED_FRAMES)]
    frames = frames - frames.mean(2, keepdim=True)
    window = torch.hann_window(frame, dtype=x.dtype, device=x.device)
    spectra = torch.fft.rfft(frames / safe.rms(frames, (1, 2)) * window)[..., 2 : frame // 4]
    power = safe.squared(spectra)
    usual = power.mean(1, keepdim=True)
    # Loud points count alike, so that no single one passes for a relation.
    shrunk = safe.divide(1.0, (power + 0.1 * usual).sqrt())
    phases, sizes = (spectra * shrunk).permute(2, 0, 1), (power * shrunk**2).permute(2, 0, 1)
    chance = sizes[:, apart] @ sizes.mT
    shared = (safe.squared(phases[:, apart] @ phases.mH) - chance).sum(0)
    totals = sizes.sum(2, keepdim=True)
    coherence = safe.divide(shared, (totals[:, apart] * totals.mT).sum(0))

    # Two pauses at once are no relation either, so each frame's level is taken out.
    swings = sizes - sizes.mean(0)
    swings = (swings - swings.mean(2, keepdim=True)).transpose(0, 1).flatten(1)
    swings = swings / safe.rms(swings)
    in_step = swings[apart] @ swings.T / swings.shape[1]
    related = ((coherence > _COHERENT) | (in_step > _IN_STEP)) & (others[apart] > 0)
    return apart[~related.any(1)].tolist()
