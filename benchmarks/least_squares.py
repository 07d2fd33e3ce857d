"""Least squares beside SciPy, NumPy and torch, and against NIST's certified values."""

import time
import timeit

import numpy as np
import torch
from scipy.optimize import least_squares

import torchsep as ts
from benchmarks.harness import (
    DEVICE,
    data_dir,
    in_new_process,
    on_device,
    peak_megabytes,
    table,
    timed,
)
from tests import nist

POINTS = np.linspace(-3, 3, 64)
START = np.array([1.5, 0, 0.75, 0.1])


def gaussian(p, t, y, exp=torch.exp):
    return p[0] * exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3] - y


def gaussian_jacobian(p, t, y, exp):
    z = (t - p[1]) / p[2]
    shape = exp(-0.5 * z * z)
    return np.stack(
        [shape, p[0] * shape * z / p[2], p[0] * shape * z * z / p[2], np.ones_like(t)], 1
    )


def fits(count):
    """A call that solves that many fits, and their data."""
    truth = torch.tensor([1, -0.5, 0.5, 0]) + torch.tensor([1, 1, 0.5, 0.2]) * torch.rand(count, 4)
    t = torch.tensor(POINTS)[None]
    y = gaussian(truth.T[..., None], t, 0) + 0.02 * torch.randn(count, 64)
    return on_device(ts.LevenbergMarquardt(), gaussian, torch.tensor(START)[None], t, y), y.numpy()


def solve_once(count):
    fits(count)[0]()


def speed():
    call, y = fits(10_000)
    ours, solution = timed(call, 5)
    rows = [["LevenbergMarquardt", ours, 1.0, ""]]
    peers = {
        "SciPy, defaults": {},
        'SciPy "lm"': {"method": "lm"},
        'SciPy "lm", given the Jacobian': {"method": "lm", "jac": gaussian_jacobian},
    }
    for label, options in peers.items():

        def loop(options=options):
            return [
                least_squares(gaussian, START, args=(POINTS, row, np.exp), **options).x for row in y
            ]

        seconds, answers = timed(loop, 1, warm_up=False)
        rows.append(
            [
                label,
                seconds,
                seconds / ours,
                np.abs(answers - solution.value.numpy()).max(),
            ]
        )
    header = ["Solver", "Seconds", "Time over ours", "Largest difference"]
    table("10,000 fits of a 4-parameter Gaussian to 64 points, float64", header, rows)
    rows = [
        [f"{n:,}", 1e3 * timed(fits(n)[0], 2)[0] / n, peak_megabytes(solve_once, n)]
        for n in (100, 100_000)
    ]
    table("Growth with the batch", ["Fits", "ms per fit", "Peak MB"], rows)


def first_call():
    """The seconds of a process's first fit, once it has imported the solver."""
    solver, (_, y) = ts.LevenbergMarquardt(), fits(1)
    started = time.perf_counter()
    solver(gaussian, START, POINTS, y[0])
    return time.perf_counter() - started


def one_fit():
    solver, curves = ts.LevenbergMarquardt(), fits(200)[1]
    methods = {
        "LevenbergMarquardt": lambda y: solver(gaussian, START, POINTS, y),
        "SciPy, defaults": lambda y: least_squares(gaussian, START, args=(POINTS, y, np.exp)),
        'SciPy "lm"': lambda y: least_squares(
            gaussian, START, method="lm", args=(POINTS, y, np.exp)
        ),
    }
    # They take turns, so that a change in the machine's speed hits all alike.
    seconds = [
        [timeit.timeit(lambda: fit(y), number=1) for fit in methods.values()] for y in curves
    ]
    medians = 1e3 * np.median(seconds, 0)
    rows = [[name, ms, medians[0] / ms] for name, ms in zip(methods, medians, strict=True)]
    table("One such fit", ["Solver", "ms", "Our time over its"], rows)
    print(f"The first call in a new process takes {in_new_process(first_call):.2f} s.\n")


def size():
    rows = []
    for order in (30, 300, 1000):
        matrix = torch.randn(3 * order, order, dtype=torch.float64, device=DEVICE) / order**0.5
        solver = ts.LevenbergMarquardt(max_iter=3, tol=0)
        seconds, _ = timed(lambda: solver(lambda p: (matrix @ p).tanh() - 0.1, 0 * matrix[0]), 1)
        rows.append([order, 3 * order, seconds / 4])
    table(
        "One problem with a dense Jacobian", ["Parameters", "Residuals", "Seconds per step"], rows
    )


def certified(folder):
    rows = []
    for path in sorted((folder / "nist_linear").glob("*.dat")):
        A, y, truth = nist.linear(path)[:3]
        answers = (
            ts.lstsq(A, y),
            np.linalg.lstsq(A, y)[0],
            torch.linalg.lstsq(*map(torch.tensor, (A, y)))[0],
        )
        rows.append(
            [path.stem, *(f"{max(nist.digits(answer, truth), 0):.1f}" for answer in answers)]
        )
    table(
        "NIST linear: correct digits of the worst parameter",
        ["Problem", "ts.lstsq", "NumPy", "torch"],
        rows,
    )

    problems = [nist.nonlinear(path) for path in sorted((folder / "nist_nonlinear").glob("*.dat"))]
    tight = {"jac": "cs", "xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 5000}
    methods = {
        "LevenbergMarquardt": lambda p, start: ts.LevenbergMarquardt()(
            p.residual(), start, p.x, p.y
        ),
        "SciPy, defaults": lambda p, start: least_squares(p.residual(np), start, args=(p.x, p.y)).x,
        "SciPy, exact Jacobian, 1e-15": lambda p, start: (
            least_squares(p.residual(np), start, args=(p.x, p.y), **tight).x
        ),
    }
    rows = []
    for name, solve in methods.items():
        seconds, digits = timed(
            lambda: [nist.digits(solve(p, s), p.certified) for p in problems for s in p.starts],
            1,
            False,
        )
        rows.append([name, f"{sum(d >= 6 for d in digits)} of {len(digits)}", min(digits), seconds])
    table(
        "NIST nonlinear, both starts",
        ["Solver", "Runs with 6 digits", "Fewest digits", "Seconds"],
        rows,
    )


def run():
    speed()
    one_fit()
    size()
    if folder := data_dir():
        certified(folder)
