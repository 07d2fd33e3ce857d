"""Counting talkers: separate more outputs than there may be, and see which hold a voice."""

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.blind.rooms.fca import FCA
from torchsep.blind.rooms.iva import IVA
from torchsep.core import safe
from torchsep.signals.meetings import beams
from torchsep.signals.meetings.hearing import VOICE, Hearing, evened

# So many outputs are tried first, and all the channels' only if each holds a talker.
_FIRST_TRY = 4
# With frames of 128 ms, these bins reach 4 kHz.
_FRAME, _BINS = 2, 512
# An output leads where it has this share of all the speech, over so many frames.
_LEADING, _FRAMES = 0.55, 9
# A talker leads in this share of the speech.
_SHARE = 0.06
# Clatter can lead in the pauses, but the mask keeps less of it than this times what it keeps of
# the purest output.
_PURE = 0.6
# Outputs that overlap by this much hold the same talker. FCA's masks make any outputs overlap less.
_SAME, _SAME_BY_MASKS = 0.65, 0.33


def count_talkers(x: Tensor, noise: Tensor, hearing: Hearing) -> int:
    """For dry sound and its noise, `(channels, time)`. It finds one at least."""
    transform, channels = hearing.transform(_FRAME), len(x)
    scene = beams.scene_of(x, noise, transform, _BINS)

    def among(outputs: Tensor, same: float) -> int:
        whole = functional.pad(outputs, (0, 0, 0, transform.frame // 2 + 1 - outputs.shape[1]))
        leads, overlaps = _voices(transform.synthesise(whole, x.shape[1:]), hearing)
        return 1 + int(((leads > _SHARE) & (overlaps < same))[1:].sum())

    for tried in sorted({min(_FIRST_TRY, channels), channels}):
        filters = beams.talker_filters(scene, tried, IVA(max_iter=8, tol=0))
        if (count := among((filters @ scene.x).transpose(0, 1), _SAME)) < tried:
            return count
    if channels >= _FIRST_TRY:
        return channels
    crowd = FCA(channels + 1, max_iter=2, tol=0)(scene.x.transpose(0, 1))
    return max(among(crowd, _SAME_BY_MASKS), channels)


def lacks_a_voice(talkers: Tensor, hearing: Hearing) -> bool:
    """Whether some output is clearly no talker of its own."""
    leads, overlaps = _voices(talkers, hearing)
    return bool(leads.min() < _SHARE / 4 or overlaps.max() > _SAME)


def _voices(outputs: Tensor, hearing: Hearing) -> tuple[Tensor, Tensor]:
    """The share of the speech in which each output leads, falling; its overlap with those before.

    The overlap is the cosine between two spectrograms' magnitudes. Echoes have a large one.
    """
    spectra = hearing.transform().analyse(outputs)
    power, kept = safe.squared(spectra[:, VOICE]), hearing.mask(spectra)[:, VOICE].square()
    even, speech = evened(power), evened(kept * power)
    purity = safe.divide((kept * even).sum((1, 2)), even.sum((1, 2)))
    courses = functional.avg_pool1d(speech.sum(1), _FRAMES, 1, _FRAMES // 2)
    total = courses.sum(0)
    loud = total > 0.1 * total.mean()
    leads = ((courses > _LEADING * total) & loud).sum(1) / loud.sum().clamp(min=1)
    leads, order = (leads * (purity >= _PURE * purity.max())).sort(descending=True, stable=True)
    sizes = functional.avg_pool2d(speech[order], (2, 5), 2).sqrt().flatten(1)
    sizes = functional.normalize(sizes)
    return leads, torch.tril(sizes @ sizes.T, -1).amax(1)
