"""Which repairs each kind of separation needs, and the plan for what is left."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor

from torchsep.blind.ica.base import ICASolver
from torchsep.blind.ica.nonnegative import NonNegativeICA
from torchsep.signals import channels, listening
from torchsep.signals.choosing import (
    SPECTRAL,
    Plan,
    Request,
    check_request,
    choose,
    is_sound,
    may_be_room,
)
from torchsep.signals.looking import Look, described, look
from torchsep.signals.matching import matched, with_even_rows
from torchsep.signals.recording import Recording
from torchsep.signals.transforms import STFT


def are_channels(shape: Sequence[int], request: Request) -> bool:
    """Whether the signals are like sound or an EEG, rather than images or spectra."""
    spectral = isinstance(request.solver, (NonNegativeICA, *SPECTRAL))
    return len(shape) == 2 and not spectral and request.transform != "gradient"


def may_be_mended(request: Request) -> bool:
    """Sources that are sparse in their own samples consist of spikes and zeros."""
    by_ica = isinstance(request.solver, ICASolver | None) and request.mixing is None
    return request.transform is not None or by_ica


def prepared(x: Recording, request: Request) -> tuple[Look, Plan, Request]:
    """The repaired recording, the plan, and the request as it applies to them."""
    check_request(x.shape[0], request)
    given = [part for part in (x.signals, request.mixing) if isinstance(part, Tensor)]
    if not are_channels(x.shape, request) or any(part.is_complex() for part in given):
        return Look(x), choose(x.shape, request), request
    seen = look(x, request.rate, sound=request.transform is not None, mend=may_be_mended(request))
    if request.mixing is not None:
        return _for_matrix(seen, request.mixing, request)

    faults = seen.faults()
    if len(faults) == x.shape[0] - 1:
        return _with_one_signal(seen, request)
    seen = seen.without(faults)
    delays = may_be_room(x.shape, request) and _has_delays(seen, request.rate)
    with naming_the_repairs(seen):
        plan = choose(seen.recording.shape, request, delays)
    if plan.room:
        seen = for_room(seen).without_background()
        with naming_the_repairs(seen):
            return seen, choose(seen.recording.shape, request, delays), request
    return _for_instant(seen, plan, request), plan, request


@contextmanager
def naming_the_repairs(seen: Look) -> Iterator[None]:
    """A refusal that counts the channels makes sense only with the news that some are gone."""
    try:
        yield
    except ValueError as error:
        if seen.recording.channels is None:
            raise
        gone = "; ".join(note for note in seen.said if note.startswith("left out"))
        raise ValueError(f"{gone}. Then {error}") from None


def _for_matrix(seen: Look, mixing: Tensor, request: Request) -> tuple[Look, Plan, Request]:
    seen = matched(seen, mixing)
    request = request._replace(mixing=(mixing := mixing[seen.kept]))
    plan = choose(seen.recording.shape, request)
    if plan.solver is not None and isinstance(plan.transform, STFT):
        seen, mixing = with_even_rows(seen.centred(), mixing)
    return seen, plan, request._replace(mixing=mixing)


def _with_one_signal(seen: Look, request: Request) -> tuple[Look, Plan, Request]:
    cause = f"x is mono: it holds one signal, and {described(seen.faults())}"
    by_ica = isinstance(request.solver, ICASolver | None) and not request.room
    if (request.n_sources or 1) > 1 or not by_ica:
        raise ValueError(f"{cause}; blind separation needs two channels that differ")
    seen = seen.saying(f"{cause}, so there is nothing to separate")
    if seen.copies and not seen.idle:  # their dither is no second source
        request = request._replace(n_sources=1)
    return seen, choose(seen.recording.shape, request), request


def _related(seen: Look) -> Look:
    """Without the channels that share nothing with the others, if two or more do."""
    if len(seen.kept) - len(seen.strangers) < 2:
        return seen
    return seen.without(dict.fromkeys(seen.strangers, "shares no sound with the others"))


def _has_delays(seen: Look, rate: float | None) -> bool:
    heard = _related(seen).levelled(keep_first=False).without_background()
    return listening.differs_by_delays(heard.recording, rate)


def for_room(seen: Look) -> Look:
    seen = _said_if_unrelated(_related(seen))
    if seen.frame and len(seen.kept) > 2:
        sums = [seen.kept[place] for place in channels.mixed_down(seen.sample[seen.kept])]
        if len(seen.kept) - len(sums) > 1:
            seen = seen.without(dict.fromkeys(sums, "repeats a sum of the others"))
    return seen.centred().levelled(keep_first=True)


def _for_instant(seen: Look, plan: Plan, request: Request) -> Look:
    count, by_ica = len(seen.kept), isinstance(plan.solver, ICASolver)
    if 2 < count < plan.sources <= seen.recording.signals.shape[0] and not is_sound(request.rate):
        with naming_the_repairs(seen):
            raise ValueError(f"x has rank {count} at most, but n_sources is {plan.sources}")
    if not isinstance(plan.transform, STFT):
        return seen
    if is_sound(request.rate) or request.rate is None:
        seen = _said_if_unrelated(seen)
    in_noise = seen.background_is_noise()
    # ICA's model has room for any gain and offset.
    seen = seen if by_ica else seen.centred().levelled(keep_first=False)
    return seen.without_background() if in_noise else seen


def _said_if_unrelated(seen: Look) -> Look:
    if not set(seen.kept) <= set(seen.strangers):
        return seen
    return seen.saying(
        "the channels share no sound, so the separation probably failed: they do not belong "
        "together, are out of step, or are separate already"
    )
