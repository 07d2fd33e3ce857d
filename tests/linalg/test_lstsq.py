import numpy as np
import pytest
import scipy.linalg
import torch

import torchsep as ts
from tests import nist

every_method = pytest.mark.parametrize("method", ["qr", "svd", "normal"])


def reference(A, y):
    return torch.from_numpy(scipy.linalg.lstsq(A, y, 1e-12, lapack_driver="gelsd")[0])


@every_method
@pytest.mark.parametrize(
    ("n", "p", "rank"), [(9, 4, 4), (4, 4, 4), (4, 9, 4), (9, 5, 3), (4, 9, 2)]
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gives_the_minimum_norm_answer_and_its_gradient(method, n, p, rank, dtype):
    left, right = torch.randn(n, n, rank, dtype=dtype), torch.randn(n, rank, p, dtype=dtype)
    right, y = right * torch.logspace(-1, 1, p), torch.randn(n, n, dtype=dtype)
    expected = torch.stack([reference(A, row) for A, row in zip(left @ right, y, strict=True)])
    torch.testing.assert_close(ts.lstsq(left @ right, y, method), expected)

    def solve(left, right, y):
        return ts.lstsq(left @ right, y, method)

    leaves = [part[0].clone().requires_grad_() for part in (left, right, y)]
    assert torch.autograd.gradcheck(solve, leaves, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solve, leaves, fast_mode=True)


@every_method
def test_a_singular_diagonal_keeps_its_rank_and_a_finite_gradient(method):
    A = torch.tensor([0.0, 1, 1]).diag().repeat(50, 1, 1).requires_grad_()
    solution = ts.lstsq(A, torch.tensor([1.0, 2, 3]), method)
    torch.testing.assert_close(solution, torch.tensor([0.0, 2, 3]).expand(50, 3))
    assert torch.autograd.grad(solution.sum(), A)[0].isfinite().all()


@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_bad_scaling_is_not_taken_for_low_rank(method, dtype):
    scales = torch.tensor([1e-12, 1, 1e12], dtype=dtype)
    A, truth = torch.randn(20, 3, dtype=dtype), torch.randn(3, dtype=dtype)
    torch.testing.assert_close(ts.lstsq(A * scales, A @ truth, method) * scales, truth)


@every_method
def test_weights_and_ridge_match_the_normal_equations(method):
    A, y = torch.randn(6, 3).double(), torch.randn(6).double()
    root = torch.randn(3, 2, 4).double()
    blocks, each = root @ root.mT, torch.rand(6).double()
    full = torch.block_diag(*blocks)
    for weight, matrix in [(each, each.diag()), (blocks, full), (full, full)]:
        expected = torch.linalg.solve(
            A.T @ matrix @ A + 0.3 * torch.eye(3).double(), A.T @ matrix @ y
        )
        torch.testing.assert_close(ts.lstsq(A, y, method, weight=weight, ridge=0.3), expected)


def test_each_item_may_have_its_own_ridge_and_mask():
    A, y, weight = torch.randn(6, 2).double(), torch.randn(3, 6).double(), torch.ones(3, 6)
    y[1, 4], weight[1, 4] = torch.nan, 0
    found = ts.lstsq(A, y, weight=weight, ridge=torch.tensor([1e9, 0, 0]))
    torch.testing.assert_close(found[1], reference(A[weight[1] > 0], y[1, weight[1] > 0]))
    assert found[0].abs().max() < 1e-7


def test_traces_without_reading_values():
    A, y = torch.randn(2, 6, 3), torch.randn(2, 6)
    assert ts.lstsq(A.to("meta"), y.to("meta")).shape == (2, 3)
    torch.testing.assert_close(torch.vmap(ts.lstsq)(A, y), ts.lstsq(A, y))
    weights = torch.rand(4, 6)
    mapped = torch.vmap(lambda weight: ts.lstsq(A[0], y[0], weight=weight))(weights)
    torch.testing.assert_close(mapped, ts.lstsq(A[0], y[:1].expand(4, 6), weight=weights))


def test_compiles():
    A, y = torch.randn(2, 6, 3), torch.randn(2, 6)
    compiled = torch.compile(ts.lstsq, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(A, y), ts.lstsq(A, y))


@every_method
def test_nist_linear_problems(method, data_dir):
    paths = sorted((data_dir / "nist_linear").glob("*.dat"))
    assert len(paths) == 11
    for path in paths:
        A, y, certified = nist.linear(path)[:3]
        # torch's default driver gives another answer on every call.
        by_torch = torch.linalg.lstsq(*map(torch.tensor, (A, y)), driver="gelsd")[0]
        peers = np.linalg.lstsq(A, y)[0], by_torch
        wanted = 7 if path.stem == "Filip" else max(nist.digits(b, certified) for b in peers) - 1
        assert nist.digits(ts.lstsq(A, y, method), certified) >= wanted, path.stem


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": torch.ones(4, 2)}, "right-hand sides"),
        ({"y": torch.full((4,), torch.nan)}, "y contains NaN"),
        ({"method": "lu"}, "method"),
        ({"ridge": -1}, "ridge"),
        ({"weight": -torch.ones(4)}, "negative"),
        ({"weight": torch.ones(5)}, r"weight has shape \(5,\)"),
        ({"weight": torch.ones(4, 4).triu()}, "symmetric"),
        ({"weight": 2 - torch.eye(4)}, "semi-definite"),
        ({"y": torch.ones(4, 4), "weight": torch.eye(4) + 1}, r"weight\[None\]"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        ts.lstsq(**{"A": torch.randn(4, 3), "y": torch.ones(4), **options})


@pytest.mark.slow
def test_second_derivatives_are_right_or_refused():
    A, y, change = torch.randn(7, 3).double(), torch.randn(7).double(), torch.randn(7, 3).double()

    def ours(t):
        return ts.lstsq(A + t * change, y)

    def closed_form(t):
        moved = A + t * change
        return (moved.T @ moved).inverse() @ moved.T @ y

    t, reverse, forward = torch.zeros(()).double(), torch.func.jacrev, torch.func.jacfwd
    expected = reverse(reverse(closed_form))(t)
    for outer, inner in [(reverse, reverse), (forward, reverse), (reverse, forward)]:
        torch.testing.assert_close(outer(inner(ours))(t), expected)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        forward(forward(ours))(t)
