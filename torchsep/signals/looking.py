"""The look that a front door takes at a recording before it solves.

`look` mends single samples, and finds out what each channel holds and when nothing sounds. What to
do about that depends on the model, so the front door asks the `Look` for the repairs that it needs.
Each repair gives a new `Look`, with a sentence for the user.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchsep.blind.rooms.background import background_frames, is_steady
from torchsep.core import safe
from torchsep.signals import channels
from torchsep.signals.choosing import is_sound, usual_frame
from torchsep.signals.recording import Recording
from torchsep.signals.samples import Mender
from torchsep.signals.wording import named

# Counted over all channels. A recording with more is judged by excerpts of so many frames.
_SAMPLE_VALUES, _LEAST_SAMPLE, _FRAMES_PER_EXCERPT = 2**22, 2**17, 16
_LEAST_FRAMES = 16
# Against a channel's level: an offset that is worth removing, and hiss that cannot be a source.
_OFFSET, _FAINT = 0.1, 0.1
# The ratio of two channels' levels that no placing of the microphones explains.
UNEVEN = 8.0
# Background is worth a word from this many frames in a row, and this share of the power.
_LONG_PAUSE, _AUDIBLE = 30, 1e-6


@dataclass(frozen=True)
class Look:
    """A recording with the repairs made so far, and what is known of it.

    Channels have the numbers that they had as recorded.

    Attributes:
        recording: Reads the repaired signals.
        sample: Of all the channels, mended, from where something sounds.
        frame: The length of the frames in which it was judged.
        idle: The channels that are dead or only hiss, with the word for it.
        copies: Each channel that repeats another, with that one and the gain.
        strangers: The other channels that share nothing with the rest.
        sounding: The stretches in which something sounds; none if that is all of it.
        tone: The number of samples of the rest, if that is long and more than silence.
    """

    recording: Recording
    sample: Tensor = field(default_factory=lambda: torch.empty(0, 0))
    frame: int = 0
    idle: dict[int, str] = field(default_factory=dict)
    copies: dict[int, tuple[int, float]] = field(default_factory=dict)
    strangers: Sequence[int] = ()
    sounding: Sequence[tuple[int, int]] = ()
    tone: int = 0
    mender: Mender = field(default_factory=Mender)
    said: tuple[str, ...] = ()

    @property
    def kept(self) -> list[int]:
        return list(self.recording.channels or range(self.recording.shape[0]))

    def notes(self) -> list[str]:
        """What was repaired. A long recording is mended as it is read, so ask after that."""
        return [*self.said, *self.mender.notes()]

    def saying(self, note: str) -> "Look":
        return replace(self, said=(*self.said, note))

    def faults(self) -> dict[int, str]:
        """Why each channel adds nothing to the others, as what follows its name in a sentence."""
        repeats = {copy: f"repeats {named([of])}" for copy, (of, _) in self.copies.items()}
        return dict(sorted((self.idle | repeats).items()))

    def without(self, faults: dict[int, str]) -> "Look":
        """Leave channels out. Do that before any other repair."""
        if not faults:
            return self
        kept = [channel for channel in self.kept if channel not in faults]
        look = replace(self, recording=self.recording._replace(channels=kept))
        return look.saying(f"left out {described(faults)}")

    def centred(self) -> "Look":
        """Without any offset that is large against its channel's level."""
        if not self.frame:
            return self
        sample = self.sample[self.kept]
        means = sample.unfold(1, self.frame, self.frame).mean(2)
        offsets, levels = means.mean(1), self._levels()
        large = offsets.abs() > torch.maximum(_OFFSET * levels, means.std(1))
        if not (found := [self.kept[place] for place in large.nonzero()[:, 0]]):
            return self
        recording = self.recording._replace(offsets=(large * offsets)[:, None])
        return replace(self, recording=recording).saying(f"removed the offset of {named(found)}")

    def levelled(self, keep_first: bool) -> "Look":
        """With very different gains evened out, to the level of the loudest or the first."""
        if not self.frame:
            return self
        levels = self._levels()
        ratios = safe.divide(torch.ones_like(levels), levels / levels.max(), fallback=1.0)
        if not (quiet := [self.kept[place] for place in (ratios > UNEVEN).nonzero()[:, 0]]):
            return self
        gains = ratios / ratios[0] if keep_first else ratios
        look = replace(self, recording=self.recording._replace(gains=gains[:, None]))
        decibels = 20 * math.log10(ratios.max())
        return look.saying(f"evened out the gain of {named(quiet)}, {decibels:.0f} dB too quiet")

    def without_background(self) -> "Look":
        """With `excerpts` only from where something sounds."""
        look = replace(self, recording=self.recording._replace(spans=self.sounding))
        if not self.tone:
            return look
        return look.saying(
            f"{self.tone / self.recording.shape[1]:.0%} of the recording holds only room tone or "
            "quiet noise, so the separation was estimated on the rest"
        )

    def background_is_noise(self) -> bool:
        """Rather than quiet sources by themselves, which vary or come from one direction."""
        if not self.tone:
            return False
        ends = [0, *(end for span in self.sounding for end in span), self.recording.shape[1]]
        pauses = [(a, b) for a, b in zip(ends[::2], ends[1::2], strict=True) if b > a]
        sample = _sample(self.recording._replace(spans=pauses), self.frame).detach()
        power = channels.frame_powers(sample, self.frame)
        typical = power.clamp(max=power.quantile(0.9, dim=1, keepdim=True))
        spreads = torch.linalg.svdvals(channels.standardised(sample)).square()
        return bool(is_steady(typical).all() and spreads[0] < 0.99 * spreads.sum())

    def as_recorded(self, rows: Tensor) -> Tensor:
        """A matrix with a row for each repaired channel, given one for each recorded channel."""
        if self.recording.gains is not None:
            rows = rows / self.recording.gains
        whole = rows.new_zeros(self.recording.signals.shape[0], rows.shape[1])
        whole[self.kept] = rows
        for copy, (original, gain) in self.copies.items():
            whole[copy] = gain * whole[original]
        return whole

    def _levels(self) -> Tensor:
        sample = self.sample[self.kept, :: (self.sample.shape[1] // 2**14) | 1]
        centred = sample - sample.mean(1, keepdim=True)
        return safe.rms(centred)[:, 0] * centred.any(1)


def described(faults: dict[int, str]) -> str:
    """As in "the 2nd channel, which is dead", for channels with what follows their names."""
    by_fault: dict[str, list[int]] = {}
    for channel, fault in faults.items():
        by_fault.setdefault(fault, []).append(channel)
    return ", and ".join(
        f"{named(group)}, {'each of ' * (len(group) > 1)}which {fault}"
        for fault, group in by_fault.items()
    )


def look(x: Recording, rate: float | None, sound: bool = True, mend: bool = True) -> Look:
    """Look at real signals `(channels, time)`.

    Args:
        x: The recording.
        rate: Its sample rate, if that is known.
        sound: Whether it may be sound, rather than samples in any order.
        mend: Whether to fill in faulty samples.
    """
    mender, length, frame = Mender(is_sound(rate)), x.shape[1], max(usual_frame(rate), 64)
    x = x._replace(mend=mender if mend else None)
    sample = _sample(x, frame)
    if whole := sample.shape[1] == length:
        x = Recording(sample, x.device)
    sound, frame = sound and length >= _LEAST_FRAMES * frame, min(frame, length // _LEAST_FRAMES)
    if frame < _LEAST_FRAMES:
        return Look(x, mender=mender)
    with torch.no_grad():
        sample = sample.detach()
        power = channels.frame_powers(sample, frame)
        # Excerpts can miss a short talk in a long recording, or all that a channel ever hears.
        if not whole and (is_steady(power).any() or background_frames(power[None]).any()):
            power, whole = _all_powers(x, frame), True
        sounding, tone = _sounding(power, frame, length) if sound and whole else ((), 0)
        if sounding:
            sample = _sample(x._replace(spans=sounding), frame).detach()
        seen = Look(x, sample, frame, sounding=sounding, tone=tone, mender=mender)
        return _judged(seen, power, sound)


def _sample(x: Recording, frame: int) -> Tensor:
    return x.excerpts(max(_SAMPLE_VALUES // x.shape[0], _LEAST_SAMPLE), _FRAMES_PER_EXCERPT * frame)


def _all_powers(x: Recording, frame: int) -> Tensor:
    width = max(_SAMPLE_VALUES // (x.shape[0] * frame), 1) * frame
    starts = range(0, x.shape[1] - frame + 1, width)
    return torch.cat([channels.frame_powers(x.read(at, at + width), frame) for at in starts], 1)


def _sounding(power: Tensor, frame: int, length: int) -> tuple[list[tuple[int, int]], int]:
    background = background_frames(power[None])[0]
    if not background.any() or background.all():
        return [], 0
    edges = torch.nn.functional.pad(~background, (1, 1)).diff().nonzero()[:, 0].tolist()
    spans = [(frame * a, frame * b) for a, b in zip(edges[::2], edges[1::2], strict=True)]
    ends = [0, *edges, len(background)]
    longest = max(b - a for a, b in zip(ends[::2], ends[1::2], strict=True))
    varying = power[~is_steady(power)]
    audible = varying[:, background].median(1).values > _AUDIBLE * varying[:, ~background].mean(1)
    silent = longest < _LONG_PAUSE or not audible.any()
    return spans, 0 if silent else min(frame * int(background.sum()), length)


def _judged(look: Look, power: Tensor, sound: bool) -> Look:
    """With its verdict on every channel."""
    sample, steady = look.sample, is_steady(power)
    dead = ((sample.amax(1) == sample.amin(1)) & (power.amax(1) == power.amin(1))).tolist()
    live = [channel for channel, is_dead in enumerate(dead) if not is_dead]
    if not live:
        return Look(look.recording, mender=look.mender)
    idle = {channel: "is dead" for channel, is_dead in enumerate(dead) if is_dead}
    some = channels.standardised(sample)
    correlation = some @ some.T
    copies = channels.copies(sample, correlation, look.frame if sound else None)
    own = [channel for channel in live if channel not in copies]
    part = sample if len(own) == len(sample) else sample[own]
    apart = channels.strangers(part, correlation[own][:, own], look.frame) if len(own) > 1 else []
    strangers = [own[place] for place in apart]

    if not strangers:
        return replace(look, idle=idle, copies=copies)

    # A steady source in a channel of its own is no fault, among others as loud and as steady.
    levels, flat = power.mean(1).sqrt(), channels.is_flat(power)
    company = [c for c in own if c not in strangers or (sound and not flat[c])]
    for channel in strangers:
        if others := [c for c in company if c != channel]:
            faint = steady[channel] and levels[channel] < _FAINT * levels[others].median()
            if faint or (sound and flat[channel] and not flat[others].any()):
                idle[channel] = "holds only hiss"
    # Steady sources that are mixed by a rotation also share nothing that shows here.
    strangers = [c for c in strangers if sound and c not in idle and not flat[c]]
    return replace(look, idle=idle, copies=copies, strangers=strangers)
