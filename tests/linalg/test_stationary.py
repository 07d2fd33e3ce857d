import pytest
import torch

import torchsep as ts
from torchsep.linalg.stationary import with_minimum_gradient


def gradient(curvatures):
    """Of the sum of the `z` with `curvatures * z = b`, by `b`."""
    b = torch.zeros_like(curvatures).requires_grad_()
    z = with_minimum_gradient(0 * b, lambda z: curvatures * z - b, torch.ones_like(b))
    return torch.autograd.grad(z.sum(), b)[0]


def test_the_gradient_is_right_or_warns():
    curvatures = torch.logspace(0, -3, 500, dtype=torch.float64)[None]
    torch.testing.assert_close(gradient(curvatures), 1 / curvatures)
    with pytest.warns(ts.ConvergenceWarning, match="implicit gradient is inexact"):
        gradient(curvatures**4)
