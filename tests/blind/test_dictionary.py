import numpy as np
import pytest
import torch
from sklearn.decomposition import sparse_encode

import torchsep as ts
from benchmarks import factorisation_problems as problems


@pytest.mark.parametrize(("seed", "unit", "missing"), [(1, 1e-4, 0), (2, 1e5, 0), (3, 1, 0.2)])
def test_planted_atoms_are_found_at_the_defaults(seed, unit, missing):
    x, truth = problems.planted(seed=seed)
    seen = np.random.default_rng(seed).random(x.shape) >= missing
    x = np.where(seen, unit * x, np.nan).astype(np.float32)
    solution = ts.DictionaryLearning(50).solve(x, seen if missing else None)
    assert solution.converged
    assert problems.found(solution.mixing, truth) >= 0.95
    torch.testing.assert_close(solution.mixing.norm(dim=0), torch.ones(50))


def test_the_codes_are_the_lassos_and_the_atoms_go_into_sparse_solvers():
    x, _ = problems.planted(8, 10, 200, 2)
    solution = ts.DictionaryLearning(10, tol=1e-7).solve(30 * x)
    penalty, atoms = float(solution.penalty), solution.mixing.numpy()
    expected = sparse_encode(30 * x.T, atoms.T, algorithm="lasso_lars", alpha=penalty).T
    np.testing.assert_allclose(solution.value, expected, atol=1e-3)
    np.testing.assert_allclose(ts.ISTA(penalty)(30 * x.T, solution.mixing).T, expected, atol=1e-3)
    cost = np.square(30 * x - atoms @ expected).sum() / 2 + penalty * np.abs(expected).sum()
    assert float(solution.cost) == pytest.approx(cost)


def test_weights_multiply_the_squared_error():
    x, truth = problems.planted(8, 10, 6, 2)
    weight = 9 * np.random.default_rng(0).random(x.shape)
    found = ts.DictionaryLearning(10, 0.3, tol=1e-8)(x, weight, mixing=truth)
    for column, root, codes in zip(x.T, np.sqrt(weight).T, found.T, strict=True):
        arguments = (root * column)[None], truth.T * root
        expected = sparse_encode(*arguments, algorithm="lasso_lars", alpha=0.3)[0]
        np.testing.assert_allclose(codes, expected, atol=1e-5)


def test_an_atom_that_the_start_leaves_unused_is_replaced():
    x, truth = problems.planted(200, 6, 120, 1, snr=40)
    # Beside so high a penalty, no sample can afford an atom that points nowhere.
    solution = ts.DictionaryLearning(6, penalty=0.8).solve(x)
    assert problems.found(solution.mixing, truth) == 1


def test_more_atoms_than_samples_are_refused():
    with pytest.raises(ValueError, match="n_components is 9, but x has 8 samples"):
        ts.DictionaryLearning(9)(torch.randn(20, 8))
