"""Least squares: the units, order and number of parameters, and a batch as long as another axis.

A scene says how to pose its problem, and each subject poses it as a user would.
"""

from functools import partial

import torch

import torchsep as ts
from tests.nuisance.frame import Nuisance, Scene, Subject

POINTS, TERMS, ORDER = 12, 4, 3
PLAIN = {"batch": 5, "copies": 1, "units": (1, 1, 1), "reversed": False}


def draw():
    return Scene(torch.empty(0), None, PLAIN)


def curve(p, t):
    return p[0] * t.cos() + p[1] * (p[2] * t).sin()


def line(p, t):
    return p[0] * t.cos() + p[1] * t.sin() + p[2] * t


class Posed:
    """Copies of a curve, each with its own parameters, as one problem of a batch.

    Every item has its own data, weights, bounds and fixed parameters, and shares the times. A zero
    weight hides a wild value, and a fixed parameter starts at the truth. So the truth is the
    answer only if each argument is read as it was meant.
    """

    def __init__(self, scene, model=curve):
        batch, self.copies = scene.given["batch"], scene.given["copies"]
        self.model, self.t = model, torch.linspace(-2, 2, POINTS).double()
        self.truth = 1 + 0.3 * torch.rand(batch, self.copies * ORDER).double()
        self.units = torch.tensor(scene.given["units"]).double().repeat(self.copies)
        self.order = torch.arange(self.copies * ORDER)
        self.order = self.order.flip(0) if scene.given["reversed"] else self.order
        self.y = torch.vmap(self.curves, (0, None))(self.truth, self.t)
        hidden = torch.rand_like(self.y).argsort(1) < 2 * self.copies
        self.y, self.weight = self.y + 9 * hidden, (0.5 + torch.rand_like(self.y)) * ~hidden
        fixed = torch.rand_like(self.truth).argsort(1) == 0
        self.start = self.given(torch.where(fixed, self.truth, 1.15 * self.truth))
        bounds = self.given(0.99 * self.truth), self.given(2 * self.truth)
        self.options = {"bounds": bounds, "fixed": fixed[:, self.order]}

    def curves(self, params, t):
        return self.model(params.view(-1, ORDER).T[..., None], t).flatten()

    def given(self, params):
        return (params * self.units)[..., self.order]

    def natural(self, params):
        return params[..., self.order] / self.units

    def decibels(self, found):
        assert found.shape == self.truth.shape
        return -20 * (self.natural(found) - self.truth).abs().max().log10()


def dense(solver, scene):
    posed = Posed(scene)

    def residual(p, t, y):
        return posed.curves(posed.natural(p), t) - y

    data = posed.t[None], posed.y
    found = solver()(residual, posed.start, *data, weight=posed.weight, **posed.options)
    return posed.decibels(found)


def terms(solver, scene):
    posed = Posed(scene)
    index = posed.order.view(-1, ORDER).repeat_interleave(TERMS, 0)
    t = posed.t.repeat(posed.copies).view(len(index), -1)
    y, weight = (part.unflatten(1, t.shape) for part in (posed.y, posed.weight))

    def residual(p, t, y):
        return curve(p / posed.units[:ORDER], t) - y

    # The times are shared by their shape alone, and the weights are given as matrices.
    kind = ts.Terms(residual, index, t, y, weight=weight.diag_embed())
    return posed.decibels(solver()(kind, posed.start, **posed.options))


def linear(method, scene):
    posed = Posed(scene, line)
    A = torch.func.jacrev(lambda p: posed.curves(posed.natural(p), posed.t))(posed.start[0])
    return posed.decibels(ts.lstsq(A, posed.y, method, weight=posed.weight))


def posed_with(name, **changes):
    return Nuisance(name, "fits", lambda scene: scene.but(given=PLAIN | changes), "batch")


NUISANCES = [
    posed_with("units of parameters", units=(1e-9, 1e7, 1e3)),
    posed_with("order of parameters", reversed=True, units=(1, 10, 100)),
    posed_with("number of parameters", copies=12),
    posed_with("batch as long as the parameters", batch=ORDER),
    posed_with("batch as long as the terms", batch=TERMS),
    posed_with("batch as long as the residuals", batch=POINTS),
]

SPARSE = (ts.LevenbergMarquardt, ts.GaussNewton, ts.GradientDescent)
SUBJECTS = [
    *(
        Subject(s.__name__, s, "fits", draw, partial(dense, s), 100, 100)
        for s in (*SPARSE, ts.Newton)
    ),
    *(
        Subject(f"{s.__name__} on terms", s, "fits", draw, partial(terms, s), 100, 100)
        for s in SPARSE
    ),
    *(
        Subject(f"lstsq by {method}", ts.lstsq, "fits", draw, partial(linear, method), 200, 200)
        for method in ("qr", "svd", "normal")
    ),
]
