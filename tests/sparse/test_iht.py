import pytest
import torch

import torchsep as ts
from tests.problems import gaussian_matrix, oracle, relative_error, spiky


@pytest.mark.parametrize("init", ["zero", "lstsq"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_recovers_sources_whatever_the_column_norms(init, dtype):
    matrix = gaussian_matrix(100, 200, dtype)
    x, sources = spiky(matrix, 8, count=10, noise=0)
    norms = torch.logspace(-3, 3, 200).double()
    found = ts.IHT(10, init=init)(x, matrix * norms)
    assert relative_error(found * norms, sources).max() < 1e-7


def test_ends_at_least_squares_on_its_support_and_never_goes_uphill():
    matrix = gaussian_matrix(40, 80)
    x, _ = spiky(matrix, 8, count=12, noise=0.1)
    solution = ts.IHT(6).solve(x, matrix, history=True)
    assert ((solution.value != 0).sum(1) == 6).all()
    assert relative_error(solution.value, oracle(x, matrix, solution.value, 0)).max() < 1e-7
    assert ((x - solution.history @ matrix.T).norm(dim=-1).diff(dim=0) < 1e-12).all()
