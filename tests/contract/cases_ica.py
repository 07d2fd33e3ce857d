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


PEAKED = family(lambda uniform: uniform.log() ** 2 * torch.randn_like(uniform).sign())
NONNEGATIVE = family(lambda uniform: -uniform.log())


@ts.register
class Logistic(torch.nn.Module):
    """A density with a learned lopsidedness, whose derivatives come from autograd."""

    def __init__(self):
        super().__init__()
        self.lean = torch.nn.Parameter(torch.tensor(0.1))

    def forward(self, u):
        return torch.logaddexp(u * (1 + self.lean), -u)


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
    Case(ts.RelativeNewtonICA, PEAKED, prior=Logistic, waits=1, idle=("floor",)),
    Case(ts.NonNegativeICA, NONNEGATIVE, waits=1),
    Case(ts.NonNegativeICA, NONNEGATIVE, {"method": "geodesic"}, waits=1),
]
