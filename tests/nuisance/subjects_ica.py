from functools import partial

import torch

import torchsep as ts
from tests.nuisance.frame import Scene, Subject
from tests.problems import si_sdr, sparse_sources

LENGTH = 4000


def mixed(draw_sources):
    sources = draw_sources()
    count = len(sources)
    mixing = torch.randn(count, count).double() + 2 * torch.eye(count)
    truth = mixing.T[:, :, None] * (sources / sources.std(1, keepdim=True))[:, None]
    return Scene(truth.sum(0), truth)


def varied():
    """Lopsided, flat, peaked, and nearly sparse."""
    u = torch.rand(3, LENGTH).double()
    noisy = sparse_sources(LENGTH) + 0.05 * torch.randn(LENGTH)
    return torch.stack([u[0].log() + 1, u[1] - 0.5, u[2].log() * torch.randn(LENGTH).sign(), noisy])


def positive():
    u = torch.rand(3, LENGTH).double()
    return torch.stack([-u[0].log(), u[1], u[2] ** 3])


def quality(solver, scene):
    sources = scene.truth[:, scene.truth.abs().amax(2).amin(0).argmax()]
    return si_sdr(solver()(scene.x)[:, scene.scored], sources[:, scene.scored]).mean()


def subject(solver, sources, least, tells=()):
    draw, score = partial(mixed, sources), partial(quality, solver)
    tells = ("missing samples", *tells)
    return Subject(solver.__name__, solver, "channels", draw, score, least, tells=tells)


SUBJECTS = [
    subject(ts.RelativeNewtonICA, varied, 35),
    subject(ts.NonNegativeICA, positive, 28, ("offsets", "large offset")),
]
