import torch

import torchsep as ts
from tests.contract.case import Case, Family


def draw_parts(batch_shape):
    """Each part stands alone in some channels and samples, so that the answer is unique."""
    spectra, shares = (
        (torch.rand(*batch_shape, 2, n).double() + 0.5)
        * (torch.arange(n) % 3 != torch.arange(2)[:, None])
        for n in (9, 15)
    )
    return (spectra.mT @ shares + 0.02 + 0.05 * torch.rand(*batch_shape, 9, 15),)


def draw_coded(batch_shape):
    codes = torch.randn(*batch_shape, 3, 45) * torch.eye(3).repeat(1, 15)
    atoms = torch.randn(*batch_shape, 8, 3).double()
    return (atoms @ codes.double() + 0.02 * torch.randn(*batch_shape, 8, 45),)


def draw_spoiled(batch_shape):
    low_rank = (1 + torch.rand(*batch_shape, 15, 1)) * torch.randn(*batch_shape, 1, 21).double()
    outliers = 5 * torch.randn_like(low_rank) * (torch.rand_like(low_rank) < 0.05)
    return (low_rank + outliers + 0.01 * torch.randn_like(low_rank),)


def black_flat_and_gappy(arguments):
    x, *weight = arguments
    x[0], x[1], x[2, :, ::2], x[2, 1] = 0, 1, 0, 0
    for each in weight:
        each[1], each[2, 2], each[2, :, 3] = 0, 0, 0
    return arguments


def family(draw, weighted=False):
    def with_weights(batch_shape):
        (x,) = draw(batch_shape)
        return x, (0.5 + torch.rand_like(x))

    def rescale(arguments, factor):
        return (factor * arguments[0], *arguments[1:]), factor

    drawn, batched = (with_weights, (0, 1)) if weighted else (draw, (0,))
    return Family(drawn, (0, "x"), batched, rescale, black_flat_and_gappy)


CASES = [
    Case(ts.NMF, family(draw_parts), {"n_components": 2}),
    Case(ts.NMF, family(draw_parts, weighted=True), {"n_components": 2, "loss": "frobenius"}),
    Case(ts.NMF, family(draw_parts), {"n_components": 2, "loss": "itakura-saito"}),
    Case(
        ts.NMF, family(draw_parts, weighted=True), {"n_components": 2, "loss": "kl", "restarts": 2}
    ),
    Case(ts.DictionaryLearning, family(draw_coded, weighted=True), {"n_components": 3}),
    Case(ts.RobustPCA, family(draw_spoiled, weighted=True), idle=("edge",)),
]
