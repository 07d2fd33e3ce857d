"""More talkers than microphones: `FCA` called directly, and through `separate`."""

from functools import partial

import torchsep as ts
from tests.nuisance.frame import Subject
from tests.nuisance.subjects_sound import RATE, by_separate, in_a_room, score, separating
from torchsep.signals.transforms import STFT

crowd = partial(in_a_room, talkers=3)


def by_fca(scene):
    transform = STFT(1024)
    found = ts.FCA(3)(transform.analyse(scene.x))
    return score(transform.synthesise(found, scene.x.shape[1:]), scene)


SUBJECTS = [
    Subject(
        "FCA",
        ts.FCA,
        "channels",
        crowd,
        by_fca,
        8,
        tells=("large offset", "wild samples", "missing samples"),
    ),
    separating("a crowd", crowd, by_separate(rate=RATE, n_sources=3), 8),
]
