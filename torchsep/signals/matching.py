"""Checking the channels against a mixing matrix that the user has given."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.signals.looking import UNEVEN, Look, described
from torchsep.signals.wording import named

_COMPARED_SAMPLES = 2**12
# A channel is this many times quieter than any sources could make it.
_TOO_QUIET = 4.0
# As shares of the power: what a matrix of a few digits leaves unexplained, and what noise leaves
# beside a channel that does not fit.
_MISFIT, _BESIDE = 1e-3, 0.02


def with_even_rows(look: Look, mixing: Tensor) -> tuple[Look, Tensor]:
    """The same equations, without any gain so small that a solver would neglect its channel."""
    sizes = safe.rms(mixing.detach())
    if sizes.max() <= UNEVEN * sizes.min():
        return look, mixing
    gains = sizes.max() / sizes
    return replace(look, recording=look.recording._replace(gains=gains)), gains * mixing


@torch.no_grad()
def matched(look: Look, mixing: Tensor) -> Look:
    """Without the channels that the matrix can spare or that contradict it, or else with a word."""
    if not look.frame:
        return look
    x = look.sample[:, :: (look.sample.shape[1] // _COMPARED_SAMPLES) | 1]
    if not (x := x - x.mean(1, keepdim=True)).any():
        return look
    # In units of each row, so that a gain which the matrix knows of changes nothing.
    sizes = safe.rms(mixing)
    rows, x = mixing / sizes, x / sizes
    x = x / safe.rms(x, (0, 1))
    quiet = _too_quiet(x, rows)

    faults = look.faults()
    for copy, (original, gain) in look.copies.items():
        agrees = (mixing[copy] - gain * mixing[original]).abs() < 0.05 * sizes[copy]
        if not agrees.all() or _rank(rows) == mixing.shape[1]:  # then a repeat does no harm
            fault = faults.pop(copy)
            if not agrees.any() and len(x) <= mixing.shape[1] + 1:
                look = look.saying(f"the matrix cannot explain {described({copy: fault})}")
    for channel, fault in faults.items():
        others = [c for c in look.kept if c != channel]
        if len(others) > 1 and (channel in quiet or _rank(rows[others]) == _rank(rows[look.kept])):
            look = look.without({channel: fault})

    if quiet := [channel for channel in quiet if channel in look.kept]:
        causes = {c: look.idle.get(c, "is far too quiet, as from a wrong gain") for c in quiet}
        spare = [channel for channel in look.kept if channel not in quiet]
        if len(spare) > 1 and _rank(rows[spare]) == _rank(rows):
            return look.without(causes)
        return look.saying(f"the sources are wrong: the matrix does not fit {described(causes)}")
    return _without_misfit(look, x, rows)


def _rank(rows: Tensor) -> int:
    return int(torch.linalg.matrix_rank(rows, rtol=1e-4))


def _too_quiet(x: Tensor, rows: Tensor) -> list[int]:
    """Uncorrelated sources keep the ratio of two levels between those of the rows' entries."""
    levels, sizes = x.square().mean(1).sqrt(), rows.abs()
    median = levels.argsort()[len(levels) // 2]
    least = (sizes / sizes[median]).nan_to_num(torch.inf, torch.inf).amin(1) * levels[median]
    return ((_TOO_QUIET * levels < least) & least.isfinite()).nonzero()[:, 0].tolist()


def _without_misfit(look: Look, x: Tensor, rows: Tensor) -> Look:
    """With more channels than sources, the data must lie among the matrix's columns."""
    kept, count = look.kept, rows.shape[1]
    if len(kept) <= count:
        return look
    x, basis = x[kept], torch.linalg.qr(rows[kept]).Q
    rest = x - basis @ (basis.T @ x)
    misfit = rest.square().sum()
    if misfit < _MISFIT * x.square().sum():
        return look
    # What the misfit would fall by without each channel.
    shares = safe.divide(rest.square().sum(1), 1 - basis.square().sum(1) + 1e-6)
    if len(kept) > count + 1 and (shares > (1 - _BESIDE) * misfit).sum() == 1:
        fault = "does not fit the matrix, as from a wrong gain or a repeated signal"
        return look.without({kept[int(shares.argmax())]: fault})
    if torch.linalg.svdvals(x)[count:].square().sum() < _BESIDE * misfit:
        return look.saying(
            f"the matrix does not fit {named(kept)}; check their order, and the gain of each"
        )
    return look
