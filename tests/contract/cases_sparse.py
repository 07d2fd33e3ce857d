import math
from functools import partial

import torch

import torchsep as ts
from tests.contract.case import Case, Family
from tests.problems import gaussian_matrix, spiky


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


WIDE, TALL, FEW = family(), family(n=30, m=12), family(n=6, m=8)
COMPLEX, NONNEGATIVE = family(dtype=torch.complex128), family(nonnegative=True)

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
    Case(ts.VAMP, WIDE),
    Case(ts.VAMP, NONNEGATIVE, {"nonnegative": True}),
]
