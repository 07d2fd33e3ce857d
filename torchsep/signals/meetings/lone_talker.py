"""For `separate` with one source: the filters for a lone talker in noise, with the room's sound.

Against a steady background, IVA finds whatever varies most, and that may be the noise.
"""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.signals.meetings import surveying
from torchsep.signals.meetings.counting import count_talkers
from torchsep.signals.meetings.hearing import LEAST_RATE, LEAST_SECONDS, hearing_for
from torchsep.signals.meetings.parting import fitted_filters
from torchsep.signals.recording import Recording
from torchsep.signals.transforms import STFT


def lone_talker_filters(x: Recording, transform: STFT, rate: float | None) -> Tensor | None:
    """`(bins, 1, channels)`, or None unless the sound is that of one talker."""
    if rate is None or rate < LEAST_RATE or x.shape[1] < LEAST_SECONDS * rate:
        return None
    hearing, x = hearing_for(x.device, rate), x._replace(spans=())
    with torch.no_grad():
        if not (spans := surveying.survey(x, hearing)):
            return None
    sample = surveying.sample(x, spans, rate)
    sample = sample / safe.rms(sample[0])
    noise = hearing.noise(sample)
    if count_talkers(sample.detach(), noise.detach(), hearing) > 1:
        return None
    return fitted_filters(sample, noise, 1, hearing, transform, again=False)
