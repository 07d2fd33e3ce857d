"""Estimating a mixture, on a sample of bounded size."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.factors.archetypes import ArchetypalAnalysis
from torchsep.blind.ica.base import ICASolver
from torchsep.blind.mixing import find_directions
from torchsep.blind.rooms.fca import FCA, FCASolution
from torchsep.blind.rooms.iva import IVA
from torchsep.core import safe
from torchsep.linalg import factor
from torchsep.linalg.pseudo_inverse import pseudo_inverse
from torchsep.signals import judging
from torchsep.signals.choosing import Plan, Request, is_sound, usual_frame
from torchsep.signals.recording import Recording, Tally
from torchsep.signals.transforms import STFT, Identity, Transform
from torchsep.signals.wording import named

# Counted over all channels.
_SAMPLE_VALUES = 2**21
_LEAST_SAMPLE = 2**17
_EXCERPT = 2**12
# IVA holds the product of every pair of channels. This many values are 40 s of stereo at 48 kHz.
_ROOM_VALUES, _LEAST_ROOM_FRAMES = 2**25, 192
# FCA holds some 50 values for each point of each source. This many are 32 s of three at 16 kHz.
_CROWD_POINTS, _LEAST_CROWD_FRAMES = 3 * 2**20, 256
_JUDGED_FRAMES, _FRAMES_PER_EXCERPT = 480, 32
# Against a channel's level. A smaller offset changes no filter.
_SLIGHT_OFFSET = 0.02
# What an output keeps when it gives its part of a split source back.
_KEPT_SHARE = 0.03

_DEPENDENT = (
    "the outputs are still strongly dependent, so the separation probably failed; there may be "
    "more sources than outputs, as in a song, or too much reverberation. Give their number as "
    "n_sources or --sources, even if it exceeds the channels; enhance removes reverberation"
)
_ALIKE = (
    "two outputs rise and fall together, so the separation probably failed; there may be fewer "
    "sources than outputs, two in one direction, or too much reverberation"
)


class Mixture(NamedTuple):
    """The signals are about `mixing @ sources + mean`. A room has `filters` or is `fitted`.

    Attributes:
        unmixing: Gives the sources directly; None where a sparse solver must find them.
        filters: A matrix for every bin, `(bins, sources, channels)`.
        fitted: The sources' places, as `FCA` found them in a sample.
        doubts: What the user should know about how well the sources of a sample came out.
        separated: The sources, if the sample was the whole recording and they are at hand.
    """

    mixing: Tensor | None
    unmixing: Tensor | None = None
    mean: Tensor | None = None
    filters: Tensor | None = None
    fitted: FCASolution | None = None
    doubts: tuple[str, ...] = ()
    separated: Tensor | None = None

    @property
    def sources(self) -> int:
        if self.fitted is not None:
            return len(self.fitted.value)
        columns = self.filters if self.mixing is None else self.mixing
        assert columns is not None
        return columns.shape[1]


def estimate(x: Recording, plan: Plan, request: Request, tally: Tally) -> Mixture:
    """The mixture, with whatever the request leaves open found from `x`."""
    if isinstance(plan.solver, IVA):
        assert isinstance(plan.transform, STFT)
        return _of_room(x, plan.transform, plan.solver, request, tally)
    if isinstance(plan.solver, FCA):
        assert isinstance(plan.transform, STFT)
        return _of_crowd(x, plan.transform, plan.solver, request, tally)
    if isinstance(plan.solver, ArchetypalAnalysis):
        solution = plan.solver.solve(_coefficients(x, plan.transform))
        tally.add(solution)
        return Mixture(solution.mixing)
    if isinstance(plan.solver, ICASolver):
        mixture = _by_ica(x, plan.transform, plan.solver, tally)
        if is_sound(request.rate) and isinstance(plan.transform, STFT):
            return mixture._replace(doubts=_doubts_of_ica(x, mixture, request.rate))
        return mixture
    if (mixing := request.mixing) is None:
        found = find_directions(_coefficients(x, plan.transform), plan.sources)
        return Mixture(found.value, doubts=found.cautions)
    return Mixture(mixing, pseudo_inverse(mixing[None], "qr")[0] if plan.solver is None else None)


def _of_room(x: Recording, transform: STFT, solver: IVA, request: Request, tally: Tally) -> Mixture:
    frames = max(_ROOM_VALUES // (x.shape[0] ** 2 * transform.frame), _LEAST_ROOM_FRAMES)
    sample, whole = _room_sample(x, transform, frames)
    solution = solver.solve(transform.analyse(sample))
    tally.add(solution)
    filters, spectra, doubts = solution.filters, solution.value, []
    if not judging.can_judge(sample.shape[1], request.rate):
        return Mixture(None, filters=filters)
    heard = transform.synthesise(spectra, sample.shape[1:])
    dependent = judging.looks_unseparated(heard, request.rate)
    joining, count = _joining(spectra.detach(), transform.frame, request.rate, dependent)
    if count < len(spectra):
        filters, heard = joining @ filters, joining.real @ heard
        dependent = judging.looks_unseparated(heard[:count], request.rate)
        doubts.append(
            f"found no separate source for {named(range(count, len(spectra)), 'output')}, so "
            "nearly all its sound was given back to a louder one: a source is far quieter than the "
            "others, there are fewer sources than outputs, or the separation probably failed"
        )
    doubts += [_DEPENDENT] * dependent
    if len(heard) < len(sample):
        doubts += _missed(sample[0], heard.sum(0), request.rate)
    return Mixture(None, filters=filters, doubts=tuple(doubts), separated=heard if whole else None)


def _of_crowd(
    x: Recording, transform: STFT, solver: FCA, request: Request, tally: Tally
) -> Mixture:
    planes = max(solver.n_components or x.shape[0], x.shape[0] ** 2 // 4)
    frames = max(2 * _CROWD_POINTS // (planes * transform.frame), _LEAST_CROWD_FRAMES)
    sample, whole = _room_sample(x, transform, frames)
    solution = solver.solve(transform.analyse(sample))
    tally.add(solution)
    heard = transform.synthesise(solution.value, sample.shape[1:])
    judged = judging.can_judge(sample.shape[1], request.rate)
    doubts = (_ALIKE,) * (
        judged and judging.rise_together(solution.value, transform.frame, request.rate)
    )
    return Mixture(None, fitted=solution, doubts=doubts, separated=heard if whole else None)


def _room_sample(x: Recording, transform: STFT, frames: int) -> tuple[Tensor, bool]:
    """At most so many frames of sound without an offset, and whether that is just `x`."""
    sample = x.excerpts(frames * transform.hop, _FRAMES_PER_EXCERPT * transform.hop)
    mean = sample.mean(1, keepdim=True)
    offset = mean.abs() > _SLIGHT_OFFSET * safe.rms(sample[:, ::7])
    whole = sample.shape[1] == x.shape[1] and not offset.any()
    return sample if whole else sample - offset * mean, whole


def _joining(
    spectra: Tensor, frame: int, rate: float | None, dependent: bool
) -> tuple[Tensor, int]:
    """A matrix that joins the parts of each split source, and how many sources that leaves.

    Those come first, by power. The outputs keep their sum, and the spare ones their sound.
    """
    count = len(spectra)
    joining = factor.identity(spectra.new_empty(count))
    while pair := judging.split_source(spectra[:count], frame, rate, dependent):
        (host, spare), shift = pair, factor.identity(joining)
        shift[host, spare], shift[spare, spare] = 1 - _KEPT_SHARE, _KEPT_SHARE
        powers = safe.rms(torch.tensordot(shift, spectra, 1), (1, 2)).flatten()
        powers[spare] = powers[count:] = 0
        shift, count = shift[powers.argsort(descending=True, stable=True)], count - 1
        joining, spectra = shift @ joining, torch.tensordot(shift, spectra, 1)
    return joining, count


@torch.no_grad()
def _doubts_of_ica(x: Recording, mixture: Mixture, rate: float | None) -> tuple[str, ...]:
    assert mixture.unmixing is not None
    assert mixture.mixing is not None
    frame = usual_frame(rate)
    sample = x.excerpts(_JUDGED_FRAMES * frame, _FRAMES_PER_EXCERPT * frame)
    if not judging.can_judge(sample.shape[1], rate):
        return ()
    heard = mixture.unmixing @ (sample := sample - sample.mean(1, keepdim=True))
    doubts = [_DEPENDENT] * judging.looks_unseparated(heard, rate)
    if len(heard) < len(sample):
        explained = mixture.mixing @ heard
        worst = ((sample - explained) / safe.rms(sample)).square().sum(1).argmax()
        doubts += _missed(sample[worst], explained[worst], rate)
    return tuple(doubts)


def _missed(whole: Tensor, explained: Tensor, rate: float | None) -> list[str]:
    share = judging.missed_share(whole, explained, rate)
    return [
        f"the outputs leave out {share:.0%} of a channel's sound, so the separation probably "
        "failed; there may be more sources than outputs, so raise n_sources or --sources"
    ] * bool(share)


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
    if x.valid is not None:
        # NaN spreads to every coefficient that an invalid pixel has a part in.
        marked = torch.where(x.valid[None].to(x.device), 0.0, torch.nan)
        coefficients = coefficients[:, transform.analyse(marked).flatten().isfinite()]
    if len(x.shape) > 2:
        # An odd stride does not stay in the same columns of an image of even width.
        return coefficients[:, :: (coefficients.shape[1] // (2 * most)) | 1]
    return coefficients
