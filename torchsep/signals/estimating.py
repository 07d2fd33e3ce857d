"""Estimating a mixture, on a sample of bounded size."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.factors.archetypes import ArchetypalAnalysis
from torchsep.blind.ica.base import ICASolver
from torchsep.blind.mixing import estimate_mixing
from torchsep.blind.rooms.iva import IVA
from torchsep.linalg.pseudo_inverse import pseudo_inverse
from torchsep.signals import listening
from torchsep.signals.choosing import Plan, Request, usual_frame
from torchsep.signals.recording import Recording, Tally
from torchsep.signals.transforms import STFT, Identity, Transform

# Counted over all channels.
_SAMPLE_VALUES = 2**21
_LEAST_SAMPLE = 2**17
_EXCERPT = 2**12
# IVA holds the product of every pair of channels. This many values are 40 s of stereo at 48 kHz.
_ROOM_VALUES, _LEAST_ROOM_FRAMES = 2**25, 192
_JUDGED_FRAMES, _FRAMES_PER_EXCERPT = 480, 32


class Mixture(NamedTuple):
    """The signals are about `mixing @ sources + mean`. A room has `filters` instead.

    Attributes:
        unmixing: Gives the sources directly; None where a sparse solver must find them.
        filters: A matrix for every bin, `(bins, sources, channels)`.
        dependent: The sources of a sample of sound still look like mixtures.
    """

    mixing: Tensor | None
    unmixing: Tensor | None = None
    mean: Tensor | None = None
    filters: Tensor | None = None
    dependent: bool = False

    @property
    def sources(self) -> int:
        columns = self.filters if self.mixing is None else self.mixing
        assert columns is not None
        return columns.shape[1]


def estimate(x: Recording, plan: Plan, request: Request, tally: Tally) -> Mixture:
    """The mixture, with whatever the request leaves open found from `x`."""
    if isinstance(plan.solver, IVA):
        assert isinstance(plan.transform, STFT)
        return _of_room(x, plan.transform, plan.solver, request, tally)
    if isinstance(plan.solver, ArchetypalAnalysis):
        solution = plan.solver.solve(_coefficients(x, plan.transform))
        tally.add(solution)
        return Mixture(solution.mixing)
    if isinstance(plan.solver, ICASolver):
        mixture = _by_ica(x, plan.transform, plan.solver, tally)
        if request.rate is None or not isinstance(plan.transform, STFT):
            return mixture
        assert mixture.unmixing is not None
        frame = usual_frame(request.rate)
        heard = mixture.unmixing @ x.excerpts(_JUDGED_FRAMES * frame, _FRAMES_PER_EXCERPT * frame)
        return mixture._replace(dependent=listening.looks_unseparated(heard, request.rate, False))
    if (mixing := request.mixing) is None:
        return Mixture(estimate_mixing(_coefficients(x, plan.transform), plan.sources))
    return Mixture(mixing, pseudo_inverse(mixing[None], "qr")[0] if plan.solver is None else None)


def _of_room(x: Recording, transform: STFT, solver: IVA, request: Request, tally: Tally) -> Mixture:
    frames = max(_ROOM_VALUES // (x.shape[0] ** 2 * transform.frame), _LEAST_ROOM_FRAMES)
    sample = x.excerpts(frames * transform.hop, _FRAMES_PER_EXCERPT * transform.hop)
    solution = solver.solve(transform.analyse(sample))
    tally.add(solution)
    heard = transform.synthesise(solution.value.detach(), sample.shape[1:])
    dependent = listening.looks_unseparated(heard, request.rate, room=True)
    return Mixture(None, filters=solution.filters, dependent=dependent)


def _by_ica(x: Recording, transform: Transform, solver: ICASolver, tally: Tally) -> Mixture:
    coefficients = _coefficients(x, transform)
    if isinstance(transform, STFT):
        # Overlapping frames repeat each other, so the real parts hold all there is to learn.
        coefficients = coefficients.real
    if coefficients.shape[1] <= len(coefficients):
        return _of_few_samples(coefficients, solver, isinstance(transform, Identity), tally)
    solution = solver.solve(coefficients)
    tally.add(solution)
    if isinstance(transform, Identity):
        return Mixture(solution.mixing, solution.unmixing, solution.mean)
    # Each source gets the level that it has in the channel where it is strongest.
    levels = solution.mixing.abs().amax(0).clamp(min=torch.finfo(solution.mixing.dtype).tiny)
    return Mixture(solution.mixing / levels, solution.unmixing * levels[:, None])


def _of_few_samples(x: Tensor, solver: ICASolver, with_mean: bool, tally: Tally) -> Mixture:
    """With no more samples than channels, as in a small spectral image, ICA needs fewer of them."""
    (channels, samples), count = x.shape, solver.n_components
    if count is None or count >= samples - 1:
        raise ValueError(
            f"there are {channels} channels but only {samples} samples, too few to show the number "
            "of sources; give a small one with --sources, or other channels with --channel-axis"
        )
    basis = torch.linalg.svd(x, full_matrices=False).U[:, : count + 1]
    solution = solver.solve(basis.T @ x)
    tally.add(solution)
    mean = basis @ solution.mean if with_mean else None
    return Mixture(basis @ solution.mixing, solution.unmixing @ basis.T, mean)


def _coefficients(x: Recording, transform: Transform) -> Tensor:
    """`(channels, count)`, of all of `x` or of excerpts spread evenly over it."""
    most = max(_SAMPLE_VALUES // x.shape[0], _LEAST_SAMPLE)
    sample = x.read(0, x.shape[1]) if len(x.shape) > 2 else x.excerpts(most, _EXCERPT)
    if isinstance(transform, STFT):
        sample = sample - sample.mean(1, keepdim=True)  # an offset would count as a source
    coefficients = transform.analyse(sample).flatten(1)
    if len(x.shape) > 2:
        # An odd stride does not stay in the same columns of an image of even width.
        return coefficients[:, :: (coefficients.shape[1] // (2 * most)) | 1]
    return coefficients
