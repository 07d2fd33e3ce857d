import itertools

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import torchsep as ts
from tests.problems import gaussian_matrix, mean_snr, oracle, relative_error, spiky

MATRICES = {
    "unit columns": gaussian_matrix,
    "[-1, 1]": lambda n, m: 2 * torch.rand(n, m, dtype=torch.float64) - 1,
    "[0, 1]": lambda n, m: torch.rand(n, m, dtype=torch.float64),
}


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("n", [200, 350])
@pytest.mark.parametrize(("given", "margin"), [((0.1, 1.0, 0.01), 2), ((), 3)])
def test_comes_close_to_the_oracle(kind, n, given, margin):
    matrix = MATRICES[kind](n, 500)
    x, sources = spiky(matrix, 24)
    solution = ts.EMMAP(*given).solve(x.float(), matrix.float())
    assert solution.converged.all()
    assert solution.iterations.float().median() <= 25
    best = mean_snr(oracle(x, matrix, sources, 0.01), sources)
    assert mean_snr(solution.value, sources) > best - margin


def test_complex_sources_come_close_to_the_oracle():
    matrix = gaussian_matrix(100, 200, torch.complex128)
    x, sources = spiky(matrix, 16)
    best = mean_snr(oracle(x, matrix, sources, 0.01), sources)
    assert mean_snr(ts.EMMAP()(x, matrix), sources) > best - 2


def test_noiseless_sources_are_exact():
    matrix = gaussian_matrix(100, 200)
    x, sources = spiky(matrix, 16, noise=0)
    assert relative_error(ts.EMMAP()(x, matrix), sources).max() < 1e-5


def test_mostly_finds_the_exact_map_estimate():
    matrix = gaussian_matrix(9, 12)
    x, _ = spiky(matrix, 200, count=2)
    exact = ts.ExhaustiveMAP(0.15, 1.0, 0.01)(x, matrix)
    found = ts.EMMAP(0.15, 1.0, 0.01).solve(x, matrix).value
    assert (relative_error(found, exact) < 1e-3).float().mean() > 0.85


@pytest.mark.parametrize("shape", [(4, 6), (7, 5)])
def test_exhaustive_map_is_the_most_probable_support(shape):
    matrix = 3 * gaussian_matrix(*shape)
    x, _ = spiky(matrix, 12, activity=0.3, noise=0.2)
    activity, source, noise, A = 0.3, 1.5, 0.2, matrix.numpy()

    def covariance(gates):
        return source**2 * (A * gates) @ A.T + noise**2 * np.eye(len(A))

    supports = np.array(list(itertools.product([0, 1], repeat=shape[1])))
    scores = [
        multivariate_normal(cov=covariance(gates)).logpdf(x.numpy())
        + gates.sum() * np.log(activity / (1 - activity))
        for gates in supports
    ]
    expected = [
        source**2 * gates * (A.T @ np.linalg.solve(covariance(gates), data))
        for gates, data in zip(supports[np.argmax(scores, 0)], x.numpy(), strict=True)
    ]
    actual = ts.ExhaustiveMAP(activity, source, noise)(x, matrix)
    np.testing.assert_allclose(actual, expected, atol=1e-9)


def test_exhaustive_map_estimates_its_parameters():
    matrix = gaussian_matrix(8, 10)
    x, sources = spiky(matrix, 50, count=2, noise=1e-3)
    assert relative_error(ts.ExhaustiveMAP()(x, matrix), sources).median() < 5e-3


def test_exhaustive_map_states_its_limit():
    with pytest.raises(ValueError, match=r"17 columns.*at most 16"):
        ts.ExhaustiveMAP()(torch.ones(5), torch.ones(5, 17))
    with pytest.raises(TypeError, match="cannot be unrolled"):
        ts.ExhaustiveMAP().unroll(2)


def test_rounding_the_last_gates_saves_steps_and_loses_nothing():
    A = gaussian_matrix(200, 500, torch.float32)
    x, sources = spiky(A, 32, noise=0.01)
    quick, patient = (ts.EMMAP(tol=tol).solve(x, A) for tol in (None, 1e-4))
    assert quick.converged.all()
    assert quick.iterations.sum() < 0.8 * patient.iterations.sum()
    assert mean_snr(quick.value, sources) > mean_snr(patient.value, sources) - 0.15
    assert ((quick.value != 0) != (patient.value != 0)).sum() < 0.02 * (sources != 0).sum()
