"""`enhance`, and `WPE` called directly."""

import torch
from scipy.signal import fftconvolve

import torchsep as ts
from tests.nuisance.channels import heard
from tests.nuisance.frame import Scene, Subject
from tests.nuisance.subjects_sound import RATE, babble, in_a_room
from tests.problems import si_sdr
from torchsep.signals.transforms import STFT


def with_echoes(length=32_000):
    """A whisper at two microphones, whose echoes are louder than the truth, its direct sound."""
    direct = torch.zeros(2, 3000)
    direct[0, 10] = direct[1, 13] = 1
    late = 0.13 * torch.randn(2, 3000) * torch.linspace(0, -4, 3000).exp()
    late[:, :600] = 0
    voice = babble(1, length).abs() * torch.randn(length)
    x, truth = (fftconvolve(voice, taps, axes=1)[:, :length] for taps in (direct + late, direct))
    return Scene(torch.tensor(x) + 1e-4 * torch.randn(2, length), torch.tensor(truth)[None])


def by_wpe(scene):
    transform, channel = STFT(512), int(scene.truth.abs().amax((0, 2)).nonzero()[0])
    dry = ts.WPE(taps=12)(transform.analyse(scene.x))[channel, None]
    return si_sdr(transform.synthesise(dry, scene.x.shape[1:])[:, scene.scored], heard(scene)).min()


def by_enhance(scene):
    found = ts.enhance(scene.x, RATE)
    if len(found) != len(scene.truth):
        return -torch.inf
    return si_sdr(found[:, scene.scored], heard(scene)).min()


SUBJECTS = [
    Subject("enhance", ts.enhance, "channels", lambda: in_a_room(2, 3), by_enhance, 10),
    Subject(
        "WPE",
        ts.WPE,
        "channels",
        with_echoes,
        by_wpe,
        7,
        tells=("large offset", "wild samples", "missing samples"),
    ),
]
