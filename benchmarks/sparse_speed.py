"""The sparse solvers beside their peers at 400 x 1000, set-up included."""

import celer
import numpy as np
import spgl1
import torch
from scipy.optimize import linprog
from sklearn.linear_model import Lasso, orthogonal_mp_gram

import torchsep as ts
from benchmarks.harness import (
    in_turns,
    matmul_share,
    on_device,
    peak_megabytes,
    table,
    timed,
    timed_peer,
    with_best_threads,
)
from tests.problems import gaussian_matrix, mean_snr, oracle, spiky

ROWS, COLUMNS, BATCH, NOISE = 400, 1000, 256, 0.01
PENALTY = 0.02
SOLVERS = {"EMMAP": ts.EMMAP(), "VAMP": ts.VAMP(), "ISTA": ts.ISTA(PENALTY), "IHT": ts.IHT(100)}


def problem(batch):
    matrix = gaussian_matrix(ROWS, COLUMNS, torch.float32)
    return matrix, *spiky(matrix, batch, noise=NOISE)


def as_products(matrix):
    return ts.Operator(lambda s: s @ matrix.to(s).T, lambda x: x @ matrix.to(x), COLUMNS)


def omp(x, A, share):
    """It stops at `share` of the noise's energy."""
    energies = (x * x).sum(1)
    limit = share * ROWS * NOISE**2
    return orthogonal_mp_gram(A.T @ A, A.T @ x.T, tol=limit, norms_squared=energies).T


def basis_pursuit(x, A):
    halves = linprog(np.ones(2 * A.shape[1]), A_eq=np.hstack([A, -A]), b_eq=x, method="highs").x
    return halves[: A.shape[1]] - halves[A.shape[1] :]


def solve_once(name):
    matrix, x, _ = problem(BATCH)
    on_device(SOLVERS[name], x, matrix)()


def recovery():
    matrix, x, sources = problem(BATCH)
    A, X = matrix.numpy(), x.numpy()

    def snr(estimate):
        estimate = torch.as_tensor(np.atleast_2d(estimate))
        return mean_snr(estimate, sources[: len(estimate)])

    best = max((0.6, 0.7, 0.8, 0.9, 1.0), key=lambda share: snr(omp(X[:32], A, share)))
    peers = {
        "scikit-learn OMP, tuned, given the noise": lambda: omp(X, A, best),
        "scikit-learn OMP, its default of 100 atoms": lambda: (
            orthogonal_mp_gram(A.T @ A, A.T @ X.T).T
        ),
    }
    solvers = {
        **SOLVERS,
        "EMMAP, given the parameters": ts.EMMAP(0.1, 1.0, NOISE),
        "VAMP, given the parameters": ts.VAMP(0.1, 1.0, NOISE),
        "emmap-spiky, pretrained": ts.pretrained("emmap-spiky").requires_grad_(False),
    }
    calls = {name: with_best_threads(call) for name, call in peers.items()}
    calls |= {name: on_device(solver, x, matrix) for name, solver in solvers.items()}
    timings = dict(zip(calls, in_turns(list(calls.values()), 3), strict=True))
    name = "IRLS, given the noise, by products alone"
    calls[name] = on_device(ts.IRLS(noise_std=NOISE), x, as_products(matrix))
    timings[name] = timed(calls[name], 1, warm_up=False)
    peer = timings[next(iter(peers))][0] / BATCH
    rows = [["Oracle", snr(oracle(x, matrix, sources, NOISE)), "", "", ""]]
    for name, (seconds, found) in timings.items():
        estimate = found if name in peers else found.value
        share = "" if name in peers else matmul_share(calls[name], seconds)
        rows.append([name, snr(estimate), 1e3 * seconds / BATCH, peer * BATCH / seconds, share])
    wide, sigma = A.astype(float), NOISE * ROWS**0.5
    others = {
        "SPGL1 (16 vectors)": (16, lambda row: spgl1.spg_bpdn(wide, row, sigma)[0]),
        "HiGHS basis pursuit (1 vector)": (1, lambda row: basis_pursuit(row, wide)),
    }
    for name, (count, solve) in others.items():
        seconds, found = timed(lambda: [solve(row) for row in X[:count].astype(float)], 1, False)
        rows.append([name, snr(np.array(found)), 1e3 * seconds / count, peer * count / seconds, ""])
    header = ["Solver", "SNR, dB", "ms per vector", "Speed over OMP", "Share of the matmul rate"]
    table("Recovery: 400 x 1000, 10% active, noise 0.01, 256 vectors, float32", header, rows)

    rows = [["scikit-learn OMP, tuned", 1e3 * timed_peer(lambda: omp(X[:1], A, best))[0], "", ""]]
    larger = spiky(matrix, 10 * BATCH, noise=NOISE)[0]
    for name, solver in SOLVERS.items():
        each = [
            1e3 * timed(on_device(solver, part, matrix))[0] / len(part) for part in (x[:1], larger)
        ]
        rows.append([name, *each, peak_megabytes(solve_once, name)])
    header = ["Solver", "1 vector", "2,560", "Peak MB at 256"]
    table("Milliseconds per vector, by batch size", header, rows)


def lasso():
    matrix, x, _ = problem(BATCH)
    A, X = np.asfortranarray(matrix.numpy()), x.numpy()

    def cost(sources):
        sources = torch.as_tensor(sources).double()
        misfit = x[: len(sources)] - sources @ matrix.double().T
        return 0.5 * misfit.square().sum(1) + PENALTY * sources.abs().sum(1)

    least = cost(ts.ISTA(PENALTY)(x.double(), matrix.double()))

    def excess(sources):
        return float((cost(sources) / least[: len(sources)] - 1).mean())

    options = {"alpha": PENALTY / ROWS, "fit_intercept": False}
    fits = {
        "celer": lambda tol, n: np.array(
            [celer.Lasso(**options, tol=tol).fit(A, row).coef_ for row in X[:n]]
        ),
        "scikit-learn Lasso": lambda tol, n: (
            Lasso(**options, tol=tol, precompute=True, max_iter=10**5).fit(A, X[:n].T).coef_
        ),
    }

    def loosest(fit):
        return next((t for t in np.geomspace(1e-2, 1e-7, 11) if excess(fit(t, 16)) < 1e-6), 1e-7)

    def by_ista(tol, count):
        return on_device(ts.ISTA(PENALTY, tol=tol), x[:count], matrix)().value

    rows = []
    for name, tol in (("ISTA", loosest(by_ista)), ("ISTA, default tolerance", None)):
        seconds, found = timed(lambda: by_ista(tol, BATCH))
        rows.append([name, excess(found), 1e3 * seconds / BATCH])
    for name, fit in fits.items():
        for label, tol in ((name, loosest(fit)), (f"{name}, default tolerance", 1e-4)):
            seconds, found = timed_peer(lambda: fit(tol, BATCH), repeats=1)
            rows.append([label, excess(found), 1e3 * seconds / BATCH])
    rows = [[*row, row[2] / rows[0][2]] for row in rows]
    header = ["Solver", "Objective's excess", "ms per vector", "Time over ISTA's"]
    table(
        "The Lasso on the same problem, each at its loosest tolerance within 1e-6",
        header,
        rows,
    )


def run():
    recovery()
    lasso()
