"""A pass over the whole recording, to choose the stretches from which its filters are learned."""

from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import safe
from torchsep.signals.meetings.hearing import FRAMES_PER_SECOND, VOICE, Hearing, evened
from torchsep.signals.recording import Recording

Span = tuple[int, int]

_PIECE_SECONDS = 3.0
# The most that is chosen: in seconds, and in samples of all channels.
_SAMPLE_SECONDS, _SAMPLE_VALUES = 75, 2**24
# A frame is speech if the mask keeps this share of its power.
_KEPT = 0.35
# The seconds of speech that make a piece useful, and those that some piece must have.
_SOME_SPEECH, _SURE_SPEECH = 0.15, 0.4
# Speech with less than this share of the loudest piece's power is in the background.
_FAINT = 1e-3
_SILENT_RUN = 128


def survey(x: Recording, hearing: Hearing) -> list[Span]:
    """Stretches with speech, in order, in which even a rare talker is heard. Noise has none."""
    spans = _pieces(x, hearing.rate)
    heard = [_listened(x.read(*span), hearing) for span in spans]
    seconds, levels, places = (torch.stack(column).cpu() for column in zip(*heard, strict=True))
    if seconds.max() < _SURE_SPEECH:
        return []
    loudest = levels[seconds >= _SURE_SPEECH].max()
    useful = ((seconds >= _SOME_SPEECH) & (levels >= _FAINT**0.5 * loudest)).nonzero()[:, 0]
    if len(useful) > (most := _most_pieces(x, hearing.rate)):
        useful = useful[_varied(places[useful], seconds[useful], most)]
    return [spans[index] for index in useful.sort().values]


def sample(x: Recording, spans: list[Span], rate: float) -> Tensor:
    """The sound of the spans, or without any, of excerpts that are spread evenly."""
    each = round(_PIECE_SECONDS * rate)
    most = sum(stop - start for start, stop in spans) or _most_pieces(x, rate) * each
    sound = x._replace(spans=spans).excerpts(most, each)
    # Where an edit or a gate has cut the echoes off, pure silence would teach that there are none.
    live = sound.unfold(1, _SILENT_RUN, _SILENT_RUN).any(2).any(0).repeat_interleave(_SILENT_RUN)
    return sound[:, : len(live)][:, live] if live.sum() > rate else sound


def _pieces(x: Recording, rate: float) -> list[Span]:
    length = x.shape[1]
    count = max(round(length / (_PIECE_SECONDS * rate)), 1)
    return list(pairwise(length * index // count for index in range(count + 1)))


def _most_pieces(x: Recording, rate: float) -> int:
    return max(int(min(_SAMPLE_SECONDS, _SAMPLE_VALUES / (x.shape[0] * rate)) / _PIECE_SECONDS), 4)


def _listened(piece: Tensor, hearing: Hearing) -> tuple[Tensor, Tensor, Tensor]:
    """The seconds of speech, its level, and the mean phases between the channels that it has."""
    unit = safe.rms(piece[0])[0]
    spectra = hearing.transform().analyse(piece / unit)
    kept, spectra = hearing.mask(spectra[:1])[:, VOICE].square(), spectra[:, VOICE]
    power = safe.squared(spectra[:1])
    even = evened(power)
    speaking = (kept * even).sum((0, 1)) > _KEPT * even.sum((0, 1))
    phases = (kept * speaking * torch.sgn(spectra * spectra.roll(1, 0).conj())).sum(2)
    place = functional.normalize(torch.view_as_real(phases).flatten(), dim=0)
    return speaking.sum() / FRAMES_PER_SECOND, unit * (kept * power).mean().sqrt(), place


def _varied(places: Tensor, worth: Tensor, count: int) -> Tensor:
    """The indices of pieces, each chosen for much speech from a place that the others lack."""
    distances = torch.cdist(places, places).square()
    nearest = distances.topk(2, largest=False).values[:, 1].median()
    alike = (-distances / (3 * nearest + 1e-6)).exp()
    covered = torch.ones_like(worth)
    for _ in range(count):
        best = (worth / covered).argmax()
        covered = covered + alike[best]
        covered[best] = torch.inf
    return covered.isinf().nonzero()[:, 0]
