import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchsep as ts
from tests.problems import gaussian_matrix, relative_error, spiky


def slides_problem(batch, snr=None):
    matrix = gaussian_matrix(128, 256)
    noise = 0 if snr is None else (32 / 128) ** 0.5 * 10 ** (-snr / 20)
    return matrix, *spiky(matrix, batch, count=32, noise=noise), noise


@pytest.mark.parametrize(
    "options",
    [
        {"p": 0.5},
        {"p": 0.9},
        {"p": 0.5, "sparsity": 32},
        {"sparsity": 32},
        {"method": "regularized"},
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_recovers_noiseless_sources_exactly(options, dtype):
    matrix, x, sources, _ = slides_problem(16)
    estimate = ts.IRLS(**options)(x.to(dtype), matrix.to(dtype))
    assert relative_error(estimate, sources).max() < 1e-3


def test_knowing_the_noise_lowers_the_error():
    matrix, x, sources, noise = slides_problem(24, snr=30)
    x, matrix = x.float(), matrix.float()
    assert relative_error(ts.IRLS()(x, matrix), sources).mean() < 0.065
    assert relative_error(ts.IRLS(noise_std=noise)(x, matrix), sources).mean() < 0.05


@pytest.mark.parametrize("count", [4, 16])
def test_p_1_is_basis_pursuit_even_where_that_fails(count):
    matrix = gaussian_matrix(24, 60)
    x, _ = spiky(matrix, 4, count=count, noise=0)
    halves = np.hstack([matrix, -matrix])
    expected = np.array([linprog(np.ones(120), A_eq=halves, b_eq=row).x for row in x.numpy()])
    np.testing.assert_allclose(
        ts.IRLS(p=1)(x, matrix), expected[:, :60] - expected[:, 60:], atol=1e-3
    )


def test_recovers_complex_sources_through_a_real_matrix():
    matrix = gaussian_matrix(30, 60)
    x, sources = spiky(matrix.to(torch.complex128), 8, count=6, noise=0)
    assert relative_error(ts.IRLS()(x, matrix), sources).max() < 1e-5


def test_repeated_rows_do_no_harm():
    matrix = gaussian_matrix(30, 60, torch.float32)
    matrix = torch.cat([matrix, matrix[:5]])
    x, sources = spiky(matrix, 8, count=4, noise=0)
    assert relative_error(ts.IRLS()(x, matrix), sources).max() < 1e-3


@pytest.mark.parametrize(("noise", "activity"), [(0.05, 0.1), (0.01, 0.15)])
def test_conjugate_gradients_reach_the_factorisations_answer(noise, activity):
    A = gaussian_matrix(60, 140)
    x, sources = spiky(A, 4, activity, noise)
    operator = ts.Operator(lambda s: s @ A.T, lambda x: x @ A, 140)
    quick, exact = (ts.IRLS(1.0, noise_std=noise)(x, each) for each in (operator, A))
    assert (quick - exact).norm() < 0.05 * (exact - sources).norm()
