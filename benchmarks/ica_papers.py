"""Testing the claims of the two ICA papers."""

import torch

import torchsep as ts
from benchmarks.harness import on_device, table, timed
from tests.problems import si_sdr, sparse_sources

PLAIN = {"density": "modulus", "smoothing": 0.1, "memory": 0, "warm_up": 0, "tol": 1e-4}


def blocks():
    methods = {
        "Full Newton": ts.RelativeNewtonICA(**PLAIN),
        "Blocks of 1": ts.RelativeNewtonICA(**PLAIN, block_size=1),
        "Blocks of 5": ts.RelativeNewtonICA(**PLAIN, block_size=5),
        "Full, with warm-up and L-BFGS": ts.RelativeNewtonICA(
            density="modulus", smoothing=0.1, tol=1e-4
        ),
    }
    rows = []
    for count in (10, 20, 40, 60):
        x = torch.randn(4, count, count).double() @ sparse_sources(4, count, 1000)
        rows.append([count])
        for solver in methods.values():
            seconds, solution = timed(on_device(solver, x), 1, warm_up=False)
            rows[-1].append(f"{solution.iterations.float().mean():.0f}, {seconds / len(x):.2f} s")
    table("Outer iterations and time, 1000 samples, smoothing 0.1", ["Sources", *methods], rows)


def rotations():
    rows = []
    for count in (2, 5, 10):
        sources = torch.rand(100, count, 2000)
        x = torch.randn(100, count, count) @ sources
        for method in ("givens", "geodesic"):
            for momentum in (True, False) if count == 10 else (True,):
                solver = ts.NonNegativeICA(method=method, momentum=momentum)
                seconds, solution = timed(on_device(solver, x), 1, warm_up=False)
                scores, steps = si_sdr(solution.value, sources), solution.iterations.float().mean()
                label = method + ", no momentum" * (not momentum)
                figures = [float(figure) for figure in (scores.mean(), scores.min(), steps)]
                rows.append([count, label, *figures, int(solution.converged.sum()), seconds])
    header = ["Sources", "Method", "Mean SI-SDR", "Worst source", "Steps", "Converged", "Seconds"]
    table(
        "NonNegativeICA on 100 draws of uniform sources x 2,000 samples, as one batch", header, rows
    )


def run():
    blocks()
    rotations()
