"""The factorisations on scenes of spectra. Their factors are not unique, so the fit is scored."""

from functools import partial

import torch

import torchsep as ts
from tests.nuisance.frame import Subject
from tests.nuisance.subjects_spectra import draw


def fitting(fit):
    def quality(scene):
        """Over the pixels that hold data and the bands that live, at each pixel's own gain."""
        live = scene.x[:, scene.scored].std(1) > 0
        clean = scene.given["spectra"] @ scene.truth
        found, clean = (m[live][:, scene.scored] for m in (fit(scene.x), clean))
        found = found * (found * clean).sum(0) / found.square().sum(0).clamp(min=1e-30)
        return ts.metrics.snr(found.flatten(), clean.flatten())

    return quality


def product(solver, signed=True):
    def fit(x):
        # A user clamps noise for NMF, and not the marks that they do not know of.
        solution = solver.solve(x if signed else torch.where(x > -10, x.relu(), x))
        assert solution.converged
        return solution.mixing @ solution.value

    return fit


def subject(name, covers, fit, least):
    return Subject(name, covers, "spectra", partial(draw, photons=1000), fitting(fit), least)


SUBJECTS = [
    subject("NMF", ts.NMF, product(ts.NMF(3), signed=False), 23),
    subject("NMF of counts", ts.NMF, product(ts.NMF(3, "kl"), signed=False), 23),
    subject("dictionary", ts.DictionaryLearning, product(ts.DictionaryLearning(3)), 23),
    subject("robust PCA", ts.RobustPCA, ts.RobustPCA(), 22),
]
