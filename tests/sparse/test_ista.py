import numpy as np
import pytest
import torch
from scipy.io import loadmat
from scipy.optimize import nnls
from sklearn.linear_model import Lasso, MultiTaskLasso

import torchsep as ts
from tests.problems import gaussian_matrix, relative_error, spiky


def lasso_cost(sources, x, matrix, penalty):
    sources = torch.as_tensor(sources).double()
    return 0.5 * (x - sources @ matrix.T).square().sum(-1) + penalty * sources.abs().sum(-1)


@pytest.mark.parametrize("shape", [(40, 100), (60, 20)])
@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"momentum": False}], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_reaches_the_objective_of_scikit_learn(shape, options, dtype):
    matrix = gaussian_matrix(*shape) * torch.logspace(-0.5, 0.5, shape[1])
    x, _ = spiky(matrix, 6, count=5, noise=0.05)
    peer = Lasso(
        0.05 / shape[0],
        fit_intercept=False,
        tol=1e-13,
        max_iter=10**6,
        positive="nonnegative" in options,
    )
    expected = lasso_cost(peer.fit(matrix, x.T).coef_, x, matrix, 0.05)
    found = ts.ISTA(0.05, **options)(x.to(dtype), matrix.to(dtype))
    torch.testing.assert_close(lasso_cost(found, x, matrix, 0.05), expected, rtol=1e-6, atol=0)


def test_without_a_penalty_it_is_nnls():
    matrix, x = torch.rand(30, 12).double(), torch.randn(5, 30).double() + 1
    expected = [nnls(matrix.numpy(), row)[0] for row in x.numpy()]
    np.testing.assert_allclose(ts.ISTA(0, nonnegative=True)(x, matrix), expected, atol=1e-6)


def test_groups_give_the_multi_task_lasso():
    matrix, x = gaussian_matrix(20, 30), torch.randn(20, 3).double()
    peer = MultiTaskLasso(0.8 / 20, fit_intercept=False, tol=1e-14, max_iter=10**6)
    expected = peer.fit(matrix, x).coef_.T.ravel()
    stacked = torch.kron(matrix, torch.eye(3).double())
    for groups in (3, np.arange(90) // 3 * 2):
        found = ts.ISTA(0.8, groups=groups)(x.ravel(), stacked)
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_complex_answer_meets_the_optimality_conditions():
    matrix = gaussian_matrix(20, 40, torch.complex128)
    x, _ = spiky(matrix, 4, count=4)
    sources = ts.ISTA(0.1)(x, matrix)
    pull = (x - sources @ matrix.T) @ matrix.conj()
    active = sources != 0
    torch.testing.assert_close(pull[active], 0.1 * sources[active].sgn(), rtol=0, atol=1e-7)
    assert pull[~active].abs().max() <= 0.1 + 1e-7


def test_the_relative_penalty_is_a_share_of_the_largest_useful_one():
    matrix = gaussian_matrix(20, 40)
    x = spiky(matrix, 1, count=4)[0][0]
    assert not ts.ISTA(relative_penalty=1.001)(x, matrix).any()
    absolute = ts.ISTA(0.2 * float((x @ matrix).abs().max()))(x, matrix)
    torch.testing.assert_close(ts.ISTA(relative_penalty=0.2)(x, matrix), absolute)


def test_momentum_and_the_analytic_matrix_save_steps():
    matrix = gaussian_matrix(60, 120)
    x, sources = spiky(matrix, 8, count=8, noise=0)
    plain, fast, analytic = (
        ts.ISTA(**options).solve(x, matrix)
        for options in ({"momentum": False}, {}, {"matrix": "analytic", "relative_penalty": 0})
    )
    assert 2 * fast.iterations.sum() < plain.iterations.sum()
    assert analytic.iterations.sum() < fast.iterations.sum()
    assert relative_error(analytic.value, sources).max() < 1e-6


def test_unmixes_jasper_ridge_as_nnls_does(data_dir):
    pixels = loadmat(data_dir / "hyperspectral/jasperRidge2_R198.mat")["Y"].T
    reference = loadmat(data_dir / "hyperspectral/end4.mat")

    def error(abundances):
        shares = abundances / abundances.sum(1, keepdims=True)
        return np.sqrt(np.mean((shares - reference["A"].T) ** 2))

    peer = np.array([nnls(reference["M"], pixel.astype(float))[0] for pixel in pixels])
    found = ts.ISTA(nonnegative=True)(pixels, reference["M"])
    assert error(found.numpy()) < error(peer) + 0.02
