import torch

import torchsep as ts
from tests.contract.case import Case, Family


def family(draw_sources):
    def draw(batch_shape):
        mixing = torch.randn(*batch_shape, 3, 3).double() + 2 * torch.eye(3)
        return (mixing @ draw_sources(torch.rand(*batch_shape, 3, 400).double()),)

    return Family(
        draw, (0, "x"), (0,), lambda arguments, factor: ((factor * arguments[0],), 1), awkward
    )


def awkward(arguments):
    """Silence, data that are already white, and a repeated channel."""
    (x,) = arguments
    centred = x[1] - x[1].mean(1, keepdim=True)
    root = torch.linalg.cholesky(centred @ centred.T / x.shape[2])
    return (torch.stack([0 * x[0], torch.linalg.solve(root, x[1]), x[2, [0, 1, 1]]]),)


def spectrograms(channels=2, bins=5):
    def draw(batch_shape):
        shape = (*batch_shape, channels, bins, 40)
        levels = (2 * torch.randn(*batch_shape, channels, 1, 40)).exp()
        levels[..., 2:, :, :] = 0.01  # further channels add a steady background
        mixing = torch.randn(*batch_shape, bins, channels, channels, dtype=torch.complex128)
        sources = levels * torch.randn(shape, dtype=torch.complex128)
        return (torch.einsum("...fnk,...kft->...nft", mixing + 2 * torch.eye(channels), sources),)

    def awkward(arguments):
        """Silence, silent bins with a silent stretch, and a repeated channel."""
        (x,) = arguments
        x[0], x[1, :, 2:4], x[1, ..., :9], x[2, 1] = 0, 0, 0, x[2, 0]
        return (x,)

    return Family(draw, (0, "x"), (0,), lambda arguments, c: ((c * arguments[0],), c), awkward)


def draw_scenes(batch_shape):
    spectra = torch.rand(*batch_shape, 12, 3).double() ** 2
    shares = (3 * torch.randn(*batch_shape, 3, 60)).double().softmax(-2)
    return (spectra @ shares + 0.02 * torch.rand(*batch_shape, 12, 60),)


def black_flat_and_gappy(arguments):
    (x,) = arguments
    x[0], x[1], x[2, :, ::2] = 0, 1, 0
    return (x,)


SCENES = Family(draw_scenes, (0, "x"), (0,), lambda x, c: ((c * x[0],), 1), black_flat_and_gappy)
PEAKED = family(lambda uniform: uniform.log() ** 2 * torch.randn_like(uniform).sign())
NONNEGATIVE = family(lambda uniform: -uniform.log())

CASES = [
    # The Hessian of peaked sources stays above its floor.
    Case(ts.RelativeNewtonICA, PEAKED, waits=1, idle=("floor",)),
    Case(ts.RelativeNewtonICA, PEAKED, {"density": "logcosh", "n_components": 2}, waits=1),
    Case(
        ts.RelativeNewtonICA,
        PEAKED,
        {"density": "modulus", "smoothing": 0.1, "block_size": 2},
        waits=1,
        idle=("floor",),
    ),
    Case(ts.NonNegativeICA, NONNEGATIVE, waits=1),
    Case(ts.NonNegativeICA, NONNEGATIVE, {"method": "geodesic"}, waits=1),
    Case(ts.IVA, spectrograms()),
    Case(ts.IVA, spectrograms(channels=3), {"n_components": 2}, prior=ts.priors.LowRank),
    Case(ts.IVA, spectrograms(bins=9), prior=ts.priors.TalkerNet),
    Case(ts.ArchetypalAnalysis, SCENES, {"n_components": 3, "restarts": 2, "tol": 3e-3}),
]
