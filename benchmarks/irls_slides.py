"""The experiments of the IRLS slides: K=32, M=128, N=256, with fewer runs."""

import torch
from matplotlib.figure import Figure

import torchsep as ts
from benchmarks.harness import RESULTS, on_device, table, timed
from tests.problems import gaussian_matrix, relative_error, spiky

RUNS = 12


def problem(runs, count=32, snr=None):
    matrix = gaussian_matrix(128, 256, torch.float32)
    noise = 0 if snr is None else (count / 128) ** 0.5 * 10 ** (-snr / 20)
    return matrix, *spiky(matrix, runs, count=count, noise=noise), noise


def solvers(p=0.9, count=32, noise=0):
    return {
        "Algorithm 1": ts.IRLS(p, sparsity=count),
        "Algorithm 2": ts.IRLS(p, method="regularized"),
        "default": ts.IRLS(p),
        **({"default, given the noise": ts.IRLS(p, noise_std=noise)} if noise else {}),
    }


def measure(runs, p=0.9, count=32, snr=None):
    """For each method, the items' relative errors and the seconds per item."""
    matrix, x, sources, noise = problem(runs, count, snr)
    results = {}
    for name, solver in solvers(p, count, noise).items():
        seconds, solution = timed(on_device(solver, x, matrix), 1, warm_up=False)
        results[name] = relative_error(solution.value, sources), seconds / runs
    return results


def figures():
    by_p = {p: measure(RUNS, p) for p in (0.1, 0.3, 0.5, 0.7, 0.9, 1.0)}
    by_snr = {snr: measure(RUNS, snr=snr) for snr in (10, 20, 30, 40, 60)}
    by_count = {count / 128: measure(RUNS, count=count, snr=30) for count in (8, 24, 40, 56)}
    plots = [
        ("p", by_p, False),
        ("p", by_p, True),
        ("SNR, dB", by_snr, False),
        ("K / M, at 30 dB", by_count, False),
    ]
    figure = Figure(figsize=(9, 6), layout="constrained")
    for panel, (label, results, time) in zip(figure.subplots(2, 2).flat, plots, strict=True):
        for name in next(iter(results.values())):
            pairs = [result[name] for result in results.values()]
            values = [
                seconds if time else errors.square().mean().sqrt() for errors, seconds in pairs
            ]
            panel.semilogy(list(results), values, "o-", label=name)
        panel.set(xlabel=label, ylabel="seconds per vector" if time else "RMS relative error")
    panel.legend()
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "irls.png", dpi=80)


def run():
    exact, noisy = [measure(200, p) for p in (0.5, 0.9)], measure(50, snr=30)
    rows = [
        [
            name,
            *(f"{(r[name][0] < 1e-3).float().mean():.1%}" if name in r else "" for r in exact),
            float(errors.mean()),
        ]
        for name, (errors, _) in noisy.items()
    ]
    header = ["Method", "Exact, p=0.5", "Exact, p=0.9", "Relative error at 30 dB"]
    table(
        "IRLS: recovery to 1e-3 in 200 noiseless runs, and the error in 50 noisy ones", header, rows
    )
    figures()
