import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

import torchsep as ts
from tests.problems import gaussian_matrix, mean_snr, oracle, relative_error, spiky
from torchsep.priors.spike_and_slab import spike_posterior


@pytest.mark.parametrize("given", [(0.1, 1.0, 0.01), ()])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_comes_close_to_the_oracle(given, nonnegative):
    matrix = gaussian_matrix(200, 500)
    x, sources = spiky(matrix, 48, nonnegative=nonnegative)
    found = ts.VAMP(*given, nonnegative=nonnegative)(x.float(), matrix.float())
    assert mean_snr(found, sources) > mean_snr(oracle(x, matrix, sources, 0.01), sources) - 1.2


@pytest.mark.parametrize(("dtype", "decibels"), [(torch.float32, -80), (torch.float64, -100)])
def test_noiseless_sources_reach_the_precision_of_the_dtype(dtype, decibels):
    matrix = gaussian_matrix(250, 500, dtype)
    x, sources = spiky(matrix, 16, noise=0)
    assert relative_error(ts.VAMP()(x, matrix), sources).max() < 10 ** (decibels / 20)


def test_recovers_complex_sources():
    matrix = gaussian_matrix(100, 200, torch.complex128)
    x, sources = spiky(matrix, 16)
    best = mean_snr(oracle(x, matrix, sources, 0.01), sources)
    assert mean_snr(ts.VAMP()(x, matrix), sources) > best - 1


def test_survives_an_ill_conditioned_matrix():
    left, _, right = torch.linalg.svd(gaussian_matrix(200, 400), full_matrices=False)
    matrix = left * torch.logspace(0, -2, 200) @ right
    x, sources = spiky(matrix, 16, noise=1e-3)
    best = mean_snr(oracle(x, matrix, sources, 1e-3), sources)
    assert mean_snr(ts.VAMP()(x, matrix), sources) > best - 2


@pytest.mark.parametrize("lowest", [-20, 0])
@pytest.mark.parametrize("seen", [-0.7, 0.1, 1.5])
def test_denoisers_match_quadrature(lowest, seen):
    def moment(order):
        def density(s):
            return norm.pdf(s, 0, 2**0.5) * (2 if lowest == 0 else 1) * norm.pdf(seen, s, 0.5)

        return quad(lambda s: s**order * density(s), lowest, 20, points=[0, 1])[0]

    odds, mean = 0.25 * moment(0) / norm.pdf(seen, 0, 0.5), moment(1) / moment(0)
    expected = [np.log(odds), mean, moment(2) / moment(0) - mean**2]
    actual = spike_posterior(
        lowest == 0, *torch.tensor([[seen], [0.25], [2], [np.log(0.25)]], dtype=torch.float64)
    )
    np.testing.assert_allclose(torch.cat(actual), expected, rtol=1e-7)
