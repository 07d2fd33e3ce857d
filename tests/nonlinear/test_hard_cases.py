import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

import torchsep as ts

every_solver = pytest.mark.parametrize(
    "solver", [ts.LevenbergMarquardt, ts.GaussNewton, ts.Newton, ts.GradientDescent]
)
T = torch.linspace(0, 4, 20, dtype=torch.float64)


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


@every_solver
def test_one_residual_with_two_parameters(solver):
    solution = solver().solve(lambda p: p.square().sum() - 1, vector(2, 1))
    assert solution.converged
    assert solution.value.norm() == pytest.approx(1, abs=1e-9)
    assert solution.standard_errors.isinf().all()


@every_solver
def test_an_ignored_parameter_stays_and_has_infinite_error(solver):
    y = 2 * T + 0.1 * torch.randn_like(T)
    solution = solver().solve(lambda p: p[0] * T - y, vector(1, 7))
    alone = solver().solve(lambda p: p[0] * T - y, vector(1))
    assert solution.converged
    torch.testing.assert_close(solution.value, vector(T @ y / (T @ T), 7))
    assert solution.absolute_covariance[0, 0] == pytest.approx(float(alone.absolute_covariance))
    assert solution.standard_errors.isinf().tolist() == [False, True]


@every_solver
@pytest.mark.parametrize("count", [2, 15])
def test_redundant_parameters_converge(solver, count):
    y = 2 * T + 0.1 * torch.randn_like(T)
    found = solver()(lambda p: p.sum() * T - y, torch.ones(count).double())
    assert found.sum() == pytest.approx(float(T @ y / (T @ T)))
    assert found.abs().max() < 20


@every_solver
def test_a_failing_item_gets_its_own_status(solver):
    def residual(p, y):
        return p[0] * torch.exp(-(((T - 2) / p[1]) ** 2)) - y

    y = residual(vector(2, 1), 0).expand(3, 20).clone().requires_grad_()
    solution = solver().solve(residual, torch.tensor([[1, 0.7], [1, 0], [0, 0.7]]).double(), y)
    assert solution.status.tolist() == [0, ts.Status.DIVERGED, 0]
    torch.testing.assert_close(solution.value[[0, 2]], vector(2, 1).expand(2, 2))
    assert torch.autograd.grad(solution.value[[0, 2]].sum(), y)[0][[0, 2]].isfinite().all()


@every_solver
def test_a_trial_step_may_give_nan(solver):
    target = vector(0.0).requires_grad_()
    found = solver()(lambda p, target: p.sqrt().log() - target, vector(10), target)
    torch.testing.assert_close(found, vector(1))
    assert torch.autograd.grad(found, target)[0] == pytest.approx(2, rel=1e-4)


@every_solver
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_parameters_of_very_different_size(solver, dtype):
    t, truth = (50 * T).to(dtype), vector(1e7, 0.01).to(dtype)
    y = truth[0] * torch.exp(-truth[1] * t)
    found = solver()(lambda p: p[0] * torch.exp(-p[1] * t) - y, vector(3e6, 0.02).to(dtype))
    torch.testing.assert_close(found, truth, rtol=1e-4, atol=0)


def test_float32_underflow_never_passes_for_convergence():
    t = T.float()
    y = 2 * torch.exp(-t)
    found = ts.LevenbergMarquardt()(
        lambda p: 1e-24 * p[0] * torch.exp(-p[1] * t) - y, torch.tensor([1e24, 2])
    )
    torch.testing.assert_close(found, torch.tensor([2e24, 1]), rtol=1e-4, atol=0)
    found = ts.LevenbergMarquardt()(lambda p: 1e-25 * (p * t - y), torch.ones(1))
    assert found == pytest.approx(float(t @ y / (t @ t)), rel=1e-4)


@pytest.mark.parametrize("start", [0, 1e-9, 1, -1e3])
def test_the_size_of_the_start_is_only_a_hint(start):
    y = 1e6 - 1e-3 * T
    solution = ts.LevenbergMarquardt().solve(lambda p: p[0] + p[1] * T - y, vector(start, start))
    torch.testing.assert_close(solution.value, vector(1e6, -1e-3), rtol=1e-6, atol=0)
    assert solution.converged
    assert solution.iterations < 40


@every_solver
def test_a_tolerance_beyond_float32_stops_and_says_why(solver):
    t = T.float()
    y = torch.exp(-t) + 0.05 * torch.randn_like(t)
    arguments = (lambda p: p[0] * torch.exp(-p[1] * t) - y, torch.tensor([2.0, 2.0]))
    assert solver(tol=1e-12).solve(*arguments).iterations < 100
    with pytest.warns(ts.ConvergenceWarning, match="loosen tol or use float64"):
        solver(tol=1e-12)(*arguments)


@pytest.mark.parametrize("dtype", [np.int64, np.uint8])
def test_integer_data_serve_as_measurements(dtype):
    design = np.stack([np.ones(6), np.arange(6)], 1).astype(dtype)
    y = np.array([1, 2, 2, 4, 4, 7], dtype)
    found = ts.LevenbergMarquardt()(lambda p, A, y: -y + A @ p, torch.ones(2), design, y)
    np.testing.assert_allclose(found, np.linalg.lstsq(design, y)[0], rtol=1e-4)
    assert found.dtype == torch.float32


def test_integer_data_serve_as_indices():
    groups, y = torch.tensor([0, 1, 0, 1]), vector(1, 10, 3, 20)
    found = ts.GaussNewton()(
        lambda p, groups, y, power: p[groups] ** power - y, [1, 1], groups, y, 1
    )
    torch.testing.assert_close(found, vector(2, 15))


@every_solver
def test_a_refused_step_is_never_taken_for_convergence(solver):
    def cliff(p):
        return torch.where(p == 10, p, torch.nan)

    solution = solver().solve(cliff, vector(10))
    assert solution.status == ts.Status.STALLED
    assert solution.iterations < 100


def test_heavy_damping_is_never_taken_for_convergence():
    found = ts.LevenbergMarquardt(damping=1e12)(lambda p: p - 3, vector(1))
    torch.testing.assert_close(found, vector(3))


def test_a_minimum_where_the_jacobian_vanishes():
    assert ts.LevenbergMarquardt()(lambda p: p**2 + 1, vector(1.3)).abs() < 1e-4


@pytest.mark.parametrize(("up", "down"), [(10, 0.1), (2, 0.8)])
def test_both_textbook_damping_rules_solve_rosenbrock(up, down):
    def rosenbrock(p):
        return torch.stack([10 * (p[1] - p[0] ** 2), 1 - p[0]])

    found = ts.LevenbergMarquardt(up=up, down=down)(rosenbrock, vector(-1.2, 1))
    torch.testing.assert_close(found, vector(1, 1))


@every_solver
def test_a_batch_as_large_as_both_matrix_dimensions(solver):
    A, y = torch.eye(3) + 0.2 * torch.randn(3, 3, 3).double(), torch.randn(3, 3).double()
    weight = torch.rand(3, 3) + 0.5
    found = solver()(lambda p, A, y: A @ p - y, torch.zeros_like(y), A, y, weight=weight)
    torch.testing.assert_close(found, (A.inverse() @ y[..., None])[..., 0])


def test_newton_is_quicker_where_the_residuals_stay_large():
    def residual(p):
        return torch.stack([p[0] + 1, 0.8 * p[0] ** 2 + p[0] - 1])

    newton, gauss = (s().solve(residual, vector(0.5)) for s in (ts.Newton, ts.GaussNewton))
    assert newton.value.abs() < 1e-7
    assert 4 * newton.iterations < gauss.iterations


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((lambda p, t: p * t, torch.ones(3, 1), T), {}, r"t\[None\]"),
        ((lambda p: np.exp(p.numpy()), vector(1)), {}, "torch operations"),
        ((lambda p: 1.0, vector(1)), {}, "must return a tensor"),
        ((vector(1), torch.sin), {}, "functions"),
        ((torch.sin, vector(torch.nan)), {}, "start contains NaN"),
        ((torch.sin, 1j * vector(1)), {}, "start must be real"),
        ((torch.sin, vector(1)), {"bounds": (2, 1)}, "lower <= upper"),
        ((torch.sin, vector(1)), {"bounds": (vector(0, 0), None)}, "bounds of shape"),
        ((torch.sub, vector(1), vector(1, torch.nan)), {"weight": vector(0, 1)}, r"data\[0\]"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ts.LevenbergMarquardt()(*arguments, **options)


def test_shared_times_that_pass_for_a_batch_are_pointed_out():
    y = torch.rand(20, 1).double() * T
    with pytest.warns(UserWarning, match=r"one number for each item.*data\[0\]\[None\]"):
        ts.LevenbergMarquardt().solve(lambda p, t, y: p * t - y, torch.ones(20, 1), T, y)


@pytest.mark.parametrize(("dtype", "excess"), [(torch.float64, 1e-9), (torch.float32, 1e-5)])
def test_a_huber_loss_that_is_nearly_the_modulus_reaches_scipys_minimum(dtype, excess):
    def residual(p, y, exp=torch.exp, t=T):
        return p[0] * exp(-p[1] * t) + p[2] - y

    y = residual(vector(2, 1, 0.5), 0) + 0.2 * torch.randn(400, 20).double()
    solver = ts.LevenbergMarquardt(loss="huber", loss_scale=1e-3)
    start = vector(1, 0.7, 0)[None]
    fit = solver.solve(residual, start.to(dtype), y.to(dtype), torch.exp, T[None].to(dtype))
    assert fit.converged.all()
    # SciPy goes on from the slowest items, and from those that stopped first.
    options = {"loss": "huber", "f_scale": 1e-3, "xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    for item in fit.iterations.argsort().roll(8)[:16]:
        arguments = y[item].numpy(), np.exp, T.numpy()
        peer = least_squares(residual, fit.value[item].double().numpy(), args=arguments, **options)
        assert fit.cost[item] <= peer.cost * (1 + excess)
