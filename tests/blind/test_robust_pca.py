import numpy as np
import pytest
import torch

import torchsep as ts
from benchmarks import factorisation_problems as problems


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize(
    ("shape", "rank", "share", "size", "dtype"),
    [
        ((120, 150), 3, 0.3, 10, np.float64),
        ((150, 100), 8, 0.1, 1e8, np.float64),
        ((60, 300), 2, 0.2, 0.1, np.float32),
        ((100, 100), 4, 0.0, 0, np.float32),
    ],
)
def test_the_low_rank_part_and_its_rank_are_exact(shape, rank, share, size, dtype, given):
    x, truth = problems.spoiled(*shape, rank, share, size, seed=7)
    solution = ts.RobustPCA(rank if given else None).solve(x.astype(dtype))
    assert solution.converged
    assert solution.rank == rank
    assert problems.decibels(solution.value, truth) < -100
    np.testing.assert_allclose(solution.value + solution.sparse, x, rtol=1e-5, atol=1e-5)
    basis = solution.mixing
    torch.testing.assert_close(basis @ basis.T @ solution.value, solution.value, rtol=0, atol=1e-4)


def test_missing_entries_are_filled_in_beside_one_sided_outliers_and_an_offset():
    x, truth = problems.spoiled(120, 150, 3, 0.15)
    seen = np.random.default_rng(0).random(x.shape) > 0.4
    x = np.where(seen, 50 + truth + np.abs(x - truth), np.nan)
    solution = ts.RobustPCA().solve(x, seen)
    assert solution.converged
    assert problems.decibels(solution.value - 50, truth) < -80
    assert not solution.sparse[~seen].any()


def test_in_noise_it_is_near_pca_of_the_data_without_their_outliers():
    x, truth = problems.spoiled(100, 200, 3, 0.1)
    noise = np.random.default_rng(1).normal(0, 0.1, x.shape)
    u, s, vh = np.linalg.svd(truth + noise, full_matrices=False)
    solution = ts.RobustPCA().solve(x + noise)
    assert (solution.status, solution.rank) == (ts.Status.CONVERGED, 3)
    best = problems.decibels(u[:, :3] * s[:3] @ vh[:3], truth)
    assert problems.decibels(solution.value, truth) < best + 4


@pytest.mark.parametrize(
    ("rank", "share", "size"), [(3, 0.47, 10), (3, 0.6, 10), (3, 0.6, 0.3), (40, 0.1, 10)]
)
def test_a_failure_is_never_converged(rank, share, size):
    x, truth = problems.spoiled(100, 120, rank, share, size)
    solution = ts.RobustPCA(max_iter=100).solve(x)
    assert problems.decibels(solution.value, truth) > -60
    assert not solution.converged


def test_a_rank_above_the_size_is_refused():
    with pytest.raises(ValueError, match="rank is 6"):
        ts.RobustPCA(6)(torch.randn(5, 20))


@pytest.mark.slow
def test_the_escalators_background_has_no_people(data_dir):
    x = torch.from_numpy(problems.escalator(data_dir))
    solution, median = ts.RobustPCA().solve(x), x.median(1, keepdim=True).values
    people = (x - median).abs() > 80
    assert solution.converged
    assert (solution.sparse[people].abs() > 40).float().mean() > 0.95
    assert (solution.value - median)[people].abs().median() < 20
