"""Solvers for a known matrix: each of its rows is a channel, and each sample an item."""

from functools import partial

import torch

import torchsep as ts
from tests.nuisance import channels
from tests.nuisance.frame import Nuisance, Scene, Subject
from tests.problems import gaussian_matrix

NOISE = 0.003


def draw(rows, columns, count, samples=12):
    mixing = gaussian_matrix(rows, columns)
    active = torch.rand(columns, samples).argsort(0) < count
    sources = (
        active * (0.5 + torch.rand(columns, samples).double()) * torch.randn(active.shape).sign()
    )
    x = mixing @ sources + NOISE * torch.randn(rows, samples)
    images = mixing.T[:, :, None] * sources[:, None]
    return Scene(x, images, {"mixing": mixing, "sources": sources})


def quality(solver, scene):
    found, sources = (
        solver(scene.x.T, scene.given["mixing"]).T[:, scene.scored],
        scene.given["sources"],
    )
    return 20 * (sources.norm() / (found - sources).norm()).log10()


def as_many_samples_as(scene, axis):
    """The samples are repeated, so that the batch is as long as the matrix's rows or columns."""
    again = torch.arange(scene.given["mixing"].shape[axis]) % scene.x.shape[1]
    given = scene.given | {"sources": scene.given["sources"][:, again]}
    return scene.but(x=scene.x[:, again], given=given)


def reversed_columns(scene):
    mixing, sources = scene.given["mixing"].flip(1), scene.given["sources"].flip(0)
    return scene.but(given={"mixing": mixing, "sources": sources})


# Offsets and wild samples are not in the model of a solver; `ts.separate` looks for them.
OF_THE_MATRIX = ("quiet", "loud", "reversed", "dead", "hissing", "repeated", "silence", "missing")
NUISANCES = [
    *(
        Nuisance(each.name, "rows", each.spoil, each.cause)
        for each in channels.NUISANCES
        if each.name.startswith(OF_THE_MATRIX)
    ),
    Nuisance("reversed columns", "rows", reversed_columns, "order"),
    Nuisance("a batch as long as the rows", "rows", partial(as_many_samples_as, axis=0), "batch"),
    Nuisance(
        "a batch as long as the columns", "rows", partial(as_many_samples_as, axis=1), "batch"
    ),
]


def subject(name, solver, least, size=(32, 56, 4)):
    tells = ("loud last channel", "missing samples")
    scene, score = partial(draw, *size), partial(quality, solver)
    return Subject(name, type(solver), "rows", scene, score, least, tells=tells)


SUBJECTS = [
    subject("VAMP", ts.VAMP(), 45),
    subject("EMMAP", ts.EMMAP(), 45),
    subject("ISTA", ts.ISTA(max_iter=2000), 35),
    subject("ALISTA", ts.ISTA(matrix="analytic"), 35),
    subject("IRLS", ts.IRLS(), 35),
    subject("IHT", ts.IHT(max_iter=1000), 35),
    subject("ExhaustiveMAP", ts.ExhaustiveMAP(), 40, size=(8, 9, 2)),
]
