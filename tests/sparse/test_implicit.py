import pytest
import torch

import torchsep as ts
from tests.problems import gaussian_matrix, spiky
from torchsep.operators.mixing import Mixing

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


@pytest.mark.slow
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


def assert_slope(function, point, tolerance=1e-5):
    """The gradient of a number, along a random line, against a central difference."""
    line, leaf = torch.randn_like(point), point.clone().requires_grad_()
    expected = (function(point + 1e-7 * line) - function(point - 1e-7 * line)) / 2e-7
    found = (torch.autograd.grad(function(leaf), leaf)[0] * line).sum()
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=0)


@pytest.mark.parametrize("options", [{"method": "regularized"}, {"sparsity": 2}], ids=str)
def test_a_smoothing_or_loading_that_follows_the_steps_is_differentiated_too(options):
    matrix, solver = gaussian_matrix(8, 16), ts.IRLS(**options, implicit=True, tol=1e-10)
    x, _ = spiky(matrix, 1, count=2, noise=0.02)
    assert_slope(lambda x: solver.solve(x, matrix).value.sin().sum(), x, 1e-3)


def test_the_implicit_gradient_on_a_mixture_of_whole_signals():
    mixing = Mixing(gaussian_matrix(2, 3), 1)
    solver = ts.IRLS(noise_std=0.05, implicit=True, tol=1e-12)
    assert_slope(lambda x: solver(x, mixing).sin().sum(), torch.randn(2, 10).double(), 1e-3)


@pytest.mark.parametrize("steps", [1, 8])
def test_vamps_gradient_follows_the_turning_of_the_singular_vectors(steps):
    matrix, solver = gaussian_matrix(12, 20), ts.VAMP(max_iter=steps, tol=0)
    x, _ = spiky(matrix, 2, count=2, noise=0.1)
    assert_slope(lambda A: solver(x, A).sin().sum(), matrix)


@pytest.mark.parametrize("solver", [ts.EMMAP(), ts.VAMP()], ids=repr)
def test_the_answer_for_dense_sources_has_the_gradient_of_least_squares(solver):
    matrix = gaussian_matrix(12, 6)
    x = (1 + torch.rand(2, 6).double()) @ matrix.T

    def by_least_squares(x, A):
        return x @ A.pinverse().T

    expected = gradients(by_least_squares, x, matrix)
    torch.testing.assert_close(gradients(solver, x, matrix), expected)
