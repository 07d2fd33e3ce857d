"""NMF, dictionary learning and robust PCA beside scikit-learn and pyrpca, in the same precision."""

from functools import partial

import numpy as np
import skimage.data
import torch
from matplotlib.figure import Figure
from scipy.special import kl_div
from sklearn import decomposition

import torchsep as ts
from benchmarks import factorisation_problems as problems
from benchmarks.harness import (
    RESULTS,
    data_dir,
    in_turns,
    on_device,
    peak_megabytes,
    table,
    timed_peer,
)

STEPS = np.unique(np.geomspace(5, 1000, 32).astype(int)).tolist()


def call(solver, *arrays):
    return on_device(solver, *map(torch.as_tensor, arrays))


def fit_of(solution):
    return (solution.mixing @ solution.value).numpy()


def seconds_of(function):
    return in_turns([function], 3, warm_up=False)[0][0]


def reaching(build, x, score, goal):
    """The fewest of `STEPS` whose answer scores `goal` or less, and their seconds."""
    for steps in STEPS:
        if score(call(build(max_iter=steps), x)()) <= goal:
            return steps, seconds_of(call(build(max_iter=steps), x))
    return "never", np.inf


def nmf_row(name, x, rank, loss, restarts=1):
    def error(fit):
        return kl_div(x, fit).sum() if loss == "kl" else np.linalg.norm(x - fit) / np.linalg.norm(x)

    def peer(**limits):
        options = {"solver": "mu", "beta_loss": "kullback-leibler"} if loss == "kl" else {}
        options |= {**limits, "init": "random" if restarts > 1 else None}
        models = [decomposition.NMF(rank, random_state=seed, **options) for seed in range(restarts)]
        return [model.fit_transform(x) @ model.components_ for model in models]

    def build(**options):
        return ts.NMF(rank, loss, restarts=restarts, **options)

    seconds, fits = timed_peer(lambda: peer(max_iter=1000, tol=0), 1)
    goal = min(map(error, fits))
    steps, ours = reaching(build, x, lambda solution: error(fit_of(solution)), goal)
    ((whole, solution),) = in_turns([call(build(), x)], 1, warm_up=False)
    early, fits = timed_peer(peer, 1)
    ends = (min(map(error, fits)), early), (goal, seconds), (error(fit_of(solution)), whole)
    return [name, *(f"{e:.6g} in {s:.2f} s" for e, s in ends), steps, seconds / ours]


def nmf(data):
    rows = [
        nmf_row("faces, rank 49", problems.faces(data), 49, "frobenius"),
        nmf_row("Jasper Ridge, rank 4", problems.jasper(data), 4, "frobenius"),
        nmf_row("piano, KL, rank 4", problems.piano(data), 4, "kl"),
        nmf_row("piano, KL, rank 8", problems.piano(data), 8, "kl"),
        nmf_row("mutations, KL, rank 4, 100 restarts", problems.mutations(data), 4, "kl", 100),
    ]
    header = ["data", "scikit-learn, defaults", "scikit-learn, 1,000 steps", "ours, defaults"]
    header += ["our steps to the error of those 1,000", "times their speed"]
    table("NMF's error and time", header, rows)


def missing(data):
    x, rows = problems.jasper(data), []
    for share in (0.0, 0.3, 0.7):
        seen = np.random.default_rng(0).random(x.shape) >= share
        solution = call(ts.NMF(4), np.where(seen, x, np.nan), seen)()
        error = float(np.linalg.norm(x - fit_of(solution)) / np.linalg.norm(x))
        rows.append([f"{share:.0%}", error, f"{error / (rows[0][1] if rows else error):.3f}"])
    header = ["missing", "error on all entries", "over the complete fit's"]
    table("NMF of Jasper Ridge with entries missing, which scikit-learn refuses", header, rows)


def dictionary(atoms=100, penalty=0.1):
    image = skimage.data.camera() / 255
    x, held_out = problems.patches(image, 10_000), problems.patches(image, 2000, seed=1)

    def cost(mixing):
        mixing = np.asarray(mixing)
        codes = ts.ISTA(penalty).solve(held_out.T, mixing).value.numpy().T
        errors = np.square(held_out - mixing @ codes).sum() / 2
        return (errors + penalty * np.abs(codes).sum()) / held_out.shape[1]

    def build(**options):
        return ts.DictionaryLearning(atoms, penalty, **options)

    rows = []
    for algorithm in ("lars", "cd"):
        options = {"alpha": penalty, "fit_algorithm": algorithm, "random_state": 0}
        peer = decomposition.MiniBatchDictionaryLearning(atoms, **options)
        seconds, fitted = timed_peer(lambda: peer.fit(x.T), 1)
        goal = cost(fitted.components_.T)
        steps, ours = reaching(build, x, lambda solution: cost(solution.mixing), goal)
        rows.append([algorithm, f"{goal:.5g}", seconds, steps, seconds / ours])
    header = ["its coder", "its held-out cost", "its seconds", "our steps to it", "times its speed"]
    table(f"{atoms} atoms for 10,000 patches, beside MiniBatchDictionaryLearning", header, rows)


def planted_atoms():
    def learned(x, **options):
        peer = decomposition.MiniBatchDictionaryLearning(50, random_state=0, **options)
        return peer.fit(x.T).components_.T

    rows = []
    for seed, unit in enumerate((1e-3, 1.0, 1e3), 100):
        x, truth = problems.planted(seed=seed)
        ((ours, solution),) = in_turns([call(ts.DictionaryLearning(50), unit * x)], 1)
        # scikit-learn's penalty has units, so it gets the data in those that suit it.
        atoms = [solution.mixing, learned(x)]
        shares = [problems.found(each, truth) for each in atoms]
        tuned = (learned(x, alpha=alpha, fit_algorithm="cd") for alpha in (0.1, 0.2, 0.4))
        shares.append(max(problems.found(each, truth) for each in tuned))
        rows.append([unit, ours, *(f"{share:.0%}" for share in shares)])
    header = ["unit", "our seconds", "we find", "scikit-learn, defaults", "with its best penalty"]
    table("50 planted atoms in 20 channels, 3 active, at 20 dB", header, rows)


def robust_pca():
    from pyrpca import rpca_pcp_ialm

    def error(truth, solution):
        return problems.decibels(solution.value, truth)

    rows = []
    for rank, share in ((5, 0.1), (10, 0.1), (5, 0.3), (10, 0.3), (5, 0.4), (5, 0.5)):
        x, truth = problems.spoiled(500, 500, rank, share, seed=100)
        seconds, (convex, _) = timed_peer(lambda: rpca_pcp_ialm(x, 500**-0.5, verbose=False), 1)
        row = [rank, f"{share:.0%}", problems.decibels(convex, truth), seconds]
        for ours, solution in in_turns([call(ts.RobustPCA(r), x) for r in (rank, None)], 3, False):
            status = ts.Status(int(solution.status)).name
            row += [f"{problems.decibels(solution.value, truth):.0f}, {status}", seconds / ours]
        score, build = partial(error, truth), partial(ts.RobustPCA, rank)
        rows.append([*row, seconds / reaching(build, x, score, -100)[1] if share < 0.5 else ""])
    header = ["rank", "outliers", "its dB", "its seconds", "our dB, rank given", "times its speed"]
    header += ["our dB, rank found", "times its speed", "rank given, stopped at -100 dB"]
    table("Robust PCA of 500 x 500, beside pyrpca", header, rows)


def video(data):
    ((seconds, solution),) = in_turns([call(ts.RobustPCA(), problems.escalator(data))], 1, False)
    status, moving = ts.Status(int(solution.status)).name, (solution.sparse.abs() > 30).float()
    header = ["seconds", "status", "rank", "pixels over 30 levels from the background"]
    row = [seconds, status, int(solution.rank), f"{moving.mean():.1%}"]
    table("The escalator: 100 frames of 130 x 160", header, [row])


def twenty_steps(name, samples):
    x = torch.rand(100, 5) @ torch.rand(5, samples) + 0.1 * torch.rand(100, samples)
    return call(getattr(ts, name)(10, max_iter=20, tol=0), x)


def solve_once(name, samples):
    twenty_steps(name, samples)()


def growth():
    rows = []
    for name in ("NMF", "DictionaryLearning", "RobustPCA"):
        sizes = (10_000, 100_000)
        few, many = (in_turns([twenty_steps(name, n)], 1, n == sizes[0])[0][0] for n in sizes)
        small, large = (peak_megabytes(solve_once, name, n) for n in sizes)
        rows.append([name, few, many / few, small, large / small])
    header = ["solver", "seconds", "at ten times the samples", "MB", "at ten times the samples"]
    table("20 steps on 100 x 10,000, with 10 components", header, rows)


def picture(data):
    """The manual's picture. Copy it from `benchmarks/results` to `docs`."""
    image, magnitudes = skimage.data.camera() / 255, problems.piano(data)
    notes = call(ts.NMF(4, "kl", restarts=4), magnitudes)().value.numpy()
    patches = problems.patches(image, 5000).astype(np.float32)
    atoms = call(ts.DictionaryLearning(64, max_iter=400), patches)().mixing.numpy()
    atoms = np.pad(atoms.T.reshape(8, 8, 8, 8), [(0, 0)] * 2 + [(0, 1)] * 2, constant_values=np.nan)
    rows, columns, times = np.ogrid[:128, :128, :40]
    frames = image[::4, ::4, None] * (1 + 0.2 * np.sin(times / 3))
    frames[np.hypot(rows - 50 - times, columns - 3 * times - 5) < 9] = 1
    split = call(ts.RobustPCA(), frames.reshape(-1, 40))()

    figure = Figure(figsize=(9, 5.6), layout="constrained")
    panels = figure.subplots(2, 3, subplot_kw={"xticks": [], "yticks": []}).ravel()
    panels[0].imshow(np.log(magnitudes[:64] + 0.02), "magma", aspect="auto", origin="lower")
    panels[1].plot((notes / notes.max(1, keepdims=True)).T - 1.1 * np.arange(4), linewidth=1)
    panels[2].imshow(atoms.transpose(0, 2, 1, 3).reshape(72, 72), "gray", vmin=-0.3, vmax=0.3)
    for panel, part in zip(panels[3:], (frames, split.value, split.sparse), strict=True):
        panel.imshow(part.reshape(frames.shape)[..., 12], "gray", vmin=0, vmax=1)
    titles = ["a piano", "NMF: when each part sounds", "a dictionary of patches"]
    titles += ["a frame of a video", "robust PCA: low rank", "robust PCA: outliers"]
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title, fontsize=11)
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "factorisations.png", dpi=80)


def run():
    if data := data_dir():
        nmf(data)
        missing(data)
        video(data)
    dictionary()
    robust_pca()
    planted_atoms()
    growth()
    if data:
        picture(data)
