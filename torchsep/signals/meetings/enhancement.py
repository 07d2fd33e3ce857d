"""An enhancement from start to end: look at the recording, learn its filters, then apply them.

The filters are the same throughout, so a talker stays in one output and blocks leave no seams.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.precision import full_precision
from torchsep.signals.applying import in_blocks
from torchsep.signals.choosing import usual_frame
from torchsep.signals.looking import Look, look
from torchsep.signals.meetings import counting, surveying
from torchsep.signals.meetings.drying import Drying, fit_drying
from torchsep.signals.meetings.hearing import LEAST_RATE, LEAST_SECONDS, Hearing, hearing_for
from torchsep.signals.meetings.parting import Parting, fit_parting
from torchsep.signals.preparing import for_room
from torchsep.signals.recording import Recording

_MOST_TALKERS = 8
# A block has about so many values in all channels, but is at least so many margins long.
_BLOCK_VALUES, _LEAST_BLOCK_MARGINS = 2**21, 6
# The mask hears two seconds to each side, and the filters less than one more.
_MARGIN_SECONDS = 3.0
# Noise with less than this share of the power is as good as none.
_CLEAN = 1e-3
_NO_SPEECH = "found only noise, and no speech"


@dataclass(frozen=True)
class Stages:
    """Call it on sound `(channels, time)`, to get the talkers.

    Attributes:
        unit: The level of the sound that the stages were learned from.
        noisy: Without noise or other talkers, the mask could only take speech away.
    """

    unit: Tensor
    drying: Drying
    parting: Parting
    hearing: Hearing
    noisy: bool

    def __call__(self, x: Tensor) -> Tensor:
        with torch.no_grad(), full_precision(x.device, network=True):
            talkers = self.parting(self.drying(x / self.unit))
            return (self.hearing.speech(talkers) if self.noisy else talkers) * self.unit


class Enhancement(NamedTuple):
    """What was found in a recording. Without speech there are no talkers, and no stages.

    Attributes:
        noise: The share of the first channel's power, where people talk, that is surely no speech.
    """

    look: Look
    talkers: int = 0
    stages: Stages | None = None
    noise: float = 0.0

    def blocks(self) -> Iterator[Tensor]:
        """The talkers, in consecutive stretches of time."""
        if (stages := self.stages) is None:
            return iter(())
        x, hearing = self.look.recording, stages.hearing
        # On the grid of every stage's frames, a block sees the frames of the whole recording.
        parts = (stages.drying.transform, stages.parting.transform, hearing.transform())
        grid = math.lcm(*(transform.hop for transform in parts))
        margin = grid * math.ceil(_MARGIN_SECONDS * hearing.rate / grid)
        width = max(_BLOCK_VALUES // (x.shape[0] * margin), _LEAST_BLOCK_MARGINS) * margin
        return in_blocks(x, stages, width, margin, fade=grid)

    def warnings(self) -> list[str]:
        """Ask after `blocks`, since a long recording is mended as it is read."""
        return self.look.notes()


@torch.no_grad()
def estimated(x: Recording, rate: float, n_sources: int | None) -> Enhancement:
    """Learn from `x (channels, time)` how to enhance it; None counts the talkers."""
    _check(x, rate, n_sources)
    hearing = hearing_for(x.device, rate)
    with full_precision(x.device, network=True):
        found = look(x, usual_frame(rate), sound=True)
        if (found.sample == found.sample[:, :1]).all():
            return Enhancement(found.saying("the recording is silent, so there are no talkers"))
        seen = for_room(found.without(found.faults()))
        if not (spans := surveying.survey(seen.recording, hearing)):
            if n_sources is None:
                advice = "if someone does speak, give the number of talkers"
                return Enhancement(
                    Look(x).saying(f"{_NO_SPEECH}, so there are no talkers; {advice}")
                )
            seen = seen.saying(f"{_NO_SPEECH}, so the outputs probably hold no talkers")
        if len(seen.kept) == 1 and n_sources != 1:
            seen = _with_one_microphone(seen, n_sources)
        sample = surveying.sample(seen.recording, spans, rate)
        return _learned(seen, sample, hearing, n_sources)


def _learned(seen: Look, sample: Tensor, hearing: Hearing, n_sources: int | None) -> Enhancement:
    unit = safe.rms(sample[0])
    drying = fit_drying(sample := sample / unit, hearing)
    dry = drying(sample)
    noise = hearing.noise(dry)
    count = n_sources or (counting.count_talkers(dry, noise, hearing) if len(dry) > 1 else 1)
    share = float(noise[0].square().mean())
    parting = fit_parting(dry, noise, count, hearing, drying.filters is None and share < _CLEAN)
    if (n_sources or 0) > 1 and counting.lacks_a_voice(parting(dry), hearing):
        seen = seen.saying(
            f"an output holds no voice of its own, so there are probably fewer than {count} "
            "talkers, or two are too close together"
        )
    stages = Stages(unit, drying, parting, hearing, noisy=count > 1 or share >= _CLEAN)
    return Enhancement(seen, count, stages, share)


def _with_one_microphone(seen: Look, n_sources: int | None) -> Look:
    limit = "one microphone cannot separate talkers"
    if n_sources is not None:
        raise ValueError("; ".join([*seen.said, f"{limit}, but {n_sources} were asked for"]))
    return seen.saying(f"{limit}, so all the speech is cleaned as one")


def _check(x: Recording, rate: float, n_sources: int | None) -> None:
    if rate < LEAST_RATE:
        raise ValueError(f"the sample rate is {rate:g} Hz, but speech needs {LEAST_RATE} or more")
    if (seconds := x.shape[1] / rate) < LEAST_SECONDS:
        raise ValueError(
            f"the recording lasts {seconds:.2g} s, but it takes {LEAST_SECONDS:g} s or more to "
            "tell speech from noise"
        )
    if (n_sources or 0) > _MOST_TALKERS:
        raise ValueError(f"{n_sources} talkers were asked for, but {_MOST_TALKERS} is the most")
