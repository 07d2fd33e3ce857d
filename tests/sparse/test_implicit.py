import pytest
import torch

import torchsep as ts
from tests.problems import gaussian_matrix, spiky

CASES = [
    (ts.ISTA, {"penalty": 0.05, "step": 0.5}, torch.float64, (12, 20)),
    (ts.ISTA, {"relative_penalty": 0.05, "nonnegative": True}, torch.float64, (20, 8)),
    (ts.ISTA, {"penalty": 0.1, "groups": 2}, torch.complex128, (12, 20)),
    (ts.IRLS, {"noise_std": 0.05}, torch.float64, (12, 20)),
    (ts.IRLS, {"noise_std": 0.05, "p": 1}, torch.complex128, (12, 20)),
    (ts.IRLS, {}, torch.float64, (6, 10)),
]


def gradients(solver, x, matrix):
    leaves = [x.clone().requires_grad_(), matrix.clone().requires_grad_()]
    return torch.autograd.grad(solver(*leaves).real.cos().sum(), leaves)


@pytest.mark.parametrize(("solver", "options", "dtype", "shape"), CASES, ids=str)
def test_implicit_gradients_match_finite_differences_and_unrolling(solver, options, dtype, shape):
    matrix = gaussian_matrix(*shape, dtype)
    x, _ = spiky(matrix, 2, count=3, noise=0.05)
    implicit = solver(**options, implicit=True, tol=1e-12, max_iter=20_000)
    leaves = (x.clone().requires_grad_(), matrix.clone().requires_grad_())
    assert torch.autograd.gradcheck(implicit, leaves, atol=1e-4, fast_mode=True)
    unrolled = gradients(solver(**options, tol=0, max_iter=1000), x, matrix)
    for actual, expected in zip(gradients(implicit, x, matrix), unrolled, strict=True):
        torch.testing.assert_close(actual, expected, rtol=1e-3, atol=1e-4)
