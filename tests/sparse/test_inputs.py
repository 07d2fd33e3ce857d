import numpy as np
import pytest
import torch

import torchsep as ts
from tests.problems import gaussian_matrix, relative_error, spiky

every_solver = pytest.mark.parametrize(
    "solver", [ts.EMMAP, ts.ExhaustiveMAP, ts.IRLS, ts.ISTA, ts.IHT, ts.VAMP]
)


@every_solver
def test_silence_gives_zeros_in_no_step(solver):
    solution = solver().solve(torch.zeros(2, 8), gaussian_matrix(8, 12, torch.float32))
    assert solution.converged.all()
    assert not solution.value.any()
    assert not solution.iterations.any()


@every_solver
@pytest.mark.parametrize("shape", [(10, 12), (20, 12)])
def test_a_zero_column_gets_a_zero_source(solver, shape):
    matrix = gaussian_matrix(*shape)
    matrix[:, 3] = 0
    x = 2 * matrix[:, 5] + 1e-3 * torch.randn(shape[0])
    found = solver().solve(x, matrix).value
    assert found[3].abs() < 1e-9
    assert found[5] == pytest.approx(2, abs=0.05)


@every_solver
def test_each_item_may_have_its_own_matrix(solver):
    matrices = torch.stack([gaussian_matrix(10, 12) for _ in range(3)])
    x = matrices[:, :, 0] - matrices[:, :, 4] + 0.01 * torch.randn(2, 3, 10)
    together = solver().solve(x, matrices).value
    torch.testing.assert_close(together[1, 2], solver().solve(x[1, 2], matrices[2]).value)


@pytest.mark.parametrize("solver", [ts.EMMAP, ts.IRLS, ts.ISTA, ts.IHT, ts.VAMP])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_scale_of_the_matrix_does_not_matter(solver, factor):
    matrix = gaussian_matrix(40, 60, torch.float32)
    x, sources = spiky(matrix, 4, count=4, noise=1e-3)
    assert relative_error(factor * solver()(x, factor * matrix), sources).max() < 0.02


@pytest.mark.parametrize(
    ("x", "A", "dtype"),
    [
        (np.ones(3, np.int16), np.eye(3, dtype=int), torch.float64),
        (np.ones(3, np.uint16), torch.eye(3), torch.float32),
        ([1.0, 1.0, 1.0], torch.eye(3), torch.float32),
        (torch.ones(3), np.eye(3), torch.float64),
        (np.ones(3, ">f4")[::-1], torch.eye(3), torch.float32),
        (torch.ones(3), torch.eye(3, dtype=torch.complex64), torch.complex64),
    ],
)
def test_the_widest_floating_dtype_wins(x, A, dtype):
    torch.testing.assert_close(ts.ISTA(0.25)(x, A), torch.full((3,), 0.75, dtype=dtype))


@pytest.mark.parametrize(
    ("solver", "x", "A", "message"),
    [
        (ts.EMMAP(), torch.ones(5), torch.ones(4, 5), "transposed"),
        (ts.EMMAP(), torch.ones(4), torch.ones(4), r"A must have shape \(..., n, m\)"),
        (ts.EMMAP(), torch.ones(0, 4), torch.ones(4, 5), "x is empty"),
        (ts.IRLS(), torch.ones(2, 4), torch.ones(3, 4, 5), "do not broadcast"),
        (ts.IRLS(), torch.ones(4), torch.full((4, 5), torch.inf), "A contains NaN or Inf"),
        (ts.IRLS(), "mix.wav", torch.ones(4, 5), "x must be a tensor"),
        (ts.IHT(6), torch.ones(4), torch.ones(4, 5), "only 5 columns"),
        (ts.IRLS(sparsity=6), torch.ones(4), torch.ones(4, 5), "only 5 columns"),
        (ts.ISTA(groups=2), torch.ones(4), torch.ones(4, 5), "does not divide"),
        (ts.ISTA(nonnegative=True), 1j * torch.ones(4), torch.ones(4, 5), "complex"),
        (ts.VAMP(nonnegative=True), 1j * torch.ones(4), torch.ones(4, 5), "complex"),
    ],
)
def test_bad_input_is_refused_with_its_cause(solver, x, A, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solver(x, A)


@pytest.mark.parametrize(
    ("solver", "option"),
    [
        (ts.EMMAP, {"activity": 1.0}),
        (ts.EMMAP, {"noise_std": float("nan")}),
        (ts.VAMP, {"damping": 0}),
        (ts.IRLS, {"p": 1.5}),
        (ts.IRLS, {"method": "sparsity"}),
        (ts.ISTA, {"penalty": -1}),
        (ts.ISTA, {"matrix": "learned"}),
        (ts.ISTA, {"nonnegative": "yes"}),
        (ts.IHT, {"sparsity": 2.5}),
    ],
    ids=str,
)
def test_bad_options_are_refused_by_name(solver, option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        solver(**option)
