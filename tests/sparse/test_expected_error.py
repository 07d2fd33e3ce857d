import pickle

import pytest
import torch

import torchsep as ts
from benchmarks.calibration import decibels
from tests.outsiders import Wiener
from tests.problems import gaussian_matrix, spiky


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "sizes", "allowed"),
    [(ts.VAMP(), [200, 500, 1000], 1), (ts.EMMAP(), [200], 2)],
    ids=["V", "E"],
)
def test_the_median_miss_is_small_from_easy_to_unrecoverable(solver, sizes, allowed):
    true, expected = decibels(solver, sizes, 8)
    assert true.min() < -40
    assert true.max() > -3
    assert (expected - true).abs().median() < allowed
    assert (expected[true > -6] > -12).float().mean() > 0.95


@pytest.mark.parametrize("solver", [ts.VAMP(), ts.EMMAP(), ts.VAMP(max_iter=20, tol=0)], ids=repr)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_it_is_in_the_users_units_and_has_the_batchs_shape(solver, dtype):
    matrix = gaussian_matrix(100, 160, dtype) * (0.5 + torch.rand(160))
    x, sources = spiky(matrix, 12)
    solution = solver.solve(1e3 * x.view(3, 4, 100), 0.01 * matrix)
    assert solution.expected_error.shape == (3, 4)
    true = (solution.value - 1e5 * sources.view(3, 4, 160)).abs().square().sum()
    assert 0.6 < solution.expected_error.sum() / true < 1.6


def test_vamps_probabilities_and_variances_are_calibrated():
    matrix = gaussian_matrix(100, 200)
    x, sources = spiky(matrix, 200, noise=0.1)
    solution = ts.VAMP().solve(x, matrix)
    for low in (0.0, 0.2, 0.5, 0.9):
        chosen = (low <= solution.activity) & (solution.activity <= low + 0.3)
        share = (sources[chosen] != 0).double().mean()
        assert share == pytest.approx(float(solution.activity[chosen].mean()), abs=0.06)
        errors = (solution.value - sources)[chosen].square()
        assert 0.7 < errors.mean() / solution.variance[chosen].mean() < 1.4


def test_another_prior_gives_variances_but_no_probabilities():
    matrix = gaussian_matrix(20, 30)
    solution = ts.VAMP(prior=Wiener()).solve(spiky(matrix, 2)[0], matrix)
    assert solution.activity is None
    assert (solution.variance > 0).all()


def test_emmaps_error_is_that_of_the_data_as_they_were():
    matrix = gaussian_matrix(40, 60)
    x, _ = spiky(matrix, 2)
    first, second = (ts.EMMAP().solve(x, matrix) for _ in range(2))
    expected = first.expected_error
    x.zero_(), matrix.zero_()
    torch.testing.assert_close(pickle.loads(pickle.dumps(second)).expected_error, expected)


@pytest.mark.parametrize(
    ("name", "value"),
    [("noise_std", 0.1), ("noise_std", 0.03), ("source_std", 5), ("activity", 0.01)],
)
def test_emmap_warns_of_a_parameter_that_the_data_contradict(name, value):
    matrix, true = gaussian_matrix(200, 400), {"activity": 0.1, "source_std": 1, "noise_std": 0.01}
    x, _ = spiky(matrix, 4)
    assert ts.EMMAP(**true).solve(x, matrix).contradictions == ()
    with pytest.warns(ts.ConvergenceWarning, match=f"contradict {name}={value}"):
        ts.EMMAP(**true | {name: value})(x, matrix)


@pytest.mark.parametrize("noise", [0.001, 0.05, 0.3])
@pytest.mark.parametrize("rows", [24, 100])
def test_true_parameters_are_not_contradicted(noise, rows):
    matrix = gaussian_matrix(rows, 2 * rows)
    for x in spiky(matrix, 5, noise=noise)[0]:
        assert ts.EMMAP(0.1, 1, noise).solve(x, matrix).contradictions == ()
