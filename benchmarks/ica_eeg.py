"""A real EEG: relative Newton beside Picard, FastICA and AMICA."""

import statistics
import warnings

import numpy as np
import torch
from matplotlib.figure import Figure
from pyamica import AMICA
from scipy.stats import differential_entropy

import torchsep as ts
from benchmarks.harness import (
    RESULTS,
    data_dir,
    on_device,
    progress,
    table,
    timed,
    timed_peer,
    with_best_threads,
)
from benchmarks.ica_peers import (
    by_extended_picard,
    by_fastica,
    by_picard,
    choose_picards_quicker_way,
)


def read_eeg(folder):
    return np.fromfile(folder / "eeg/eeglab_data.fdt", "<f4").reshape(-1, 32).T.astype(float)


def starts(count):
    """Step counts vary with the start. Picard's is set by its seed, and ours by mixing the data."""
    return [np.eye(32), *torch.linalg.qr(torch.randn(count - 1, 32, 32).double()).Q.numpy()]


def same_objective(folder):
    x, rotations = read_eeg(folder), starts(3)
    solver, runs = (
        ts.RelativeNewtonICA(density="logcosh", tol=1e-7),
        {"Picard": [], "RelativeNewtonICA": []},
    )
    for seed, rotation in enumerate(rotations):
        seconds, (_, steps) = timed_peer(lambda: by_picard(x, seed), repeats=1)
        runs["Picard"].append((steps, seconds))
        seconds, solution = timed(on_device(solver, torch.tensor(rotation @ x)), 1, warm_up=False)
        assert solution.converged
        runs["RelativeNewtonICA"].append((int(solution.iterations), seconds))
    rows = []
    for name, pairs in runs.items():
        steps, seconds = zip(*pairs, strict=True)
        rows.append(
            [
                name,
                f"{min(steps)} to {max(steps)}",
                statistics.median(seconds),
                f"{min(seconds):.2f} to {max(seconds):.2f}",
            ]
        )
    table(
        "EEG, 32 x 30,504, log cosh, gradient 1e-7, float64, three starts",
        ["Solver", "Steps", "Median seconds", "Range"],
        rows,
    )


def information_reduction(unmixing, x):
    """In bits per sample: how much less the components tell of each other than the channels do."""
    unmixing = np.asarray(unmixing)
    before, after = (differential_entropy(part, axis=1).sum() for part in (x, unmixing @ x))
    return float(np.linalg.slogdet(unmixing)[1] + before - after) / np.log(2)


def by_amica(x, steps):
    model = AMICA(max_iter=steps, verbose=False).fit(torch.tensor(x.T))
    return (model.W_[0] @ model.sphere_.T).numpy(), int(model.n_iter_)


def by_newton(x, rotation, **options):
    solution = on_device(ts.RelativeNewtonICA(**options), torch.tensor(rotation @ x))()
    return solution.unmixing.numpy() @ rotation, int(solution.iterations)


def at_defaults(folder, amica_steps=(20, 60, 600), count=7):
    x = read_eeg(folder)

    def figures(timing):
        seconds, (unmixing, steps) = timing
        return information_reduction(unmixing, x), steps, seconds

    # They take turns, so that a change in the machine's speed hits both alike.
    theirs, own, picard = [], [], with_best_threads(by_extended_picard, x)
    for seed, start in enumerate(starts(count)):
        theirs.append(figures(timed(lambda: picard(x, seed), 1, False)))
        own.append(figures(timed(lambda: by_newton(x, start), 1, False)))
    progress(f"Bits, steps and seconds: {np.median(own, 0)}; Picard's: {np.median(theirs, 0)}")
    amica = [figures(timed(lambda: by_amica(x, steps), 1, False)) for steps in amica_steps]
    fastica = with_best_threads(by_fastica, x)
    runs = {
        "FastICA": [figures(timed(lambda: fastica(x), 1, False))],
        "Picard, extended (its default)": theirs,
        "Picard, extended, not orthogonal": [
            figures(timed(lambda: picard(x, ortho=False), 1, False))
        ],
        f"AMICA, {amica_steps[-1]} steps": amica[-1:],
        "RelativeNewtonICA()": own,
    }
    rows = []
    for name, results in runs.items():
        (bits, steps, seconds), each = np.median(results, 0), np.array(results)[:, 0]
        spread = f"{each.min():.2f} to {each.max():.2f}" if len(each) > 1 else ""
        rows.append([name, len(results), f"{bits:.3f}", spread, int(steps), seconds])
    header = ["Solver", "Starts", "Mutual information reduction, bits", "Range", "Steps", "Seconds"]
    table("The same EEG at default settings, float64, medians", header, rows)

    def stopped(solve, limits):
        with warnings.catch_warnings(action="ignore"):
            return [figures(timed(lambda: solve(steps), 1, False)) for steps in limits]

    plot_bits(
        {
            "FastICA": [*stopped(lambda n: fastica(x, max_iter=n), (5, 15, 50)), *runs["FastICA"]],
            "Picard, extended": [
                *stopped(lambda n: picard(x, max_iter=n), (5, 15, 25, 40)),
                np.median(theirs, 0),
            ],
            "AMICA": amica,
            "RelativeNewtonICA()": [
                *stopped(lambda n: by_newton(x, np.eye(32), warm_up=7, max_iter=n), (8, 12, 18)),
                np.median(own, 0),
            ],
        }
    )


def plot_bits(curves):
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        bits, _, seconds = np.array(points).T
        axes.semilogx(seconds, bits, "o-", label=name)
        print(f"{name}:", ", ".join(f"{b:.2f} bits in {s:.2f} s" for b, _, s in points), "\n")
    axes.set(xlabel="Seconds", ylabel="Mutual information removed, bits", ylim=(50, None))
    axes.legend()
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "eeg-bits.png", dpi=120)


def run():
    if folder := data_dir():
        choose_picards_quicker_way()
        at_defaults(folder)
        same_objective(folder)
