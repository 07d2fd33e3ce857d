"""Estimating a mixture, on a sample of bounded size."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.base import ICASolver
from torchsep.blind.mixing import estimate_mixing
from torchsep.linalg.pseudo_inverse import pseudo_inverse
from torchsep.signals.choosing import Plan
from torchsep.signals.recording import Recording, Tally
from torchsep.signals.transforms import STFT, Identity, Transform

# Counted over all channels.
_SAMPLE_VALUES = 2**21
_LEAST_SAMPLE = 2**17
_EXCERPT = 2**12


class Mixture(NamedTuple):
    """The signals are about `mixing @ sources + mean`.

    Attributes:
        unmixing: Gives the sources directly; None where a sparse solver must find them.
    """

    mixing: Tensor
    unmixing: Tensor | None = None
    mean: Tensor | None = None


def estimate(x: Recording, plan: Plan, mixing: Tensor | None, tally: Tally) -> Mixture:
    """The mixture, with whatever the known `mixing` leaves open found from `x`."""
    if isinstance(plan.solver, ICASolver):
        return _by_ica(x, plan.transform, plan.solver, tally)
    if mixing is None:
        return Mixture(estimate_mixing(_coefficients(x, plan.transform), plan.sources))
    return Mixture(mixing, pseudo_inverse(mixing[None], "qr")[0] if plan.solver is None else None)


def _by_ica(x: Recording, transform: Transform, solver: ICASolver, tally: Tally) -> Mixture:
    coefficients = _coefficients(x, transform)
    if isinstance(transform, STFT):
        # Overlapping frames repeat each other, so the real parts hold all there is to learn.
        coefficients = coefficients.real
    solution = solver.solve(coefficients)
    tally.add(solution)
    if isinstance(transform, Identity):
        return Mixture(solution.mixing, solution.unmixing, solution.mean)
    # Each source gets the level that it has in the channel where it is strongest.
    levels = solution.mixing.abs().amax(0).clamp(min=torch.finfo(solution.mixing.dtype).tiny)
    return Mixture(solution.mixing / levels, solution.unmixing * levels[:, None])


def _coefficients(x: Recording, transform: Transform) -> Tensor:
    """`(channels, count)`, of all of `x` or of excerpts spread evenly over it."""
    channels, length = x.shape[:2]
    most = max(_SAMPLE_VALUES // channels, _LEAST_SAMPLE)
    if len(x.shape) > 2 or length <= most:
        sample = x.read(0, length)
    else:
        count = most // _EXCERPT
        starts = [(length - _EXCERPT) * index // (count - 1) for index in range(count)]
        sample = torch.cat([x.read(start, start + _EXCERPT) for start in starts], 1)
    if isinstance(transform, STFT):
        sample = sample - sample.mean(1, keepdim=True)  # an offset would count as a source
    coefficients = transform.analyse(sample).flatten(1)
    if len(x.shape) > 2:
        # An odd stride does not stay in the same columns of an image of even width.
        return coefficients[:, :: (coefficients.shape[1] // (2 * most)) | 1]
    return coefficients
