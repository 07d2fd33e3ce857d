"""Solvers under TF32, and with NaN in failed factorisations."""

import pytest
import torch

import torchsep as ts
from tests.contract.cases import (
    DEVICE,
    assert_near,
    draw,
    every_case,
    loss_of,
    map_tensors,
    unrolled,
)
from tests.contract.cuda import CONVOLUTION_SWITCH, LikeCuda, rounds

pytestmark = pytest.mark.usefixtures("tf32")


def switches():
    return torch.get_float32_matmul_precision(), rounds(CONVOLUTION_SWITCH)


def test_the_imitation_rounds_and_spoils():
    a = torch.randn(1, 30, 30)
    with LikeCuda():
        errors = [a[0] @ a[0], torch.conv1d(a, a[0, :, :, None])[0]]
        assert torch.linalg.cholesky_ex(-a @ a.mT).L.isnan().all()
    for product in errors:
        assert 1e-4 < (product - a[0].double() @ a[0].double()).abs().max() < 0.1


@every_case
def test_tf32_changes_no_classical_answer_and_stays_switched_on(case):
    arguments = draw(case, dtype=torch.float32)
    with LikeCuda():
        solution = case.build().solve(*arguments)
    assert switches() == ("high", True)
    assert solution.converged.all()
    assert_near(solution.value, case.build()(*arguments), 1e-4)


@every_case
def test_failed_factorisations_and_tf32_leave_gradients_finite(case):
    arguments = case.family.awkward(draw(case, dtype=torch.float32))
    leaves = map_tensors(lambda a: a.detach().clone().requires_grad_(), arguments)
    solver = unrolled(case) if case.iterative else case.build()
    with LikeCuda():
        value = solver.solve(*leaves).value
        loss_of(value).backward()
    assert value.isfinite().all()
    for leaf in [*leaves, *solver.parameters()]:
        assert getattr(leaf, "grad", None) is None or leaf.grad.isfinite().all()


def test_lstsq_and_implicit_gradients_keep_their_digits():
    A, x = torch.randn(30, 10).to(DEVICE), torch.randn(4, 30).to(DEVICE).requires_grad_()
    solver = ts.ISTA(0.1, implicit=True)

    def results():
        return ts.lstsq(A, x), torch.autograd.grad(solver(x, A).sum(), x)[0]

    with LikeCuda():
        solution, gradient = results()
    assert_near(solution, results()[0], 1e-6)
    assert_near(gradient, results()[1], 1e-5)


def test_eigh_gets_a_large_batch_in_parts(monkeypatch):
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda m: sizes.append(len(m)) or eigh(m))
    x, solver = torch.rand(33_000, 2, 12), ts.NonNegativeICA(max_iter=1, tol=0)
    assert_near(solver(x)[-3:], solver(x[-3:]), 1e-4)
    assert max(sizes) < 20_000
