"""The kernels that a GPU takes, against those of a CPU."""

import pytest
import torch

import torchsep as ts
from torchsep.core import devices
from torchsep.linalg import kernels


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("columns", [4, 60])
def test_qr_across_the_batch_is_a_qr_up_to_any_condition(dtype, columns):
    eps = torch.finfo(dtype).eps
    u, _, vh = torch.linalg.svd(torch.randn(5, 90, columns, dtype=dtype), full_matrices=False)
    values = (eps ** torch.linspace(0, 1, 5).double())[:, None] ** torch.linspace(0, 1, columns)
    units = torch.logspace(-15, 15, columns)
    matrices = u * values[:, None].to(dtype) @ vh
    q, r = kernels.cholesky_qr(matrices * units)
    assert (q @ (r / units) - matrices).abs().max() < 20 * eps
    assert (q.mH @ q - torch.eye(columns)).abs().max() < 50 * eps
    assert not r.tril(-1).any()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_qr_across_the_batch_has_derivatives_and_serves_any_rank(dtype):
    matrices = torch.randn(2, 4, 3, dtype=dtype, requires_grad=True)
    assert torch.autograd.gradcheck(kernels.cholesky_qr, matrices, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(kernels.cholesky_qr, matrices, fast_mode=True)
    singular = matrices.detach().clone()
    singular[0, :, 1], singular[1, :, 2] = 0, singular[1, :, 0]
    q, r = kernels.cholesky_qr(singular)
    torch.testing.assert_close(q @ r, singular)
    assert max(r[0, 1, 1].abs(), r[1, 2, 2].abs()) < 1e-14


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-4), (torch.float64, 1e-9)])
def test_off_the_cpu_no_batch_goes_to_lapacks_qr(monkeypatch, dtype, error):
    A, y = torch.randn(40, 30, 14, dtype=dtype), torch.randn(40, 30, dtype=dtype)
    expected = torch.linalg.lstsq(A, y[..., None]).solution[..., 0]
    monkeypatch.setattr(devices, "is_host", lambda tensor: False)
    monkeypatch.delattr(torch.linalg, "qr")
    torch.testing.assert_close(ts.lstsq(A, y), expected, atol=error, rtol=0)
    # One column is repeated and one is zero, so only the fitted values are determined.
    wider = torch.cat([A[..., :1], A, 0 * A[..., :1]], 2)
    for solver in (ts.LevenbergMarquardt(max_iter=12, tol=0), ts.GaussNewton()):
        found = solver(lambda p, A, y: A @ p - y, 0 * wider[:, 0], wider, y)
        fitted = wider @ found[..., None]
        torch.testing.assert_close(fitted, A @ expected[..., None], atol=10 * error, rtol=0)
