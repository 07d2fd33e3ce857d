import pytest
import torch

from torchsep.linalg import factor
from torchsep.linalg.conjugate_gradient import conjugate_gradient


@pytest.mark.parametrize("order", range(1, 9))
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_positive_systems_are_solved_and_others_flagged(order, dtype):
    root = torch.randn(order, order, 2 * order, dtype=dtype)
    matrix, rhs = root @ root.mH, torch.randn(order, order, dtype=dtype)
    expected = torch.linalg.solve(matrix, rhs[..., None])[..., 0]
    matrix[0] *= -1
    solution, definite = factor.solve_positive(matrix, rhs)
    assert definite.tolist() == [False] + [True] * (order - 1)
    torch.testing.assert_close(solution[1:], expected[1:])


def test_the_eigenvalue_bound_is_tight_from_above():
    root = torch.randn(20, 12, 30).double()
    ratio = factor.eigenvalue_bound(root @ root.mT)[:, 0] / torch.linalg.svdvals(root)[:, 0] ** 2
    assert ((ratio >= 1 - 1e-12) & (ratio < 1.05)).all()


def test_conjugate_gradients_are_exact_in_as_many_steps_as_unknowns():
    root, rhs = torch.randn(6, 20).double(), torch.randn(3, 6).double()
    matrix = root @ root.T
    torch.testing.assert_close(conjugate_gradient(lambda z: z @ matrix, rhs, 6) @ matrix, rhs)
