"""Answers against SciPy's."""

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit, least_squares

import torchsep as ts
from torchsep.nonlinear.dense import jacobians

every_solver = pytest.mark.parametrize(
    "solver", [ts.LevenbergMarquardt, ts.GaussNewton, ts.Newton, ts.GradientDescent]
)
T = np.linspace(-3, 3, 24)
START = np.array([1.5, 0.0, 0.8, 0.1])


def peak(p, t, exp=torch.exp):
    return p[0] * exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]


def residual(p, t, y):
    return peak(p, t) - y


def observed(*batch):
    return peak([2, 0.3, 0.6, 0.2], T, np.exp) + 0.05 * torch.randn(*batch, len(T)).double().numpy()


def by_scipy(y, whiten=None, **options):
    matrix = np.eye(len(y)) if whiten is None else whiten
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    return least_squares(lambda p: matrix @ (peak(p, T, np.exp) - y), START, **tight, **options)


@every_solver
@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy"])
def test_losses(solver, loss):
    y = observed()
    y[[3, 17]] += 1
    expected = by_scipy(y, loss=loss, f_scale=0.1)
    solution = solver(loss=loss, loss_scale=0.1).solve(residual, START, T, y)
    assert solution.converged
    np.testing.assert_allclose(solution.value, expected.x, rtol=1e-5)
    np.testing.assert_allclose(solution.cost, expected.cost, rtol=1e-9)


@every_solver
def test_bounds(solver):
    y, bounds = observed(), ([0, -1, 0.7, -np.inf], [1.6, 1, np.inf, np.inf])
    found = solver()(residual, START, T, y, bounds=bounds)
    np.testing.assert_allclose(found, by_scipy(y, bounds=bounds).x, rtol=1e-5)
    assert found[0] == 1.6


@pytest.mark.parametrize("kind", ["each", "blocks", "full"])
def test_weights_and_covariance(kind):
    y, root = observed(), torch.randn(8, 3, 6).double().numpy()
    weight = {"each": 1 + T**2, "blocks": root @ root.transpose(0, 2, 1)}
    weight["full"] = np.linalg.inv(0.6 ** np.abs(np.subtract.outer(range(24), range(24))))
    information = {"each": np.diag(weight["each"]), "full": weight["full"]}
    information["blocks"] = torch.block_diag(*torch.tensor(weight["blocks"])).numpy()
    solution = ts.LevenbergMarquardt().solve(residual, START, T, y, weight=weight[kind])
    for absolute, actual in ((False, solution.covariance), (True, solution.absolute_covariance)):
        sigma = np.linalg.inv(information[kind])
        params, covariance = curve_fit(
            lambda t, *p: peak(p, t, np.exp), T, y, START, sigma, absolute, ftol=1e-14, xtol=1e-14
        )
        np.testing.assert_allclose(solution.value, params, rtol=1e-6)
        np.testing.assert_allclose(actual, covariance, atol=1e-5 * np.abs(covariance).max())


@every_solver
def test_a_zero_weight_masks_a_nan_in_values_and_gradients(solver):
    y, weight, t = observed(2), np.ones((2, 24)), np.tile(T, (2, 1))
    y[1, 5], t[1, 9], weight[1, [5, 9]] = np.nan, np.nan, 0
    kept, leaf = weight[1] > 0, torch.tensor(y, requires_grad=True)
    masked = solver().solve(residual, START[None], t, leaf, weight=weight)
    dropped = solver().solve(residual, START, T[kept], y[1, kept])
    torch.testing.assert_close(masked.value[1], dropped.value, rtol=1e-6, atol=0)
    torch.testing.assert_close(masked.covariance[1], dropped.covariance, rtol=1e-4, atol=0)
    assert torch.autograd.grad(masked.value.sum(), leaf)[0].isfinite().all()


@every_solver
def test_complex_residuals(solver):
    def wave(p, y, exp=torch.exp, t=torch.tensor(T)):  # noqa: B008
        return p[0] * exp(1j * p[1] * t) - y

    y = 2 * np.exp(1.1j * T) + 0.1 * torch.randn(24, dtype=torch.complex128).numpy()
    expected = least_squares(lambda p: wave(p, y, np.exp, T).view(float), [1, 1], xtol=1e-14)
    np.testing.assert_allclose(solver()(wave, np.ones(2), y), expected.x, rtol=1e-6)


def test_a_supplied_jacobian_is_used_and_a_wrong_one_reported():
    y, right = observed(), torch.func.jacrev(residual)

    def opaque(p, t, y):
        return residual(p.detach(), t, y)

    found = ts.LevenbergMarquardt()(opaque, START, T, y, jacobian=right)
    np.testing.assert_allclose(found, by_scipy(y).x, rtol=1e-6)
    with pytest.warns(ts.ConvergenceWarning, match="jacobian"):
        ts.LevenbergMarquardt()(residual, START, T, y, jacobian=lambda *a: -right(*a))
    with pytest.raises(ValueError, match=r"jacobian must return shape \(24, 4\)"):
        ts.LevenbergMarquardt()(residual, START, T, y, jacobian=lambda *a: right(*a).T)


@pytest.mark.parametrize(
    ("function", "fast"),
    [
        (residual, True),
        (lambda p, t, y: residual(p, t, y).cumsum(0), False),
        (lambda p, t, y: residual(p, t, y).flip(0), False),
        (lambda p, t, y: residual(p.abs(), t, y), False),
    ],
)
def test_large_batches_take_the_fast_jacobian_only_where_it_is_right(function, fast, monkeypatch):
    y, verdicts, judge = observed(300), [], jacobians.is_pointwise
    monkeypatch.setattr(
        jacobians, "is_pointwise", lambda *a: verdicts.append(judge(*a)) or verdicts[0]
    )
    start = START + 0.1
    together = ts.LevenbergMarquardt()(function, start[None], T[None], y)
    assert verdicts == [fast]
    torch.testing.assert_close(together[7], ts.LevenbergMarquardt()(function, start, T, y[7]))


@pytest.mark.parametrize("solver", [ts.LevenbergMarquardt, ts.GaussNewton, ts.Newton])
def test_many_parameters(solver):
    A, truth = torch.randn(3, 60, 20).double(), torch.rand(3, 20).double()
    y = (A @ truth[..., None] / 4).tanh()[..., 0]
    found = solver()(lambda p, A, y: (A @ p / 4).tanh() - y, torch.zeros_like(truth), A, y)
    torch.testing.assert_close(found, truth)


@pytest.mark.parametrize(
    ("solver", "loss"), [(ts.LevenbergMarquardt, "cauchy"), (ts.GaussNewton, "linear")]
)
def test_implicit_gradients_reach_data_weights_bounds_and_closures(solver, loss):
    t = torch.tensor(T)
    leaves = [
        torch.tensor(v, dtype=t.dtype).requires_grad_() for v in (observed(), 1 + T**2, 1.7, 1.1)
    ]

    def fit(y, weight, most, stretch, **options):
        upper = torch.stack([most, *[most + 9] * 3])
        return solver(loss=loss, **options)(
            lambda p, y: residual(p, stretch * t, y), START, y, weight=weight, bounds=(None, upper)
        )

    assert torch.autograd.gradcheck(
        lambda *leaves: fit(*leaves, implicit=True, tol=1e-10), leaves, atol=1e-4, fast_mode=True
    )
    actual, expected = (
        torch.autograd.grad(fit(*leaves, **options).sum(), leaves)
        for options in ({"implicit": True}, {"max_iter": 40, "tol": 0})
    )
    torch.testing.assert_close(actual, expected, rtol=1e-3, atol=1e-5)


def test_fixed_parameters_give_the_model_without_them():
    t = torch.linspace(0, 3, 30).double()
    y = 2 * torch.exp(-t) + 0.5 + 0.01 * torch.randn(3, 30)
    start, solver = torch.tensor([[1.0, 2, 0.5]]).double(), ts.LevenbergMarquardt()

    def residual(p, y):
        return p[0] * torch.exp(-p[1] * t) + (p[2] if len(p) > 2 else 0.5) - y

    held = solver.solve(residual, start, y, fixed=[False, False, True])
    without = solver.solve(residual, start[:, :2], y)
    assert (held.value[:, 2] == 0.5).all()
    torch.testing.assert_close(held.value[:, :2], without.value)
    torch.testing.assert_close(held.covariance_of([0, 1]), without.covariance)
    assert not held.standard_errors_of([2]).any()


@pytest.mark.parametrize("mixes", [lambda r: r, lambda r: r.cumsum(0), lambda r: r - r.mean() / 2])
def test_the_shortcuts_without_gradients_change_no_answer(mixes):
    t = torch.linspace(0, 3, 30).double()
    y, start = 2 * torch.exp(-t) + 0.05 * torch.randn(30), torch.tensor([1.0, 2]).double()

    def residual(p):
        return mixes(p[0] * torch.exp(-p[1] * t) - y)

    quick = ts.LevenbergMarquardt().solve(residual, start)
    plain = ts.LevenbergMarquardt(max_iter=30, tol=0).solve(residual, start)
    assert not quick.value.is_inference()
    torch.testing.assert_close(quick.value, plain.value)
    torch.testing.assert_close(quick.covariance, plain.covariance)


@pytest.mark.parametrize("solver", [ts.LevenbergMarquardt, ts.Newton])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_items_with_their_own_times_go_on_after_others_have_finished(solver, mode):
    def residual(p, t, y):
        return p[0] * torch.exp(-p[1] * t) - y

    with mode():
        t, truth = 3 * torch.rand(4, 30).double(), torch.tensor([2.0, 1]).double().expand(4, 2)
        start = truth + torch.tensor([[0], [1e-4], [0.05], [3]])
        fit = solver().solve(residual, start, t, 2 * torch.exp(-t))
    assert fit.iterations[-1] > fit.iterations[:-1].max() > fit.iterations[0]
    assert fit.converged.all()
    torch.testing.assert_close(fit.value, truth)


def test_the_shortcut_is_tested_on_more_than_the_first_item():
    t = torch.linspace(0, 3, 30).double()
    y, echo = 2 * torch.exp(-t) + 0.05 * torch.randn(2, 30), torch.tensor([0, 0.8]).double()

    def residual(p, y, echo):
        curve = p[0] * torch.exp(-p[1] * t)
        return curve + echo * curve.roll(3) - y

    start = torch.tensor([[1.0, 2]]).double()
    plain = ts.LevenbergMarquardt(max_iter=30, tol=0)(residual, start, y, echo)
    torch.testing.assert_close(ts.LevenbergMarquardt()(residual, start, y, echo), plain)


@pytest.mark.parametrize("as_terms", [False, True])
def test_points_that_couple_only_near_the_answer_get_the_right_errors(as_terms):
    t = torch.linspace(0, 3, 30).double()

    def residual(p, y):
        curve = p[0] * torch.exp(-p[1] * t) + p[2]
        return curve + torch.relu(curve.mean() - 1) - y

    # Only the last item's curve rises above the threshold.
    truth = torch.tensor([[1, 1, 0.1]] * 39 + [[4, 1, 0.5]]).double()
    y = torch.vmap(residual)(truth, torch.zeros(40)) + 0.02 * torch.randn(40, 30)
    start = torch.tensor([[1, 1.2, 0]]).double()
    given = (
        (ts.Terms(residual, [[0, 1, 2]], y[:, None]), start) if as_terms else (residual, start, y)
    )
    fit = ts.LevenbergMarquardt().solve(*given)
    assert fit.converged.all()
    for item in (0, 39):
        best, covariance = curve_fit(
            lambda _, *p: residual(torch.tensor(p), 0).numpy(), t, y[item], truth[item]
        )
        np.testing.assert_allclose(fit.value[item], best, rtol=1e-5)
        np.testing.assert_allclose(fit.standard_errors[item], np.diag(covariance) ** 0.5, 1e-4)
