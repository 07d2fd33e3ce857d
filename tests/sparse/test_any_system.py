"""On systems of any shape, and sources that are not sparse: a right answer, or a word why not."""

import pytest
import torch

import torchsep as ts
from tests.problems import gaussian_matrix, mean_snr, relative_error, spiky

SPIKY = [ts.EMMAP(), ts.VAMP(max_iter=60), ts.ExhaustiveMAP()]
OTHERS = [
    ts.IRLS(max_iter=100),
    ts.ISTA(max_iter=500),
    ts.ISTA(matrix="analytic", max_iter=100),
    ts.IHT(max_iter=200),
]


def each(solvers):
    return pytest.mark.parametrize("solver", solvers, ids=lambda s: type(s).__name__)


def with_condition(rows, columns, condition):
    left, _, right = torch.linalg.svd(torch.randn(rows, columns).double(), full_matrices=False)
    return left * condition ** -torch.linspace(0, 1, min(rows, columns)) @ right


def observed(sources, matrix, noise):
    x = sources @ matrix.T
    return x + noise * x.square().mean(1, keepdim=True).sqrt() * torch.randn_like(x)


@each([ts.EMMAP(), ts.VAMP(), ts.ExhaustiveMAP(), ts.IRLS(), ts.ISTA()])
def test_the_identity_gives_the_data_back(solver):
    expected = torch.tensor([1.0, 2, 3])
    torch.testing.assert_close(solver([1, 2, 3], torch.eye(3)), expected, atol=0.01, rtol=0)


def test_iht_says_that_its_sparsity_is_too_low_unless_the_user_chose_it():
    with pytest.warns(ts.ConvergenceWarning, match="raise sparsity"):
        ts.IHT()([1, 2, 3], torch.eye(3))
    assert ts.IHT(2)([1, 2, 3], torch.eye(3)).tolist() == [0, 2, 3]


@each(SPIKY)
@pytest.mark.parametrize("shape", [(1, 1), (4, 1), (2, 2), (6, 6), (20, 6)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_dense_sources_are_found_where_the_data_determine_them(solver, shape, dtype):
    matrix = with_condition(*shape, 3).to(dtype)
    sources = torch.randn(8, shape[1], dtype=dtype)
    solution = solver.solve(sources @ matrix.T, matrix)
    assert solution.converged.all()
    assert relative_error(solution.value, sources).max() < 0.05


@each([*SPIKY[:2], *OTHERS])
@pytest.mark.parametrize(
    ("shape", "condition"),
    [((16, 32), 3), ((16, 16), 3), ((16, 16), 1e5), ((32, 12), 1e4)],
    ids=str,
)
def test_no_wrong_answer_for_dense_sources_is_called_converged(solver, shape, condition):
    matrix, sources = with_condition(*shape, condition), torch.randn(8, shape[1]).double()
    solution = solver.solve(observed(sources, matrix, 0.01), matrix)
    assert not (solution.converged & (relative_error(solution.value, sources) > 0.2)).any()


@each([ts.EMMAP(), ts.VAMP(), ts.IRLS(), ts.ISTA(), ts.IHT()])
@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (12, 4), (20, 20), (40, 100)], ids=str)
def test_sparse_sources_set_off_no_warning(solver, shape):
    matrix = with_condition(*shape, 3)
    sources = spiky(matrix, 6, count=max(min(shape) // 10, 1))[1]
    found = solver(observed(sources, matrix, 0.01), matrix)
    assert relative_error(found, sources).max() < 0.05


@each(SPIKY[:2])
def test_noise_of_the_given_level_has_no_sources(solver):
    x, matrix = 0.1 * torch.randn(4, 30), torch.eye(30)
    assert type(solver)(0.1, 1, 0.1)(x, matrix).norm() < 0.5 * x.norm()


def test_a_dense_answer_keeps_its_place_in_the_batch_and_states_its_error():
    matrix, sources = with_condition(40, 20, 3), torch.randn(40, 20).double()
    sources[::2, 2:] = 0
    x = sources @ matrix.T + 0.01 * torch.randn(40, 40)
    solution = ts.VAMP().solve(x, matrix, history=True)
    least_squares = x @ matrix.pinverse().T
    assert (
        mean_snr(solution.value[1::2], sources[1::2])
        > mean_snr(least_squares[1::2], sources[1::2]) - 0.5
    )
    assert (
        mean_snr(solution.value[::2], sources[::2]) > mean_snr(least_squares[::2], sources[::2]) + 6
    )
    assert torch.equal(solution.history[-1], solution.value)
    true = (solution.value - sources)[1::2].square().sum()
    assert 0.5 < solution.expected_error[1::2].sum() / true < 1.5


def test_non_negative_sources_stay_so():
    matrix, sources = gaussian_matrix(12, 6), torch.randn(16, 6).double()
    sources[8:] = sources[8:].abs() + 0.5
    found = ts.VAMP(nonnegative=True, max_iter=60).solve(sources @ matrix.T, matrix).value
    assert (found >= 0).all()
    torch.testing.assert_close(found[8:], sources[8:])
