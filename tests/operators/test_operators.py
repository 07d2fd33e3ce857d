import copy

import numpy as np
import pytest
import torch
from scipy import ndimage, signal

import torchsep as ts
from tests.contract.cuda import LikeCuda
from tests.problems import gaussian_matrix, relative_error, spiky


def matrix_free(matrix):
    return ts.Operator(lambda s: s @ matrix.T, lambda x: x @ matrix.conj(), matrix.shape[1])


@pytest.mark.parametrize("taps", [(4,), (5,), (130,), (3, 4), (12, 13)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_convolution_is_scipys_and_its_adjoint_fits(taps, dtype):
    kernels = torch.randn(2, 3, *taps, dtype=dtype)
    sources = torch.randn(3, *(count + 7 for count in taps), dtype=dtype)
    operator = ts.Convolution(kernels)
    expected = [
        sum(signal.convolve(s, k, "same") for s, k in zip(sources.numpy(), row, strict=True))
        for row in kernels.numpy()
    ]
    image = operator(sources)
    np.testing.assert_allclose(image, expected, atol=1e-10)
    data = torch.randn_like(image)
    torch.testing.assert_close(
        (data.conj() * image).sum(), (operator.adjoint(data).conj() * sources).sum()
    )


@pytest.mark.parametrize("padding", ["zeros", "circular"])
def test_ista_on_a_convolution_equals_ista_on_its_matrix(padding):
    kernels = torch.randn(2, 3, 5).double() * torch.tensor([[0.1], [1], [5]])
    operator, x = ts.Convolution(kernels, padding), torch.randn(2, 50).double()
    matrix = operator(torch.eye(150).double().reshape(150, 3, 50)).flatten(1).T
    solver = ts.ISTA(relative_penalty=0.1, continuation=False)
    torch.testing.assert_close(
        solver(x, operator).flatten(), solver(x.flatten(), matrix), atol=1e-5, rtol=0
    )


def test_circular_convolution_wraps_around():
    kernel, image = np.random.default_rng(0).normal(size=(3, 5)), np.arange(56.0).reshape(7, 8)
    blurred = ts.Convolution(kernel[None, None], padding="circular")(image[None])
    np.testing.assert_allclose(blurred[0], ndimage.convolve(image, kernel, mode="wrap"))


@pytest.mark.parametrize("solver", [ts.ISTA(), ts.IHT(5), ts.IHT(5, init="lstsq"), ts.IRLS()])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_a_pair_of_functions_serves_as_its_matrix(solver, dtype):
    matrix = gaussian_matrix(50, 80, dtype)
    x, _ = spiky(matrix, 3, count=5, noise=0)
    assert relative_error(solver(x, matrix_free(matrix)), solver(x, matrix)).max() < 1e-3


@pytest.mark.parametrize("solver", [ts.ISTA(), ts.IHT(12), ts.IRLS()])
def test_spikes_are_deconvolved(solver):
    operator = ts.Convolution(torch.randn(1, 2, 5, 5))
    sources = torch.zeros(2, 24, 24)
    sources[0, 3::9, 4::12], sources[1, 7::10, 2::8] = 1, -2
    assert (solver(operator(sources), operator) - sources).abs().max() < 0.02


def test_gradients_reach_what_the_functions_close_over():
    matrix = gaussian_matrix(6, 9).requires_grad_()
    x, solver = torch.randn(6).double(), ts.ISTA(0.1, max_iter=5, tol=0)
    assert torch.autograd.gradcheck(lambda A: solver(x, matrix_free(A)), matrix, fast_mode=True)


@pytest.mark.parametrize("solver", [ts.EMMAP(), ts.VAMP(), ts.IRLS(sparsity=2)])
def test_a_solver_that_needs_entries_says_so(solver):
    with pytest.raises(TypeError, match="needs the entries"):
        solver(torch.ones(4), matrix_free(torch.randn(4, 6)))


@pytest.mark.parametrize("wrong", [lambda A: 2 * A, lambda A: A.flip(0), torch.linalg.inv])
def test_a_wrong_adjoint_is_refused(wrong):
    matrix = torch.randn(30, 30)
    operator = ts.Operator(lambda s: s @ matrix.T, lambda x: x @ wrong(matrix), 30)
    with pytest.raises(ValueError, match="adjoint does not match"):
        ts.ISTA()(torch.ones(30), operator)


def test_factorisations_are_kept(monkeypatch):
    matrix = gaussian_matrix(20, 30)
    x, operator = spiky(matrix, 2, count=2)[0], ts.as_operator(matrix)
    first = ts.VAMP()(x, operator)
    monkeypatch.delattr(torch.linalg, "eigh")
    assert torch.equal(ts.VAMP()(x, operator), first)


def optimiser_step(operator, x):
    optimiser = torch.optim.SGD(operator.parameters(), 0.1)
    ts.VAMP(max_iter=3, tol=0)(x, operator).sum().backward()
    optimiser.step()


@pytest.mark.parametrize(
    "change",
    [
        lambda operator, x: operator.matrix.data.mul_(2),
        lambda operator, x: operator.matrix.detach().numpy().__imul__(3),
        lambda operator, x: operator.to(torch.float32),
        lambda operator, x: operator.load_state_dict({"matrix": gaussian_matrix(20, 30)}),
        optimiser_step,
    ],
)
def test_a_cache_never_goes_stale(change):
    matrix = gaussian_matrix(20, 30)
    x, operator = spiky(matrix, 2, count=2)[0].float(), ts.as_operator(torch.nn.Parameter(matrix))
    solver = ts.VAMP(max_iter=5, tol=0)
    with torch.no_grad():
        solver(x, operator)
    change(operator, x)
    with torch.no_grad():
        expected = solver(x, operator.matrix.clone())
        assert torch.equal(solver(x, operator), expected)
        assert torch.equal(solver(x, copy.deepcopy(operator)), expected)


def test_a_cache_from_inference_mode_does_not_break_training():
    operator = ts.as_operator(gaussian_matrix(20, 30))
    net, x = ts.EMMAP().unroll(2), torch.randn(20).double()
    with torch.inference_mode():
        net(x, operator)
    net(x, operator).sum().backward()
    assert net.schedule.threshold.grad.any()


def under_tf32(call, x):
    torch.set_float32_matmul_precision("high")
    try:
        with LikeCuda():
            call(x)
    finally:
        torch.set_float32_matmul_precision("highest")


def under_autocast(call, x):
    with torch.autocast("cpu", torch.bfloat16):
        call(x)


def in_a_trace(call, x):
    under_tf32(torch.compile(call, backend="eager"), x)


def under_a_transform(call, x):
    torch.func.grad(lambda x: call(x).sum())(x)


@pytest.mark.parametrize("earlier", [under_tf32, under_autocast, in_a_trace, under_a_transform])
def test_no_earlier_call_leaves_rough_factors(earlier):
    matrix = gaussian_matrix(30, 60, torch.float32)
    x, operator = spiky(matrix, 2, count=3, noise=0)[0], ts.as_operator(matrix)
    fixed = ts.VAMP(max_iter=1, tol=0)
    earlier(lambda x: fixed(x, operator), x)
    assert torch.equal(ts.VAMP()(x, operator), ts.VAMP()(x, matrix))


def test_a_cache_does_not_hide_a_forward_derivative():
    matrix, x = gaussian_matrix(6, 9), torch.randn(6).double()
    solver, line = ts.ISTA(max_iter=3, tol=0), torch.randn_like(matrix)
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(matrix, line)
        found = torch.autograd.forward_ad.unpack_dual(solver(x, ts.as_operator(dual))).tangent
    expected = (solver(x, matrix + 1e-7 * line) - solver(x, matrix - 1e-7 * line)) / 2e-7
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)
