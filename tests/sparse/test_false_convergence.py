"""Inputs on which a sparse solver is tempted to call a wrong answer converged."""

import itertools

import pytest
import torch
from scipy.io import loadmat

import torchsep as ts
from tests.problems import gaussian_matrix, relative_error, spiky
from torchsep.linalg import factor
from torchsep.training import SparseData

ALISTA = ts.ISTA(matrix="analytic")


@pytest.mark.parametrize("size", [(2, 3), (3, 6), (4, 8), (4, 4), (6, 3)])
def test_alista_finds_one_atom_of_a_tiny_system(size):
    matrix = torch.tensor([[1, 0, 0.6], [0, 1, 0.8]]) if size == (2, 3) else gaussian_matrix(*size)
    torch.testing.assert_close(
        ALISTA(matrix.T, matrix), torch.eye(size[1]).to(matrix), rtol=0, atol=0.02
    )


def test_alista_reports_a_wrong_support():
    matrix = gaussian_matrix(40, 80)
    x, sources = spiky(matrix, 40, count=17, noise=0)
    solution = ALISTA.solve(x, matrix)
    errors = relative_error(solution.value, sources)
    assert 5 < solution.converged.sum() < 35
    assert errors[solution.converged].max() < 0.1
    assert solution.converged[errors < 0.01].all()


def test_a_high_penalty_may_still_give_zeros():
    solver = ts.ISTA(matrix="analytic", relative_penalty=2)
    assert not solver(torch.randn(4, 8), torch.randn(8, 16)).any()


@pytest.mark.parametrize(
    ("solver", "weak"),
    [(ALISTA, 1e-2), *itertools.product([ts.EMMAP(), ts.VAMP(), ts.IHT(2)], [1e-2, 1e-4])],
    ids=lambda value: repr(value)[:6],
)
@pytest.mark.parametrize("rows", [30, 100])
def test_an_atom_far_shorter_than_the_others_is_found(solver, weak, rows):
    matrix = gaussian_matrix(rows, 2 * rows)
    matrix[:, :6] *= weak
    sources = torch.eye(7, 2 * rows).double()
    solution = solver.solve(sources @ matrix.T, matrix)
    assert solution.converged.sum() >= (5 if isinstance(solver, ts.VAMP) else 7)
    assert relative_error(solution.value, sources)[solution.converged].max() < 0.02


def test_alista_reports_a_short_atom_that_its_penalty_prices_out():
    matrix = gaussian_matrix(30, 60)
    matrix[:, :6] *= 1e-4
    assert ALISTA.solve(matrix.T[:7], matrix).converged.tolist() == [False] * 6 + [True]


def test_unconverged_vamp_returns_its_best_iterate():
    matrix = torch.rand(30, 60).double() ** 0.1
    x, _ = spiky(matrix, 12, count=8, nonnegative=True, noise=0.1)
    solution = ts.VAMP(nonnegative=True, max_iter=40, damping=1).solve(x, matrix, history=True)
    failed = solution.status == ts.Status.MAX_ITER
    misfits = (solution.history @ matrix.T - x).norm(dim=2)[:, failed]
    assert (misfits[-1] > 1.01 * misfits.amin(0)).any()
    torch.testing.assert_close((solution.value @ matrix.T - x).norm(dim=1)[failed], misfits.amin(0))


def test_abundances_of_a_real_library_stay_plausible(data_dir):
    spectra = loadmat(data_dir / "hyperspectral/USGS_1995_Library.mat")["datalib"][:, 3:]
    library = torch.tensor(spectra)
    shares = torch.rand(60, 498).double() * (torch.rand(60, 498).argsort(1) < 5)
    clean = shares / shares.sum(1, keepdim=True) @ library.T
    x = clean + 10**-1.5 * clean.square().mean(1, keepdim=True).sqrt() * torch.randn_like(clean)
    solution = ts.VAMP(nonnegative=True).solve(x, library)
    assert not solution.converged.all()
    assert solution.value.max() < 1.5


def test_a_failed_factorisation_has_a_finite_value_and_no_gradient():
    matrices = (
        torch.eye(8) * torch.tensor([2.0, -1, 0, torch.nan])[:, None, None]
    ).requires_grad_()
    solution, definite = factor.solve_positive(matrices, torch.ones(4, 8))
    solution.sum().backward()
    assert definite.tolist() == [True, False, False, False]
    assert solution.isfinite().all()
    assert not matrices.grad[1:].any()
    torch.testing.assert_close(matrices.grad[0], torch.full((8, 8), -0.25))


def test_deep_irls_has_finite_gradients_where_its_factorisations_fail():
    data = SparseData(64, 128, 0.04, matrix="positive", noise_std=0, batch_size=32)
    for number in range(4):
        net, (x, matrix, sources) = ts.IRLS(0.5).unroll(20), data.draw("train", number)
        (net(x, matrix) - sources).square().mean().backward()
        assert all(parameter.grad.isfinite().all() for parameter in net.parameters())


def test_an_item_that_blows_up_leaves_the_shared_gradient_of_the_others():
    class Fragile(torch.nn.Module):
        def forward(self, noisy, noise_std):
            return noisy * (0.9 + 1e30 * (noisy.mean(1, keepdim=True) - 0.5).relu())

    def gradient(x):
        matrix = torch.eye(4).requires_grad_()
        solution = ts.ISTA(prior=Fragile()).solve(x, matrix)
        assert solution.converged.tolist() == [False] * (len(x) - 1) + [True]
        return torch.autograd.grad(solution.value[-1].sum(), matrix)[0]

    x = torch.tensor([[1.0, 1, 1, 1], [1, -2, 0, 0]])
    torch.testing.assert_close(gradient(x), gradient(x[1:]))


@pytest.mark.parametrize("sources", [torch.float32, torch.complex64])
def test_an_operator_with_complex_data_may_insist_on_its_sources_dtype(sources):
    matrix = torch.randn(24, 32, dtype=sources)

    def adjoint(x):
        back = torch.fft.ifft(x, norm="ortho")
        return (back if sources.is_complex else back.real) @ matrix.conj()

    operator = ts.Operator(lambda s: torch.fft.fft(s @ matrix.T, norm="ortho"), adjoint, 32)
    truth = torch.eye(2, 32, dtype=sources)
    torch.testing.assert_close(ts.ISTA()(operator(truth), operator), truth, rtol=0, atol=0.01)
