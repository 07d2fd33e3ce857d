"""`separate` on each of its paths, and the solvers of sound called directly."""

import torch
from scipy.signal import fftconvolve, lfilter

import torchsep as ts
from tests.nuisance.channels import heard
from tests.nuisance.frame import Scene, Subject
from tests.problems import panning, si_sdr, sparse_sources, waveforms
from torchsep.signals.transforms import STFT

RATE, LENGTH = 8000, 32_000


def babble(count, length=LENGTH):
    """Like voices: syllables of gliding harmonics and breath, with pauses."""

    def course(per_second):
        knots = torch.rand(count, 1, per_second * length // RATE + 2, dtype=torch.float64)
        return torch.nn.functional.interpolate(knots, length, mode="linear")[:, 0]

    pitch = torch.linspace(110, 210, count)[:, None] * (0.8 + 0.4 * course(4))
    phase = 2 * torch.pi * pitch.cumsum(1) / RATE
    voiced = sum((k * phase + k * k).sin() / k for k in range(1, 15))
    voices = (voiced + 0.05 * torch.randn(count, length)) * ((course(7) - 0.25).relu() ** 2 + 1e-3)
    return (0.05 * voices / voices.std(1, keepdim=True)).float()


def in_a_room(talkers=2, microphones=2, length=LENGTH):
    taps = 0.02 * torch.randn(talkers, microphones, 400) * torch.linspace(0, -5, 400).exp()
    for talker in range(talkers):
        for microphone in range(microphones):
            taps[talker, microphone, 10 + microphone * (3 * talker - 2)] += 1
    images = fftconvolve(babble(talkers, length)[:, None], taps, axes=2)[..., :length]
    return Scene(torch.tensor(images).sum(0), torch.tensor(images))


def mixed(mixing, sources, known=False):
    images = mixing.T[:, :, None] * sources[:, None]
    return Scene(images.sum(0), images, {"mixing": mixing} if known else {})


def like_an_eeg():
    """Smooth sources of both kinds of kurtosis, in four channels."""
    bursts = torch.tensor(lfilter([1], [1, -0.8], sparse_sources(2, 6000, activity=0.05)))
    sources = torch.cat([waveforms(6000)[:2], bursts + 0.01 * torch.randn_like(bursts)])
    return mixed(torch.randn(4, 4) + 2 * torch.eye(4), (sources / sources.std(1)[:, None]).float())


def score(found, scene):
    return si_sdr(found[:, scene.scored].detach(), heard(scene)).nan_to_num(-99).min()


def by_separate(network=None, **options):
    def quality(scene):
        solver = network and ts.pretrained(network)
        with torch.no_grad():
            return score(ts.separate(scene.x, **scene.given, solver=solver, **options), scene)

    return quality


def by_iva(scene):
    transform = STFT(2048)
    found = ts.IVA(2)(transform.analyse(scene.x))
    return score(transform.synthesise(found, scene.x.shape[1:]), scene)


def by_directions(scene):
    """How far the worst column is off, in dB, in the channels that hear anything."""
    mixing = scene.truth.take_along_dim(scene.truth.abs().sum(1, True).argmax(2, True), 2)[..., 0].T
    found = ts.estimate_mixing(scene.x, mixing.shape[1])
    sizes = mixing.norm(dim=1, keepdim=True)
    mixing, found = (
        torch.nn.functional.normalize((m / sizes)[sizes[:, 0] > 0].double(), dim=0)
        for m in (mixing, found)
    )
    return -10 * (1 - (mixing.T @ found).square().amax(1)).clamp(min=1e-12).log10().max()


THREE, SQUARE = panning(15, 45, 75), torch.tensor([[1, 0.6], [-0.4, 1]])
TALL = torch.tensor([[1, 0.6], [-0.4, 1], [0.7, 0.7], [0.9, -0.3]])
CLIPPING = {"tells": ("clipped samples",)}


def separating(name, draw, quality, least, **settings):
    return Subject(f"separate, {name}", ts.separate, "channels", draw, quality, least, **settings)


SUBJECTS = [
    separating("a room", in_a_room, by_separate(rate=RATE), 12, **CLIPPING),
    separating("speech-room", in_a_room, by_separate("speech-room", rate=RATE), 12, **CLIPPING),
    separating("panned", lambda: mixed(THREE, babble(3)), by_separate(rate=RATE, n_sources=3), 10),
    separating("ICA", lambda: mixed(SQUARE, babble(2)), by_separate(rate=RATE), 50, enough=50),
    separating("an EEG", like_an_eeg, by_separate(transform=None), 25, **CLIPPING),
    separating(
        "a wide matrix",
        lambda: mixed(THREE, babble(3), True),
        by_separate("speech-panned", rate=RATE),
        10,
    ),
    separating("a tall matrix", lambda: mixed(TALL, babble(2), True), by_separate(rate=RATE), 90),
    Subject(
        "IVA",
        ts.IVA,
        "channels",
        in_a_room,
        by_iva,
        12,
        enough=20,  # what clipping leaves of the sources even under the filters of clean data
        tells=("offsets", "large offset", "wild samples", "missing samples"),
    ),
    Subject(
        "estimate_mixing",
        ts.estimate_mixing,
        "channels",
        lambda: mixed(THREE, sparse_sources(3, 6000, activity=0.2).float()),
        by_directions,
        45,
        enough=45,
        tells=("missing samples",),
    ),
]
