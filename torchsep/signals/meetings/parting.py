"""What parts the talkers of dry sound, learned from a sample of it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from torchsep.blind.rooms.iva import apply_filters
from torchsep.core import safe
from torchsep.io.shipped import pretrained
from torchsep.signals.meetings import beams
from torchsep.signals.meetings.hearing import Hearing
from torchsep.signals.meetings.order import in_one_order
from torchsep.signals.transforms import STFT

# In multiples of 64 ms: the frames that the two networks were trained on.
_FILTER_FRAME, _CROWD_FRAME = 4, 2


class Parting(NamedTuple):
    """Call it on sound `(channels, time)`, to get `(talkers, time)`.

    Attributes:
        separate: The same, between spectrograms.
        method: What it does, for a report.
    """

    transform: STFT
    separate: Callable[[Tensor], Tensor]
    method: str

    def __call__(self, x: Tensor) -> Tensor:
        return self.transform.synthesise(self.separate(self.transform.analyse(x)), x.shape[1:])


def fit_parting(x: Tensor, noise: Tensor, count: int, hearing: Hearing, clean: bool) -> Parting:
    """For dry sound and its noise, both `(channels, time)`. The loudest talker comes first.

    A `clean` recording had neither echoes nor noise to speak of.
    """
    if len(x) == 1 or (clean and count == 1):
        return Parting(hearing.transform(), lambda spectra: spectra[:1], "none")
    if count > len(x):
        transform, crowd = hearing.transform(_CROWD_FRAME), _network("speech-crowd", count, x)
        fitted = crowd.solve(transform.analyse(x))
        return Parting(transform, lambda spectra: crowd(spectra, fitted), "speech-crowd")
    transform = hearing.transform(_FILTER_FRAME)
    filters = fitted_filters(x, noise, count, hearing, transform, again=not clean)
    method = "speech-room" if count > 1 else "beamformer"
    return Parting(transform, partial(apply_filters, filters), method)


def fitted_filters(
    x: Tensor, noise: Tensor, count: int, hearing: Hearing, transform: STFT, again: bool
) -> Tensor:
    """`(bins, count, channels)`. With `again`, a second round uses what the first has found."""
    scene, solver = beams.scene_of(x, noise, transform), _network("speech-room", count, x)

    def masked(filters: Tensor) -> Tensor:
        talkers = transform.synthesise((filters @ scene.x).transpose(0, 1), x.shape[1:])
        return beams.by_bin(_without_crosstalk(hearing.speech(talkers), hearing), transform)

    filters = in_one_order(beams.talker_filters(scene, count, solver), scene.x)
    if count < len(x):
        if again:
            # What the talkers leave over is a better sample of the noise than the mask alone gave.
            scene = scene._replace(noise=beams.unexplained(scene.x, masked(filters)))
            filters = in_one_order(beams.talker_filters(scene, count, solver), scene.x)
        filters = beams.wiener_filters(scene.x, masked(filters))
    loudness = safe.squared(filters @ scene.x).sum((0, 2))
    return filters[:, loudness.argsort(descending=True, stable=True)]


def _without_crosstalk(talkers: Tensor, hearing: Hearing) -> Tensor:
    """Each talker, turned down wherever another is much louder."""
    spectra = hearing.transform().analyse(talkers)
    power = safe.squared(spectra)
    shares = safe.divide(power, power.sum(0, keepdim=True)).clamp(min=0.1)
    return hearing.transform().synthesise(spectra * shares, talkers.shape[1:])


def _network(name: str, count: int, like: Tensor) -> Any:
    network = pretrained(name).to(like.device)
    network.n_components = count
    return network
