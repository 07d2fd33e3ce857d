"""How well VAMP and EMMAP know their own error, from easy to unrecoverable problems."""

import itertools

import torch
from matplotlib.figure import Figure

import torchsep as ts
from benchmarks.harness import RESULTS, table
from torchsep.training import VariedSparseData


def decibels(solver, sizes, items):
    """Each item's true and expected error, in dB of its sources' energy."""
    pairs = []
    settings = itertools.product(sizes, (0.05, 0.15, 0.3, 0.45), (10, 25, 40))
    for number, (columns, activity, snr) in enumerate(settings):
        options = {"snr": snr, "noiseless": 0, "plain": 1, "batch_size": items}
        x, A, s = VariedSparseData(columns, 0.5, activity, **options).draw("test", number)
        solution = solver.solve(x, A)
        errors = torch.stack([(solution.value - s).square().sum(1), solution.expected_error])
        pairs.append(10 * (errors / s.square().sum(1)).log10())
    return torch.cat(pairs, 1)


def run():
    figure, rows = Figure(figsize=(8, 3.9), layout="constrained"), []
    for panel, solver in zip(figure.subplots(1, 2), (ts.VAMP(), ts.EMMAP()), strict=True):
        true, expected = decibels(solver, (200, 500, 1000), 24)
        misses, name = (expected - true).abs(), type(solver).__name__
        rows.append([name, float(misses.median()), float(misses.quantile(0.9))])
        panel.plot(true, expected, ".", markersize=3, alpha=0.5)
        panel.axline((0, 0), slope=1, color="black", linewidth=0.7)
        panel.set(title=name, xlabel="true error, dB", ylabel="expected error, dB")
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "calibration.png", dpi=100)
    title = "The miss of expected_error in dB: 100 to 500 observations, 5% to 45% active"
    table(title, ["Solver", "Median", "Nine in ten are within"], rows)
