"""Scenes `(bands, pixels)` of a few materials, blind or with their spectra given."""

from functools import partial

import torch

import torchsep as ts
from benchmarks import spectra_problems
from tests.nuisance.frame import Nuisance, Scene, Subject

BANDS, PIXELS = 40, 600


def no_data(scene, share, value):
    marked = torch.rand(scene.x.shape[1]) < share
    return scene.but(x=scene.x.masked_fill(marked, value), scored=~marked)


def dead_band(scene, value):
    x = scene.x.clone()
    x[scene.x.mean(1).argmax()] = value
    return scene.but(x=x)


def no_data_and_dead_band(scene):
    return dead_band(no_data(scene, 0.3, 65535), 0)


def gains(scene):
    return scene.but(x=scene.x * (0.5 * torch.randn(scene.x.shape[1])).exp())


def few_photons(scene):
    """Where the spectra are given, the clean scene's even noise is as strong as this."""
    rates = scene.given["spectra"] @ scene.truth
    unit = rates.sum(0).mean() / scene.given["photons"]
    return scene.but(x=unit * torch.poisson(rates / unit))


DEAD = {f"dead band at {value}": value for value in (0, -9999, 65535)}
NUISANCES = [
    *(
        Nuisance(f"{share:.0%} at {v:g}", "spectra", partial(no_data, share=share, value=v), "no-d")
        for share, v in [(0.02, -9999), (0.1, -9999), (0.6, -3e38), (0.3, 65535), (0.6, 0)]
    ),
    *(Nuisance(name, "spectra", partial(dead_band, value=v), "dead") for name, v in DEAD.items()),
    Nuisance("no data and a dead band", "spectra", no_data_and_dead_band, "dead"),
    Nuisance("gains", "spectra", gains, "gain"),
    Nuisance("few photons", "spectra", few_photons, "photon"),
]


def draw(materials=3, photons=400, noise=None):
    """Peaks on a background; `noise` is a share of the level, by default that of the photons."""
    bands, centres = torch.linspace(0, 1, BANDS)[:, None], torch.linspace(0.1, 0.9, materials)
    spectra = 0.2 + (-((bands - centres) * (materials + 2)).square()).exp()
    shares = (5 * torch.randn(materials, PIXELS)).softmax(0)
    x = spectra @ shares
    noise = (BANDS / photons) ** 0.5 if noise is None else noise
    given = {"spectra": spectra, "photons": photons}
    return Scene(x + noise * x.mean() * torch.randn_like(x), shares, given)


def decibels(scene, found):
    found, truth = found.detach()[:, scene.scored], scene.truth[:, scene.scored]
    return spectra_problems.signal_to_error(found / found.sum(0).clamp(min=1e-30), truth)


def known(solver):
    return lambda scene: decibels(scene, solver(scene.x.T, scene.given["spectra"]).T)


def separated(solver):
    return lambda s: decibels(s, ts.separate(s.x, s.given["spectra"], solver=solver))


def blind(unmix):
    def quality(scene):
        found = unmix(scene.x)
        alike = torch.corrcoef(torch.cat([scene.truth, found])[:, scene.scored])[:3, 3:]
        found = found[alike.argmax(1)]
        # Each map has units of its own.
        return decibels(scene, found / found[:, scene.scored].mean(1, keepdim=True) * means(scene))

    return quality


def means(scene):
    return scene.truth[:, scene.scored].mean(1, keepdim=True)


ARCHETYPES = ts.ArchetypalAnalysis(3, restarts=2, tol=1e-3)
BANDWISE, QUIET = (*DEAD, "no data and a dead band"), partial(draw, noise=0.05)
LIBRARY, NETWORK = partial(draw, 100, 400_000), ts.pretrained("unmix-spectra")


def subject(name, covers, draw, quality, least, *tells):
    return Subject(name, covers, "spectra", draw, quality, least, tells=tells)


SUBJECTS = [
    subject("archetypes", ts.ArchetypalAnalysis, QUIET, blind(ARCHETYPES), 24, "few photons"),
    subject(
        "separate by archetypes",
        *(ts.separate, QUIET, blind(partial(ts.separate, solver=ARCHETYPES)), 24, "few photons"),
    ),
    subject("NNLS", ts.NNLS, draw, known(ts.NNLS()), 15, *BANDWISE),
    subject("NNLS of shares", ts.NNLS, draw, known(ts.NNLS(0, True)), 15, *BANDWISE, "gains"),
    subject("SUnSAL", ts.SUnSAL, draw, known(ts.SUnSAL()), 15, *BANDWISE, "gains"),
    subject("separate by NNLS", ts.separate, draw, separated(ts.NNLS()), 15),
    subject("separate by SUnSAL", ts.separate, draw, separated(ts.SUnSAL()), 15, "gains"),
    subject("separate by unmix-spectra", ts.separate, LIBRARY, separated(NETWORK), 3, "gains"),
]
