"""Inputs on which a solver is tempted to call a wrong answer converged, or to give up."""

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit, least_squares

import torchsep as ts
from tests import mgh
from tests.mgh import vector

SECOND_ORDER = [ts.LevenbergMarquardt, ts.GaussNewton, ts.Newton]
every_solver = pytest.mark.parametrize("solver", [*SECOND_ORDER, ts.GradientDescent])
second_order = pytest.mark.parametrize("solver", SECOND_ORDER)
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
DOSES = vector(0, 0.1, 0.3, 1, 3, 10, 30, 100)


@every_solver
@pytest.mark.parametrize(("start", "dtype"), [(100, torch.float64), (60, torch.float32)])
def test_a_huge_first_residual_does_not_loosen_the_tolerance(solver, start, dtype):
    found = solver()(lambda p: p.exp() - 2, vector(start).to(dtype))
    assert found == pytest.approx(np.log(2), rel=1e-5)


@second_order
def test_growth_from_a_rate_that_is_far_too_high(solver):
    t = torch.linspace(0, 100, 21).double()
    solver = solver() if solver is ts.LevenbergMarquardt else solver(max_iter=150)
    fit = solver.solve(lambda p: p[0] * (p[1] * t).exp() - 2 * (0.03 * t).exp(), vector(1, 1))
    assert fit.converged or not isinstance(solver, ts.LevenbergMarquardt)
    assert not fit.converged or torch.allclose(fit.value, vector(2, 0.03))


@every_solver
@pytest.mark.parametrize(
    "residual",
    [
        lambda p: p.detach() - 3,
        lambda p: torch.stack([p[0] - 3, p[1].detach() - 3]),
        lambda p: p.round() - 3,
        lambda p: (p - 1) ** 2 - 4,
    ],
    ids=["detached", "partly detached", "steps", "at a maximum"],
)
def test_a_zero_jacobian_is_reported(solver, residual):
    with pytest.warns(ts.ConvergenceWarning, match="Jacobian is zero"):
        solver()(residual, vector(1, 1))


def hill(p, dose):
    return p[0] * (1 - 1 / (1 + (dose / p[1]) ** p[2]))


NAN_DERIVATIVES = {
    "zero dose": (hill, DOSES, (100, 2, 0.8), (90, 1, 1)),
    "zero time": (
        lambda p, t: p[0] * (-((t / p[1]) ** p[2])).exp(),
        DOSES,
        (5, 8, 0.6),
        (4, 5, 0.9),
    ),
    "zero distance": (lambda p, t: p[0] + (p[1] * t).sqrt(), DOSES, (1, 4), (0, 1)),
    "saturated tail": (
        lambda p, t: p[0] / (1 + (-p[1] * (t - p[2])).exp()),
        vector(-900, -2, -1, 0, 1, 2, 3, 900),
        (3, 1.5, 0.5),
        (2, 1, 0),
    ),
    "root of zero": (lambda p, t: p[0].sqrt() * t + p[1], DOSES, (4, 1), (0, 0.5)),
}


@second_order
@both_dtypes
@pytest.mark.parametrize("name", NAN_DERIVATIVES)
def test_a_finite_residual_with_nan_derivatives_is_fitted(solver, dtype, name):
    model, t, truth, start = NAN_DERIVATIVES[name]
    t, truth, start = t.to(dtype), vector(*truth).to(dtype), vector(*start).to(dtype)
    y = model(truth, t)
    for way in (solver(), solver(max_iter=25, tol=0)):
        torch.testing.assert_close(way(lambda p: model(p, t) - y, start), truth, rtol=1e-3, atol=0)


@pytest.mark.parametrize("options", [{}, {"implicit": True}, {"max_iter": 15, "tol": 0}], ids=str)
def test_such_a_fit_has_scipys_answer_and_gradients_beside_an_ordinary_one(options):
    doses = torch.stack([DOSES, DOSES + 0.01])
    y = (hill(vector(100, 2, 0.8), doses) + 0.01 * torch.randn(2, 8)).requires_grad_()

    def solve(y):
        solver, start = ts.LevenbergMarquardt(**options), vector(90, 1, 1)[None]
        return solver.solve(lambda p, d, y: hill(p, d) - y, start, doses, y, history=True)

    fit = solve(y)
    peer, covariance = curve_fit(lambda d, *p: hill(p, d), DOSES.numpy(), y[0].detach(), (90, 1, 1))
    np.testing.assert_allclose(fit.value[0].detach(), peer, rtol=1e-6)
    np.testing.assert_allclose(fit.standard_errors[0].detach(), np.diag(covariance) ** 0.5, 1e-3)
    torch.testing.assert_close(fit.history[-1], fit.value)
    nudge = 1e-4 * torch.randn_like(y)
    slopes = (torch.autograd.grad(fit.value.sum(), y)[0] * nudge).sum(1)
    torch.testing.assert_close(
        slopes, (solve(y + nudge).value - fit.value).sum(1), rtol=0.02, atol=0
    )


@second_order
@pytest.mark.parametrize("centre", [-50.0, 0.0, 300.0])
def test_a_narrow_peak_far_from_zero_in_float32(solver, centre):
    def lorentzian(p):
        return p[1] * p[2] / ((t - p[0]) ** 2 + p[2] ** 2)

    t, truth = centre + torch.linspace(-0.3, 0.3, 300), torch.tensor([centre, 1, 0.01])
    y = lorentzian(truth)
    found = solver()(lambda p: lorentzian(p) - y, torch.tensor([centre - 0.02, 0.6, 0.02]))
    torch.testing.assert_close(found[1:].abs(), truth[1:], rtol=2e-3, atol=0)


@every_solver
@pytest.mark.parametrize("loss", ["linear", "cauchy"])
@pytest.mark.parametrize(
    ("unit", "dtype"),
    [
        (1e-34, torch.float32),
        (1e35, torch.float32),
        (1e-290, torch.float64),
        (1e290, torch.float64),
    ],
)
def test_data_near_the_ends_of_the_range(solver, loss, unit, dtype):
    t = torch.linspace(0, 4, 20, dtype=dtype)
    y = 2 * (-t).exp() + 0.01 * torch.randn_like(t)

    def fit(unit):
        start = torch.tensor([unit, 2], dtype=dtype)
        solution = solver(loss=loss, loss_scale=0.1 * unit).solve(
            lambda p: p[0] * (-p[1] * t).exp() - unit * y, start
        )
        assert solution.converged
        return torch.stack([solution.value, solution.standard_errors]) / start

    torch.testing.assert_close(fit(unit), fit(1), rtol=1e-3, atol=0)


@every_solver
@pytest.mark.parametrize("way", ["classical", "implicit", "unrolled"])
def test_a_diverged_item_leaves_shared_gradients_as_they_are_without_it(solver, way):
    t = torch.linspace(-2, 2, 21).double()

    def gradients(starts):
        shared = vector(1.1).requires_grad_()
        net = solver().unroll(4) if way == "unrolled" else solver(implicit=way == "implicit")
        fit = net.solve(
            lambda p: shared * p[0] * (-((t / p[1]) ** 2)).exp() - 2 * (-t * t).exp(), starts
        )
        assert (fit.status[:-1] == ts.Status.DIVERGED).all()
        assert torch.equal(fit.value[:-1], starts[:-1])
        return torch.autograd.grad(fit.value[-1].sum(), [shared, *net.parameters()])

    starts = torch.stack([vector(1, 0), vector(1, 0.7)])
    torch.testing.assert_close(gradients(starts), gradients(starts[1:]))


@second_order
def test_a_parameter_held_by_its_bounds_is_left_out_of_the_errors(solver):
    t = torch.linspace(0, 4, 9).double()
    y = 2 * (-t).exp() + 0.5 + 0.05 * torch.randn_like(t)
    bounds = (vector(-9, 0.5, -9), vector(9, 0.5, 9))
    fit = solver().solve(
        lambda p: p[0] * (-p[2] * t).exp() + p[1] - y, vector(1, 1, 2), bounds=bounds
    )
    peer = curve_fit(lambda t, a, b: a * np.exp(-b * t) + 0.5, t.numpy(), y.numpy(), (1, 2))[1]
    np.testing.assert_allclose(fit.covariance[::2, ::2], peer, rtol=1e-4)
    np.testing.assert_allclose(fit.standard_errors[::2], np.diag(peer) ** 0.5, rtol=1e-4)
    assert not fit.covariance[1].any()
    assert fit.standard_errors[1] == 0


PLATEAUS = {
    "fast decay": (lambda p, t: p[0] * (-p[1] * (t + 1)).exp(), (2, 0.5), (1, 40)),
    "one rate": (lambda p, t: (-p[0] * (t + 1)).exp(), (0.5,), (15,)),
    "distant peak": (lambda p, t: p[0] * (-((t - p[1]) ** 2) / 2).exp(), (2, 2), (1, 9)),
    "saturated": (lambda p, t: (p[0] * (t + 1)).tanh(), (0.3,), (8,)),
    "late step": (lambda p, t: p[0] * (t - p[1]).sigmoid(), (2, 2), (1, 20)),
    "small rise": (lambda p, t: p[0] * (1 - (-p[1] * (t + 1)).exp()), (2, 0.5), (1, 15)),
}


@pytest.mark.parametrize("name", PLATEAUS)
def test_a_start_on_a_plateau_moves_off_it(name):
    model, truth, start = PLATEAUS[name]
    t = torch.linspace(0, 4, 30).double()
    y = model(vector(*truth), t)
    found = ts.LevenbergMarquardt()(lambda p: model(p, t) - y, vector(*start))
    torch.testing.assert_close(found, vector(*truth))


@pytest.mark.slow
def test_on_the_problems_of_more_garbow_and_hillstrom_converged_means_stationary():
    reached = scipy_reached = 0
    for name, problem in mgh.PROBLEMS.items():
        fit = ts.LevenbergMarquardt(max_iter=500).solve(problem.residual, problem.starts())
        for point in fit.value[fit.converged]:
            assert mgh.stationarity(problem, point) < 1e-4, name
        reached += sum(mgh.reaches_least(problem, point) for point in fit.value)
        for start in problem.starts():
            with np.errstate(all="ignore"):
                peer = least_squares(
                    lambda p, f=problem.residual: f(torch.tensor(p)).numpy(), start
                )
            scipy_reached += mgh.reaches_least(problem, torch.tensor(peer.x))
    # What the first release reaches in as many steps.
    assert reached >= 87
    assert reached >= scipy_reached + 7
