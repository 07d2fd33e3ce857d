"""A straight drive with odometry only, whose errors and derivatives have closed forms."""

import pytest
import torch

import torchsep as ts
from examples.pose_graph import planar_edge

SIGMA = torch.tensor([0.01, 0.01, 0.02]).double()


def drive(steps, dtype=torch.float64, noise=0.0):
    """The index, the measured moves, the weights, the start, and the mask of the first pose."""
    index = 3 * torch.arange(steps)[:, None] + torch.arange(6)
    moves = torch.tensor([1.0, 0, 0], dtype=dtype).repeat(steps, 1).requires_grad_()
    start = torch.arange(steps + 1)[:, None] * moves[0].detach()
    start[1:] += noise * torch.randn(steps, 3)
    weight = SIGMA.to(dtype).expand(steps, 3) ** -2
    return index, moves, weight, start.flatten(), torch.arange(start.numel()) < 3


def solve(steps, solver, **options):
    index, moves, weight, start, fixed = drive(steps, **options)
    return solver.solve(
        ts.Terms(planar_edge, index, moves, weight=weight), start, fixed=fixed
    ), moves


def last_errors(steps):
    levers = sum(k * k for k in range(steps))
    return (steps * SIGMA**2 + levers * SIGMA[2] ** 2 * torch.tensor([0, 1, 0])).sqrt()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("steps", [5000, 10_000])
def test_the_last_pose_has_its_errors(steps, dtype):
    fit = solve(steps, ts.LevenbergMarquardt(), dtype=dtype)[0]
    errors = fit.standard_errors_of([-3, -2, -1], absolute=True)
    torch.testing.assert_close(errors, last_errors(steps).to(dtype), rtol=1e-4, atol=0)


@pytest.mark.parametrize("implicit", [True, False])
@pytest.mark.parametrize(
    ("solver", "steps", "noise"),
    [
        (ts.LevenbergMarquardt, 5000, 1e-3),
        (ts.LevenbergMarquardt, 10_000, 0),
        (ts.GaussNewton, 10_000, 1e-3),
    ],
)
def test_the_first_turn_swings_the_whole_path(solver, steps, noise, implicit):
    fit, moves = solve(steps, solver(implicit=implicit), noise=noise)
    assert torch.autograd.grad(fit.value[-2], moves)[0][0, 2] == pytest.approx(steps - 1, rel=1e-5)


def test_a_derivative_that_float32_cannot_bear_out_is_announced():
    fit, moves = solve(2000, ts.LevenbergMarquardt(implicit=True), dtype=torch.float32)
    with pytest.warns(ts.ConvergenceWarning, match="derivative .* use float64"):
        (gradient,) = torch.autograd.grad(fit.value[-2], moves)
    assert gradient[0, 2] == pytest.approx(1999, rel=1e-3)


def test_errors_that_cannot_be_solved_for_are_announced():
    index, moves, weight, start, _ = drive(3000)
    fit = ts.LevenbergMarquardt().solve(ts.Terms(planar_edge, index, moves, weight=weight), start)
    with pytest.warns(ts.ConvergenceWarning, match="errors .* fix a parameter"):
        assert fit.standard_errors_of([-2]).isinf().all()


@pytest.mark.parametrize("backwards", [False, True])
def test_a_dense_fit_in_float32_has_them_too_in_either_order_of_the_poses(backwards):
    index, moves, weight, start, fixed = drive(60, torch.float32)
    order = torch.arange(len(start)).flip(0) if backwards else torch.arange(len(start))
    fit = ts.LevenbergMarquardt(implicit=True).solve(
        lambda p, moves: torch.vmap(planar_edge)(p[order[index]], moves),
        start[order],
        moves,
        weight=weight,
        fixed=fixed[order],
    )
    with torch.no_grad():
        plain = ts.LevenbergMarquardt().solve(
            lambda p: torch.vmap(planar_edge)(p[order[index]], moves),
            start[order] + 1e-3 * torch.randn_like(start),
            weight=weight,
            fixed=fixed[order],
        )
    errors = plain.standard_errors_of(order[-3:], absolute=True)
    torch.testing.assert_close(errors, last_errors(60).float(), rtol=5e-3, atol=0)
    gradient = torch.autograd.grad(fit.value[order[-2]], moves)[0]
    assert gradient[0, 2] == pytest.approx(59, rel=5e-3)


@pytest.mark.parametrize("implicit", [True, False])
@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
def test_the_derivatives_work_under_torch_func(transform, implicit):
    index, moves, weight, start, fixed = drive(300, noise=1e-3)

    def last_pose(first):
        terms = ts.Terms(planar_edge, index, torch.cat([first[None], moves[1:]]), weight=weight)
        return ts.LevenbergMarquardt(implicit=implicit)(terms, start, fixed=fixed)[-3:]

    expected = torch.tensor([[1, 0, 0], [0, 1, 299], [0, 0, 1]]).double()
    torch.testing.assert_close(transform(last_pose)(moves[0]), expected, atol=1e-4, rtol=0)
