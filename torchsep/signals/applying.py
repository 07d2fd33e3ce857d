"""Applying a separation in blocks, so that a recording of any length fits in memory."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchsep.blind.factors.archetypes import ArchetypalAnalysis
from torchsep.blind.rooms.fca import FCASolution
from torchsep.blind.rooms.iva import apply_filters
from torchsep.linalg.dense import times
from torchsep.linalg.pseudo_inverse import pseudo_inverse
from torchsep.operators.base import Operator
from torchsep.operators.matrix import as_operator
from torchsep.operators.mixing import Mixing
from torchsep.signals import spectra
from torchsep.signals.choosing import SPECTRAL, Plan, sees_neighbours
from torchsep.signals.estimating import Mixture
from torchsep.signals.recording import Recording, Tally
from torchsep.signals.transforms import Gradient
from torchsep.sparse.nnls import NNLS

# Counted over all channels.
_BLOCK_VALUES = 2**20
# What a prior is shown on each side of a block, in the transform's margins, or else in samples.
_CONTEXT_MARGINS, _CONTEXT_SAMPLES = 24, 256
# The same for FCA, whose variances depend on about a second around them.
_CROWD_MARGINS = 8


def apply(x: Recording, plan: Plan, mixture: Mixture, tally: Tally) -> Iterator[Tensor]:
    """The sources, in consecutive stretches of time; images come whole."""
    if mixture.separated is not None:
        return iter([mixture.separated])
    margin = fade = 0
    if mixture.unmixing is not None:
        separate = partial(_unmix, mixture)
    elif mixture.filters is not None:
        separate, margin = partial(_filter, plan, mixture.filters), plan.transform.margin
    elif mixture.fitted is not None:
        separate = partial(_divide, plan, mixture.fitted, tally)
        margin = _CROWD_MARGINS * plan.transform.margin
        fade = margin // 4
    else:
        assert mixture.mixing is not None
        if isinstance(plan.solver, ArchetypalAnalysis):
            # The tally stays that of the archetypes, whose advice it is read with.
            plan, tally = plan._replace(solver=NNLS()), Tally(tally.cautions)
        separate = partial(_recover, plan, as_operator(mixture.mixing), mixture.mixing, tally)
        margin = plan.transform.margin
        if sees_neighbours(plan.solver):
            # A prior may reach any distance, so blocks can differ where they meet.
            margin = _CONTEXT_MARGINS * margin or _CONTEXT_SAMPLES
            fade = margin // 4
    width = max(_BLOCK_VALUES // max(x.shape[0], mixture.sources), 8 * margin, 1)
    # With margins on the frames' grid, the kept part sees the frames of the whole signal.
    width -= width % margin if margin else 0
    if len(x.shape) > 2 or (mixture.unmixing is None and isinstance(plan.transform, Gradient)):
        width = x.shape[1]
    return in_blocks(x, separate, width, margin, fade)


def in_blocks(
    x: Recording, separate: Callable[[Tensor], Tensor], width: int, margin: int, fade: int
) -> Iterator[Tensor]:
    """Each block is separated with `margin` on both sides, and fades in over `fade` samples."""
    length = x.shape[1]
    held, held_from, tail = x.read(0, min(width + margin, length)), 0, None
    for start in range(0, length, width):
        first, last = max(start - margin, 0), min(start + width + margin, length)
        held_to = held_from + held.shape[1]
        held, held_from = held[:, first - held_from :], first
        if last > held_to:
            held = torch.cat([held, x.read(held_to, last)], 1)
        sources = separate(held)[:, start - first :]
        if tail is not None and (count := tail.shape[1]):
            ramp = torch.arange(count, dtype=tail.real.dtype, device=tail.device) / fade
            faded = tail + ramp * (sources[:, :count] - tail)
            sources = torch.cat([faded, sources[:, count:]], 1)
        tail = sources[:, width : width + fade]
        yield sources[:, :width]


def _unmix(mixture: Mixture, x: Tensor) -> Tensor:
    assert mixture.unmixing is not None
    flat = x.flatten(1) if mixture.mean is None else x.flatten(1) - mixture.mean[:, None]
    return times(flat.T, mixture.unmixing.T[None]).T.reshape(-1, *x.shape[1:])


def _filter(plan: Plan, filters: Tensor, x: Tensor) -> Tensor:
    return plan.transform.synthesise(apply_filters(filters, plan.transform.analyse(x)), x.shape[1:])


def _divide(plan: Plan, fitted: FCASolution, tally: Tally, x: Tensor) -> Tensor:
    assert plan.solver is not None
    solution = plan.solver.solve(plan.transform.analyse(x), fitted)
    tally.add(solution)
    return plan.transform.synthesise(solution.value, x.shape[1:])


def _recover(plan: Plan, cached: Operator, mixing: Tensor, tally: Tally, x: Tensor) -> Tensor:
    assert plan.solver is not None
    coefficients = plan.transform.analyse(x)
    if sees_neighbours(plan.solver) and not mixing.is_complex():
        solution = plan.solver.solve(coefficients, Mixing(mixing, coefficients.ndim - 1))
        found = solution.value
    elif isinstance(plan.solver, SPECTRAL):
        solution = spectra.unmix(plan.solver, coefficients.flatten(1), mixing)
        found = solution.value.T.unflatten(1, coefficients.shape[1:])
    else:
        solution = plan.solver.solve(coefficients.flatten(1).T, cached)
        found = solution.value.T.unflatten(1, coefficients.shape[1:])
    tally.add(solution)
    sources = plan.transform.synthesise(found, x.shape[1:])
    if isinstance(plan.transform, Gradient):
        lost = x - torch.tensordot(mixing, sources, 1)
        means = lost.mean((-2, -1) if x.ndim > 2 else -1, keepdim=True)
        sources = sources + torch.tensordot(pseudo_inverse(mixing[None], "svd")[0], means, 1)
    return sources
