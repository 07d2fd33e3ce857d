"""Relative Newton beside Picard, FastICA and AMICA."""

import statistics
import warnings

import numexpr
import numpy as np
import torch
from matplotlib.figure import Figure
from picard import densities, picard
from pyamica import AMICA
from scipy.stats import differential_entropy
from sklearn.decomposition import FastICA

import torchsep as ts
from benchmarks.harness import (
    RESULTS,
    data_dir,
    matmul_share,
    on_device,
    peak_megabytes,
    speed_ratio,
    table,
    timed,
    timed_peer,
)
from tests.problems import clips, photographs, si_sdr, sparse_sources, waveforms
from tests.sources import LOPSIDED, mixtures
from torchsep.metrics import interference_ratio
from torchsep.priors import KurtosisRule


def by_picard(x, seed=0):
    """The unmixing matrix and the iterations."""
    whitening, rotation, _, steps = picard(
        x, ortho=False, extended=False, random_state=seed, return_n_iter=True
    )
    return rotation @ whitening, steps


def choose_picards_quicker_way():
    """It uses numexpr wherever that is installed, though NumPy's vector code can be far quicker."""
    x, seconds = sparse_mixture(10_000, torch.float64)[1].numpy(), {}
    for way in (None, numexpr):
        densities.ne = way
        seconds[way] = timed_peer(lambda: by_picard(x), repeats=2)[0]
    densities.ne = min(seconds, key=seconds.get)
    row = [seconds[numexpr], seconds[None]]
    table("Picard's seconds on sparse sources", ["With numexpr", "Without"], [row])


def by_fastica(x, count=None, **options):
    fit = FastICA(count, random_state=0, whiten_solver="eigh", **options).fit(x.T)
    return fit.components_, fit.n_iter_


def sparse_mixture(length, dtype=torch.float32):
    mixing = torch.randn(32, 32).double()
    return mixing, (mixing @ sparse_sources(32, length)).to(dtype)


def solve_once(length):
    on_device(ts.RelativeNewtonICA(), sparse_mixture(length)[1])()


def sparse():
    mixing, x = sparse_mixture(10_000, torch.float64)
    slowest, (unmixing, steps) = timed_peer(lambda: by_picard(x.numpy()), repeats=2)
    rows = [["Picard", float(interference_ratio(unmixing, mixing)), steps, slowest, 1.0, ""]]
    seconds, (unmixing, steps) = timed_peer(lambda: by_fastica(x.float().numpy()))
    rows.append(
        [
            "FastICA, float32",
            float(interference_ratio(unmixing, mixing)),
            steps,
            seconds,
            slowest / seconds,
            "",
        ]
    )
    ours = [
        ("float32", {}, x.float()),
        ("float64", {}, x),
        ("float64, smoothing 1e-6", {"smoothing": 1e-6}, x),
    ]
    for label, options, data in [
        *ours,
        ("float32, 8 steps", {"max_iter": 8, "warm_up": 6, "tol": 0}, x.float()),
    ]:
        call = on_device(ts.RelativeNewtonICA(**options), data)
        seconds, solution = timed(call, 5)
        figures = [
            float(interference_ratio(solution.unmixing, mixing)),
            int(solution.iterations),
            seconds,
        ]
        rows.append(
            [
                f"RelativeNewtonICA, {label}",
                *figures,
                slowest / seconds,
                matmul_share(call, seconds, data.dtype),
            ]
        )
    header = [
        "Solver",
        "Interference, dB",
        "Steps",
        "Seconds",
        "Speed over Picard",
        "Share of the matmul rate",
    ]
    table("32 sources x 10,000 samples, 30% active", header, rows)
    (ratio,) = speed_ratio(lambda: by_picard(x.numpy()), [on_device(ts.RelativeNewtonICA(), x)])
    print(
        f"Timed in turns, both in float64, relative Newton has {ratio:.1f} times Picard's speed.\n"
    )
    rows = [
        [
            f"{n:,}",
            timed(on_device(ts.RelativeNewtonICA(), sparse_mixture(n)[1]))[0],
            peak_megabytes(solve_once, n),
        ]
        for n in (10_000, 100_000)
    ]
    table("Growth with the length, float32", ["Samples", "Seconds", "Peak MB"], rows)


def read_eeg(folder):
    return np.fromfile(folder / "eeg/eeglab_data.fdt", "<f4").reshape(-1, 32).T.astype(float)


def starts(count):
    """Step counts vary with the start. Picard's is set by its seed, and ours by mixing the data."""
    return [np.eye(32), *torch.linalg.qr(torch.randn(count - 1, 32, 32).double()).Q.numpy()]


def eeg(folder):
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


def by_extended_picard(x, seed=0, **options):
    options = {"ortho": True, "extended": True, "random_state": seed, **options}
    whitening, rotation, _, steps = picard(x, return_n_iter=True, **options)
    return rotation @ whitening, steps


def by_amica(x, steps):
    model = AMICA(max_iter=steps, verbose=False).fit(torch.tensor(x.T))
    return (model.W_[0] @ model.sphere_.T).numpy(), int(model.n_iter_)


def by_newton(x, rotation, **options):
    solution = on_device(ts.RelativeNewtonICA(**options), torch.tensor(rotation @ x))()
    return solution.unmixing.numpy() @ rotation, int(solution.iterations)


def eeg_at_defaults(folder, amica_steps=(25, 100, 600), count=7):
    x = read_eeg(folder)

    def figures(timing):
        seconds, (unmixing, steps) = timing
        return information_reduction(unmixing, x), steps, seconds

    # They take turns, so that a change in the machine's speed hits both alike.
    theirs, own = [], []
    for seed, start in enumerate(starts(count)):
        theirs.append(figures(timed_peer(lambda: by_extended_picard(x, seed), 1)))
        own.append(figures(timed(lambda: by_newton(x, start), 1, False)))
    amica = [figures(timed(lambda: by_amica(x, steps), 1, False)) for steps in amica_steps]
    runs = {
        "FastICA": [figures(timed_peer(lambda: by_fastica(x), 1))],
        "Picard, extended": theirs,
        "Picard, extended, not orthogonal": [
            figures(timed_peer(lambda: by_extended_picard(x, ortho=False), 1))
        ],
        "AMICA": amica[-1:],
        "RelativeNewtonICA()": own,
    }
    rows = []
    for name, results in runs.items():
        (bits, steps, seconds), each = np.median(results, 0), np.array(results)[:, 0]
        spread = f"{each.min():.2f} to {each.max():.2f}" if len(each) > 1 else ""
        rows.append([name, len(results), f"{bits:.2f}", spread, int(steps), seconds])
    header = ["Solver", "Starts", "Mutual information reduction, bits", "Range", "Steps", "Seconds"]
    table("The same EEG at default settings, float64, medians", header, rows)

    def stopped(solve, limits):
        with warnings.catch_warnings(action="ignore"):
            return [figures(timed_peer(lambda: solve(steps), 1)) for steps in limits]

    plot_bits(
        {
            "FastICA": stopped(lambda n: by_fastica(x, max_iter=n), (5, 15, 50, 200)),
            "Picard, extended": stopped(
                lambda n: by_extended_picard(x, max_iter=n), (5, 15, 40, 500)
            ),
            "AMICA": amica,
            "RelativeNewtonICA()": stopped(
                lambda n: by_newton(x, np.eye(32), warm_up=7, max_iter=n), (8, 12, 18, 30, 1000)
            ),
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


def families(draws=10):
    others = ["Laplace", "uniform", "Student(5)", "Gumbel", "two modes", "Poisson(0.3)"]
    rows = []
    for family in [*LOPSIDED, *others]:
        x, sources = mixtures([family] * 6, 5000, draws, seed=1)
        with warnings.catch_warnings(action="ignore"):
            estimates = [
                np.stack([peer(item)[0] @ item for item in x.numpy()])
                for peer in (by_fastica, by_extended_picard)
            ]
        for prior in (KurtosisRule(), None):
            estimates.append(on_device(ts.RelativeNewtonICA(prior=prior), x)().value)
        runs = [si_sdr(estimate, sources).mean(1) for estimate in estimates]
        rows.append([family, *(f"{run.mean():.1f}, {run.min():.1f}" for run in runs)])
    header = ["Sources", "FastICA", "Picard, extended", "Kurtosis rule", "RelativeNewtonICA()"]
    table(
        f"SI-SDR in dB of six sources x 5,000 samples: the mean and the worst of {draws} runs",
        header,
        rows,
    )


def signals(folder):
    cases = {"Sine, square, uniform, Laplace in 5 channels": (waveforms(2000).float(), 5, None)}
    if folder:
        cases["Four audio clips"] = (clips(folder, 4), 4, "stft")
    cases["Three photographs"] = (photographs(), 3, "gradient")
    rows = []
    for name, (sources, channels, transform) in cases.items():
        x = torch.tensordot(torch.randn(channels, len(sources)), sources, 1)
        flat, truth = x.flatten(1).double().numpy(), sources.flatten(1)
        estimates = (
            ts.separate(x, transform=transform).flatten(1),
            by_fastica(flat, len(truth))[0] @ flat,
        )
        rows.append([name, *(float(si_sdr(estimate, truth).mean()) for estimate in estimates)])
    table(
        "Blind separation, mean SI-SDR in dB",
        ["Sources", "ts.separate", "FastICA on the samples"],
        rows,
    )


def run():
    choose_picards_quicker_way()
    sparse()
    families()
    if folder := data_dir():
        eeg(folder)
        eeg_at_defaults(folder)
    signals(folder)
