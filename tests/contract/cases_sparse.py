import math
from dataclasses import replace
from functools import partial

import torch

import torchsep as ts
from tests.contract.case import Case, Family
from tests.outsiders import Box, LocalPower, NeighbourShrinkage, Wiener
from tests.problems import gaussian_matrix, spiky
from torchsep.operators.mixing import Mixing


def draw(batch_shape, n=24, m=36, dtype=torch.float64, nonnegative=False):
    matrix = gaussian_matrix(n, m, dtype)
    x, _ = spiky(matrix, math.prod(batch_shape), count=3, nonnegative=nonnegative)
    return x.reshape(*batch_shape, n), matrix


def awkward(arguments):
    """An all-zero item, one that is exactly an atom, a zero column, and orthonormal rows."""
    x, matrix = arguments
    matrix = torch.eye(*matrix.shape).to(matrix)
    return torch.stack([0 * x[0], matrix[:, 1], x[2]]), matrix


def family(**options):
    def rescale(arguments, factor):
        return (factor * arguments[0], arguments[1]), factor

    return Family(partial(draw, **options), (0, "x"), (0,), rescale, awkward)


class OnSpectrograms(ts.IRLS):
    """Takes the mixing matrix itself, as `ts.separate` does."""

    def solve(self, x, mixing, **options):
        return super().solve(x, Mixing(torch.as_tensor(mixing), 2), **options)


def draw_spectrograms(batch_shape):
    mixing = gaussian_matrix(2, 3)
    sources = torch.randn(*batch_shape, 3, 67, 3, dtype=torch.complex128) ** 3
    return torch.einsum("nm,...mft->...nft", mixing.to(sources), sources), mixing


def silence_and_one_source(arguments):
    x, mixing = arguments
    return torch.stack([0 * x[0], mixing[:, :1, None] * x[1, :1], x[2]]), mixing


def draw_shares(batch_shape):
    spectra = 0.2 + torch.rand(16, 20, dtype=torch.float64)
    shares = (4 * torch.randn(*batch_shape, 20, dtype=torch.float64)).softmax(-1)
    return shares @ spectra.T + 0.02 * torch.randn(*batch_shape, 16), spectra


ts.register(OnSpectrograms)
SPECTROGRAMS = replace(family(), draw=draw_spectrograms, awkward=silence_and_one_source)
WIDE, TALL, FEW = family(), family(n=30, m=12), family(n=6, m=8)
COMPLEX, NONNEGATIVE = family(dtype=torch.complex128), family(nonnegative=True)
SHARES = replace(
    family(),
    draw=draw_shares,
    rescale=lambda arguments, factor: (tuple(factor * part for part in arguments), 1),
)

CASES = [
    Case(ts.EMMAP, WIDE),
    Case(ts.EMMAP, COMPLEX, {"activity": 0.1}),
    Case(ts.ExhaustiveMAP, FEW, iterative=False),
    Case(ts.IRLS, WIDE),
    Case(ts.IRLS, COMPLEX, {"p": 0.5}),
    Case(ts.IRLS, TALL, {"sparsity": 3}),
    Case(ts.IRLS, WIDE, {"method": "regularized"}),
    Case(ts.ISTA, WIDE),
    Case(ts.ISTA, TALL, {"nonnegative": True, "momentum": False}),
    Case(ts.ISTA, COMPLEX, {"groups": 2}),
    Case(ts.ISTA, WIDE, {"matrix": "analytic"}),
    Case(ts.ISTA, WIDE, {"matrix": "learned", "shape": (24, 36)}),
    Case(ts.IHT, WIDE, {"sparsity": 3}),
    Case(ts.IHT, COMPLEX, {"init": "lstsq"}),
    Case(ts.VAMP, WIDE, waits=1),
    Case(ts.VAMP, NONNEGATIVE, {"nonnegative": True}, waits=1),
    Case(ts.ISTA, WIDE, {"relative_penalty": 0.05}, prior=NeighbourShrinkage),
    Case(ts.VAMP, WIDE, {"noise_std": 0}, prior=Wiener, waits=1),
    Case(ts.VAMP, WIDE, prior=ts.priors.ClusteredSpikes, waits=1),
    Case(ts.IRLS, WIDE, prior=LocalPower),
    Case(
        OnSpectrograms,
        SPECTROGRAMS,
        {"method": "regularized", "tol": 0.02},
        idle=("p",),  # the prior takes its place
        prior=ts.priors.SpectrogramNet,
    ),
    Case(Box, TALL),
    Case(ts.NNLS, NONNEGATIVE, reads=2),
    Case(ts.NNLS, SHARES, {"sum_to_one": True}, reads=2),
    Case(ts.SUnSAL, SHARES, waits=1),
    Case(ts.SUnSAL, SHARES, {"tol": 1e-3}, prior=ts.priors.ShareNet, waits=1),
]
