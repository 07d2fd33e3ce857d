import numpy as np
import pytest
import torch
from scipy.optimize import nnls

import torchsep as ts
from benchmarks.spectra_problems import jasper, mixtures, usgs
from tests.problems import gaussian_matrix
from torchsep.core import devices


def scipys(x, matrix):
    return torch.tensor(np.stack([nnls(matrix, row, maxiter=10**5)[0] for row in x]))


def conditioned(n, m, condition):
    left, right = (torch.linalg.qr(torch.randn(size, min(n, m)).double()).Q for size in (n, m))
    return left * condition ** torch.linspace(0, -1, min(n, m)).double() @ right.T


def with_copies(n, m):
    matrix = torch.rand(n, m).double()
    matrix[:, 1], matrix[:, 2], matrix[:, 3] = matrix[:, 0], 0, 2 * matrix[:, 0] + matrix[:, -1]
    return matrix


def bumps(n, m):
    return (-30 * (torch.linspace(0, 1, n)[:, None] - torch.rand(m).double()) ** 2).exp()


MATRICES = {
    "gaussian": gaussian_matrix,
    "positive": lambda n, m: torch.rand(n, m).double(),
    "low rank": lambda n, m: gaussian_matrix(n, 2) @ gaussian_matrix(2, m),
    "copies": with_copies,
    "uneven": lambda n, m: gaussian_matrix(n, m) * 10 ** (12 * torch.rand(m).double() - 6),
    "condition 1e8": lambda n, m: conditioned(n, m, 1e8),
    "bumps": bumps,
    "integers": lambda n, m: torch.randint(-1, 2, (n, m)).double(),
}
every_matrix = pytest.mark.parametrize("kind", MATRICES)
SIZES = [(1, 5), (3, 6), (30, 5), (12, 12), (40, 18), (10, 40)]


def problems(kind):
    """Data near the cone of the columns, inside it, far from it, and zero."""
    for n, m in SIZES:
        matrix = MATRICES[kind](n, m)
        inside = (torch.rand(12, m) * (torch.rand(12, m) < 0.4)).double() @ matrix.T
        noise = torch.tensor([0, 1e-6, 0.01, 10]).repeat(3)[:, None] * torch.randn_like(inside)
        yield torch.cat([inside + noise * inside.std(), 0 * inside[:1]]), matrix


def cost(x, matrix, sources):
    return (x - sources @ matrix.T).norm(dim=1)


@every_matrix
def test_the_cost_is_scipys(kind):
    for x, matrix in problems(kind):
        found = ts.NNLS()(x, matrix)
        assert (found >= 0).all()
        least = cost(x, matrix, scipys(x, matrix))
        rounding = 1e-11 * x.norm(dim=1) + 1e-14 * found @ matrix.norm(dim=0)
        assert (cost(x, matrix, found) <= least * (1 + 1e-7) + rounding).all()


@pytest.mark.parametrize("condition", [1, 1e3, 1e6])
@pytest.mark.parametrize("columns", [1, 4, 6, 25])
@pytest.mark.parametrize("noise", [0, 1e-6, 1])
def test_a_unique_answer_is_scipys_to_1e_8(condition, columns, noise):
    matrix = conditioned(40, columns, condition)
    x = (torch.rand(30, columns).double() - 0.3).relu() @ matrix.T + noise * torch.randn(30, 40)
    expected = scipys(x, matrix)
    error = (ts.NNLS()(x, matrix) - expected).abs().amax(1)
    assert (error <= 1e-8 * expected.amax(1)).all()


@every_matrix
@pytest.mark.parametrize("sum_to_one", [False, True])
def test_penalty_and_sum_meet_the_optimality_conditions(kind, sum_to_one):
    for x, matrix in problems(kind):
        penalty = 0.03 * float((x @ matrix).abs().median())
        found = ts.NNLS(penalty, sum_to_one)(x, matrix)
        slope = (x - found @ matrix.T) @ matrix - penalty
        lengths = matrix.norm(dim=0)
        scale = (x.norm(dim=1) + found @ lengths)[:, None] * lengths + penalty
        if sum_to_one:
            torch.testing.assert_close(found.sum(1), torch.ones(13).double(), atol=1e-10, rtol=0)
            # The shortest column in use shows the multiplier most exactly.
            shortest = torch.where(found > 0, lengths, torch.inf).argmin(1, keepdim=True)
            slope, scale = slope - slope.gather(1, shortest), scale + scale.gather(1, shortest)
        assert (found >= 0).all()
        assert (torch.where(found > 0, slope.abs(), slope) <= 1e-8 * scale + 1e-14).all()


@pytest.mark.parametrize("options", [{}, {"penalty": 0.01}, {"sum_to_one": True}])
def test_a_few_dozen_shared_columns_take_about_one_step(options):
    matrix = torch.rand(60, 30).double()
    x = mixtures(matrix, 100, 12, 30)[0]
    quick = ts.NNLS(**options).solve(x, matrix)
    plain = ts.NNLS(**options).solve(x, matrix, start=torch.zeros(30))
    assert quick.iterations.float().mean() < 1.5 < 10 < plain.iterations.float().mean()
    torch.testing.assert_close(quick.value, plain.value, atol=1e-10, rtol=0)


def test_sum_to_one_with_the_identity_projects_on_the_simplex():
    x = torch.randn(20, 9).double()
    ordered = x.sort(1, descending=True).values
    shift = ((ordered.cumsum(1) - 1) / torch.arange(1, 10)).amax(1, keepdim=True)
    torch.testing.assert_close(ts.NNLS(sum_to_one=True)(x, torch.eye(9)), (x - shift).relu())


@pytest.mark.parametrize("columns", [4, 15])
def test_each_item_may_have_its_own_matrix_and_weights(columns, monkeypatch):
    monkeypatch.setattr(devices, "_CPU_CHUNK_BYTES", 30_000)
    matrices, x = torch.randn(7, 20, columns).double(), torch.randn(7, 20).double()
    weight = torch.rand(7, 20).double() * (torch.rand(7, 20) < 0.9)
    gappy = x.masked_fill(weight == 0, torch.nan)
    for matrix, weights in ((matrices, weight), (matrices[0], weight), (matrices, weight[0])):
        found = ts.NNLS()(gappy if weights.ndim == 2 else x, matrix, weight=weights)
        parts = zip(found, x, matrix.expand_as(matrices), weights.sqrt().expand_as(x), strict=True)
        for sources, data, own, root in parts:
            torch.testing.assert_close(sources, scipys([root * data], root[:, None] * own)[0])


@pytest.mark.parametrize("sum_to_one", [False, True])
def test_any_start_gives_the_same_fit_and_a_good_one_sooner(sum_to_one):
    matrix, solver = with_copies(12, 30), ts.NNLS(sum_to_one=sum_to_one)
    x = torch.rand(5, 12).double()
    cold = solver.solve(x, matrix)
    for start in (torch.ones(30), 1e6 * torch.randn(5, 30), torch.zeros(30), cold.value):
        warm = solver.solve(x, matrix, start=start)
        assert warm.converged.all()
        torch.testing.assert_close(warm.value @ matrix.T, cold.value @ matrix.T)
    assert warm.iterations.max() <= 2


@pytest.mark.parametrize("solver", [ts.NNLS(), ts.NNLS(0.1), ts.NNLS(sum_to_one=True)], ids=repr)
@pytest.mark.parametrize("shape", [(9, 4), (2, 9, 8), (6, 14)])
def test_the_implicit_gradient_matches_finite_differences(solver, shape):
    rows = shape[-2]
    leaves = (0.5 + torch.randn(2, rows), torch.rand(shape), 0.5 + torch.rand(rows))
    leaves = [leaf.double().requires_grad_() for leaf in leaves]
    assert torch.autograd.gradcheck(lambda x, A, w: solver(x, A, weight=w), leaves, fast_mode=True)


def test_the_fixed_way_stays_at_the_answer():
    matrix, x = torch.rand(20, 10).double(), torch.rand(8, 20).double()
    torch.testing.assert_close(ts.NNLS(max_iter=30, tol=0)(x, matrix), scipys(x, matrix))


def test_a_very_wide_matrix_needs_no_gram_matrix():
    matrix, x = (
        torch.rand(6, 60_000).double(),
        torch.rand(2, 6).double() - 2 * torch.eye(2, 6) / 3 - 0.1,
    )
    torch.testing.assert_close(ts.NNLS()(x, matrix), scipys(x, matrix))


def test_complex_data_and_operators_are_refused():
    with pytest.raises(TypeError, match="must be real"):
        ts.NNLS()(torch.ones(3, dtype=torch.complex64), torch.eye(3))
    with pytest.raises(TypeError, match="entries of A"):
        ts.NNLS()(torch.ones(3), ts.operators.DCT(3))
    with pytest.raises(ValueError, match="weight"):
        ts.NNLS()(torch.ones(3), torch.eye(3), weight=-torch.ones(3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_real_spectra_give_scipys_answer(data_dir, dtype):
    scene, library = jasper(data_dir), usgs(data_dir)
    for x, matrix in ((scene.x.T[::5], scene.spectra), (mixtures(library, 30, 5, 40)[0], library)):
        x, matrix = x.to(dtype), matrix.to(dtype)
        expected = scipys(x.double(), matrix.double())
        tolerance = (1e-8 if dtype == torch.float64 else 1e-6) * float(expected.max())
        torch.testing.assert_close(ts.NNLS()(x, matrix).double(), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("solver", [ts.NNLS(0.1), ts.NNLS(sum_to_one=True)], ids=repr)
def test_second_derivatives_match_finite_differences(solver):
    leaves = [
        part.double().requires_grad_() for part in (0.5 + torch.randn(2, 9), torch.rand(9, 4))
    ]
    assert torch.autograd.gradgradcheck(solver, leaves, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (5, 1), (20, 20), (200, 150)])
def test_sources_that_are_all_positive_are_found(shape):
    matrix, sources = torch.randn(shape).double(), 1 + torch.rand(40, shape[1]).double()
    torch.testing.assert_close(ts.NNLS()(sources @ matrix.T, matrix), sources)
    assert ts.NNLS()([1, 2, 3], torch.eye(3)).tolist() == pytest.approx([1, 2, 3])


def test_a_band_that_no_spectrum_uses_is_not_dead():
    matrix = torch.rand(20, 3).double().index_fill(0, torch.tensor([0, 7]), 0)
    x = mixtures(matrix, 100, 2, 30)[0] * matrix.any(1)
    assert not ts.NNLS(sum_to_one=True).solve(x, matrix).cautions
    x[:, 5] = 0
    assert ts.NNLS().solve(x, matrix).cautions[0].startswith("band 5 is dead")
    assert not ts.NNLS().solve(x, matrix, weight=x[0] != 0).cautions
