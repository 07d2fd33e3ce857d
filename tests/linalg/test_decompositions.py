import subprocess
import sys

import pytest
import torch

from torchsep.extend import cholesky, eigh, svd
from torchsep.linalg import lu

both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


def shrunk(matrix, decompose=svd):
    u, values, vh = decompose(matrix)
    return u * values.log1p()[..., None, :] @ vh


def root(matrix):
    values, vectors = eigh(matrix @ matrix.mH)
    return vectors * values.sqrt()[..., None, :] @ vectors.mH


@both_dtypes
@pytest.mark.parametrize("shape", [(2, 5, 3), (2, 3, 5), (4, 4)])
def test_values_and_first_derivatives_are_those_of_torch(dtype, shape):
    matrix = torch.randn(shape, dtype=dtype, requires_grad=True)
    expected = shrunk(matrix, lambda m: torch.linalg.svd(m, full_matrices=False))
    torch.testing.assert_close(shrunk(matrix), expected)
    assert torch.autograd.gradcheck(shrunk, matrix, check_forward_ad=True, fast_mode=True)
    if shape[-2] <= shape[-1]:
        torch.testing.assert_close(root(matrix) @ root(matrix), matrix @ matrix.mH)
        assert torch.autograd.gradcheck(root, matrix, check_forward_ad=True, fast_mode=True)


@pytest.mark.parametrize("leading", [lambda m: svd(m)[0][:, :2], lambda m: eigh(m)[1][:, -2:]])
def test_a_projection_has_its_derivative_at_repeated_and_zero_values(leading):
    turn = torch.linalg.qr(torch.randn(4, 4).double())[0]
    matrix = (turn * torch.tensor([3.0, 3, 0, 0]) @ turn.T).requires_grad_()
    assert torch.autograd.gradcheck(lambda m: leading(m + m.T) @ leading(m + m.T).T, matrix)


@pytest.mark.parametrize("decompose", [svd, eigh, cholesky])
def test_a_bad_matrix_leaves_the_others_and_all_gradients_finite(decompose):
    sound = torch.tensor([[2.0, 1], [1, 3]])
    matrices = torch.stack([sound, torch.eye(2), 0 * sound, torch.nan * sound]).requires_grad_()
    parts = decompose(matrices)
    for part, alone in zip(parts, decompose(sound), strict=True):
        torch.testing.assert_close(part[0], alone)
    sum(part.nan_to_num().sum() for part in parts).backward()
    assert matrices.grad.isfinite().all()
    assert parts[1].tolist()[2:] == [False] * 2 or parts[decompose is svd][3].isnan().all()


def test_a_second_derivative_is_refused():
    with pytest.raises(NotImplementedError, match="no second derivative"):
        torch.autograd.functional.hessian(lambda m: svd(m)[1].sum(), torch.randn(3, 3))


@pytest.mark.parametrize("order", [3, 100])
def test_lu_agrees_with_torch_one_matrix_at_a_time(order):
    matrices, columns = (
        torch.randn(2, 1, order, order).double(),
        torch.randn(2, 1, order, 2).double(),
    )
    last = matrices[1, 0]
    torch.testing.assert_close(lu.inverse(matrices)[1, 0], torch.linalg.inv(last))
    torch.testing.assert_close(matrices @ lu.solve(matrices, columns), columns)
    torch.testing.assert_close([p[1, 0] for p in lu.slogdet(matrices)], [*torch.slogdet(last)])


@pytest.mark.slow
def test_lu_of_a_batch_of_large_matrices_is_right_after_set_num_threads():
    script = """
import torch
from torchsep.linalg import lu
torch.set_num_threads(2)
for order in (96, 160, 300):
    a = torch.randn(4, order, order, dtype=torch.float64, requires_grad=True)
    assert (a @ lu.inverse(a) - torch.eye(order)).abs().max() < 1e-6
    assert (lu.solve(a, a) - torch.eye(order)).abs().max() < 1e-6
    lu.slogdet(a)[1].sum().backward()
    assert (a.mT @ a.grad - torch.eye(order)).abs().max() < 1e-6
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=200)
