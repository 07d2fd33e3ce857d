import torch

import torchsep as ts
from tests.contract.case import Case, Family


def residual(params, t, y):
    return params[0] * torch.exp(-params[1] * t) - y


def draw(batch_shape):
    t = torch.linspace(0, 3, 12).double().expand(*batch_shape, 12).clone()
    truth = 1 + torch.rand(*batch_shape, 2).double()
    y = truth[..., :1] * torch.exp(-truth[..., 1:] * t) + 0.02 * torch.randn_like(t)
    return residual, truth * torch.tensor([0.7, 1.4]), t, y


def rescale(arguments, factor):
    function, start, t, y = arguments
    change = start.new_tensor([factor, 1])
    return (function, start * change, t, factor * y), change


def awkward(arguments):
    """Residuals that are exactly zero, a column of zeros in the Jacobian, and a start of zero."""
    function, start, t, y = arguments
    start[0, 0], y[0], t[1], start[2] = 0, 0, 0, 0
    return function, start, t, y


DECAY = Family(draw, (3, "data"), (1, 2, 3), rescale, awkward)

CASES = [
    Case(ts.GradientDescent, DECAY),
    Case(ts.Newton, DECAY, prevented=("checkpoint", "export")),
    Case(ts.GaussNewton, DECAY),
    # No step on this problem is refused.
    Case(ts.LevenbergMarquardt, DECAY, idle=("up",)),
]
