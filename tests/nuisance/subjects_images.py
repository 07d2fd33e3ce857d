"""`restore` and the classical `PlugAndPlay`, on blurred, masked and undersampled images."""

import torch
from scipy.signal import fftconvolve

import torchsep as ts
from benchmarks.image_problems import motorcycle
from tests.nuisance.frame import Nuisance, Scene, Subject
from torchsep.operators import Blur, Fourier, Mask

SIDE, NOISE = 80, 0.01
WHOLE = motorcycle()[:, 92:188, 142:238]
KERNEL = torch.eye(7).flip(0) / 7
# The faults lie in the upper rows, and the answer is scored on the others.
REST = (..., slice(36, -8), slice(8, -8))
CLASSICAL = ts.PlugAndPlay(ts.priors.PatchShrinkage(stride=2), annealing=0.85)


def photographed(truth, kernel=KERNEL):
    clean = Blur(kernel, truth.shape)(truth)
    return Scene(clean + NOISE * torch.randn(clean.shape), truth, {"kernel": KERNEL}, REST)


def blurred():
    return photographed(WHOLE.mean(0)[8:-8, 8:-8])


def masked():
    truth, mask = blurred().truth, torch.rand(SIDE, SIDE) < 0.5
    return Scene(mask * (truth + NOISE * torch.randn(SIDE, SIDE)), truth, {"op": Mask(mask)}, REST)


def scanned(real):
    rows = (torch.fft.fftfreq(SIDE).abs() < 0.1) | (torch.rand(SIDE) < 0.3)
    truth, op = blurred().truth, Fourier(rows[:, None], (SIDE, SIDE), real=real)
    noise = NOISE * torch.randn(SIDE, SIDE, dtype=torch.complex64) * rows[:, None]
    return Scene(op(truth) + noise, truth, {"op": op}, REST)


def psnr(found, scene):
    found = found.abs() if found.is_complex() else found
    found = (found - scene.given.get("offset", 0)) / scene.given.get("gain", 1)
    found = found.movedim(-1, 0) if found.shape[-1] == 3 else found
    return -10 * (found - scene.truth)[scene.scored].square().mean().log10()


def by_the_solver(scene):
    op = scene.given.get("op") or Blur(scene.given["kernel"], scene.x.shape)
    return psnr(CLASSICAL(scene.x, op), scene)


def by_restore(scene):
    return psnr(ts.restore(scene.x, scene.given.get("op"), psf=scene.given.get("kernel")), scene)


def with_gain(scene):
    return scene.but(x=3e4 * scene.x, given=scene.given | {"gain": 3e4})


def with_offset(scene):
    seen = scene.given["op"](torch.ones(SIDE, SIDE)) if "op" in scene.given else 1
    return scene.but(x=scene.x + 50 * seen, given=scene.given | {"offset": 50})


def in_colour(last):
    def spoil(scene):
        coloured = photographed(WHOLE[:, 8:-8, 8:-8])
        return coloured.but(x=coloured.x.movedim(0, -1)) if last else coloured

    return spoil


def padded(scene):
    x = scene.x.clone()
    x[:24], x[:, :5] = 0, 0
    return scene.but(x=x)


def with_bright(area, value):
    """The scene itself is so bright there."""

    def spoil(scene):
        light = torch.zeros(SIDE, SIDE)
        light[area] = value
        op = scene.given.get("op") or Blur(KERNEL, light.shape)
        return scene.but(x=scene.x + op(light))

    return spoil


def clipped(scene):
    return scene.but(x=with_bright(slice(4, 28), 2.0)(scene).x.clamp(max=1))


def with_hot_pixels(value):
    def spoil(scene):
        x = scene.x.clone()
        x[40:70:10, 15:70:20] = value
        return scene.but(x=x)

    return spoil


def under_the_mask(value):
    def spoil(scene):
        return scene.but(x=torch.where(scene.x == 0, value, scene.x))

    return spoil


def not_wrapping(scene):
    x = torch.tensor(fftconvolve(WHOLE.mean(0), KERNEL, "same"))[8:-8, 8:-8]
    return scene.but(x=x + NOISE * torch.randn(SIDE, SIDE))


def with_a_wrong_kernel(scene):
    return photographed(scene.truth, torch.eye(5).flip(0) / 5)


def turned(scene):
    return scene.but(x=scene.x * torch.tensor(2j).exp())


SUBJECTS = [
    Subject(f"{name}-{kind}", covers, kind, draw, quality, least, tells=tells)
    for name, covers, quality in (
        ("PlugAndPlay", ts.PlugAndPlay, by_the_solver),
        ("restore", ts.restore, by_restore),
    )
    for kind, draw, least, tells in (
        ("blurred", blurred, 23, ("a wrong kernel",)),
        ("masked", masked, 22, ()),
        ("complex k-space", lambda: scanned(False), 23, ()),
        ("real k-space", lambda: scanned(True), 24, ()),
    )
]
EVERY_KIND = ("blurred", "masked", "complex k-space", "real k-space")
SPOILS = [
    ("a gain", with_gain, EVERY_KIND),
    ("an offset", with_offset, EVERY_KIND),
    ("a star", with_bright((slice(12, 14), slice(30, 32)), 300.0), ("blurred", "masked")),
    ("colours first", in_colour(False), ("blurred",)),
    ("colours last", in_colour(True), ("blurred",)),
    ("a padded border", padded, ("blurred", "masked")),
    ("a clipped sky", clipped, ("blurred", "masked")),
    ("hot pixels", with_hot_pixels(1.5), ("blurred",)),
    ("very hot pixels", with_hot_pixels(1e4), ("blurred",)),
    ("edges that do not wrap around", not_wrapping, ("blurred",)),
    ("a wrong kernel", with_a_wrong_kernel, ("blurred",)),
    ("1e20 under the mask", under_the_mask(1e20), EVERY_KIND[1:]),
    ("NaN under the mask", under_the_mask(torch.nan), EVERY_KIND[1:]),
    ("a constant phase", turned, EVERY_KIND[2:]),
]
NUISANCES = [
    Nuisance(name, kind, spoil, "does not match") for name, spoil, kinds in SPOILS for kind in kinds
]
