"""Unmixing of spectra against SciPy, scikit-learn's NMF and VCA, and the manual's picture."""

import numpy as np
import tifffile
import torch
from matplotlib.figure import Figure
from scipy.optimize import nnls
from sklearn.decomposition import NMF

import torchsep as ts
from benchmarks.harness import RESULTS, data_dir, peak_megabytes, table, timed, timed_peer
from benchmarks.spectra_problems import jasper, mixtures, synthetic_scene, usgs


def scipy_loop(x, matrix):
    x, matrix = np.ascontiguousarray(x), np.ascontiguousarray(matrix)
    return lambda: np.stack([nnls(matrix, pixel)[0] for pixel in x])


def vca(x, count, seed):
    """Vertex component analysis (Nascimento and Bioucas-Dias, 2005), in its form for high SNR."""
    random, basis = np.random.default_rng(seed), np.linalg.eigh(x @ x.T)[1][:, -count:]
    reduced = basis.T @ x
    projected, chosen = reduced / (reduced.mean(1) @ reduced), []
    found = np.eye(count, 1)
    for _ in range(count):
        direction = random.normal(size=count)
        direction -= found @ np.linalg.lstsq(found, direction)[0]
        chosen.append(np.abs(direction @ projected).argmax())
        found = projected[:, chosen]
    return basis @ reduced[:, chosen]


def blind_rows(scene):
    x, count = scene.x, scene.spectra.shape[1]

    def ours(pixels):
        solution = ts.ArchetypalAnalysis(count).solve(pixels)
        return solution.mixing, solution.value

    def factorised(**options):
        model = NMF(count, **options)
        return model.fit_transform(x.clamp(min=0).numpy()), model.components_

    def vertices(seed):
        spectra = torch.tensor(vca(x.numpy(), count, seed))
        return spectra, ts.NNLS()(x.T, spectra).T

    def independent():
        solution = ts.NonNegativeICA(count).solve(x)
        return solution.mixing, solution.value.clamp(min=0)

    runs = {
        "ArchetypalAnalysis": timed(lambda: ours(x)),
        "scikit-learn NMF, defaults": timed_peer(factorised, 1),
        "scikit-learn NMF, 1,000 steps": timed_peer(
            lambda: factorised(init="nndsvd", tol=1e-7, max_iter=1000), 1
        ),
        "NonNegativeICA": timed(independent, 1, warm_up=False),
    }
    rows = [[label, *scene.errors(*found), seconds] for label, (seconds, found) in runs.items()]
    errors = np.median([scene.errors(*vertices(seed)) for seed in range(9)], 0)
    return [*rows, ["VCA, median of 9 seeds", *map(float, errors), timed(lambda: vertices(0))[0]]]


def million_pixels():
    spectra = torch.rand(50, 10)
    ts.NNLS()(torch.rand(10**6, 10).sub_(0.5).relu_() @ spectra.T, spectra)


def picture(folder):
    (path,) = folder.glob("recordings/*.lsm")
    cube = torch.tensor(tifffile.imread(path).squeeze(), dtype=torch.float32)
    solution = ts.ArchetypalAnalysis(4).solve(cube.flatten(1))
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    panels = figure.subplots(2, 4, height_ratios=(3, 2)).T
    for (top, bottom), shares, spectrum in zip(
        panels, solution.value, solution.mixing.T, strict=True
    ):
        top.imshow(shares.view(cube.shape[1:]), cmap="magma", vmax=shares.quantile(0.998))
        top.set_axis_off()
        bottom.plot(np.linspace(423, 693, len(spectrum)), spectrum)
        bottom.set(xlabel="nm", yticks=[])
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "spectra.jpg", dpi=100, pil_kwargs={"quality": 92})


def run():
    if (folder := data_dir()) is None:
        return
    picture(folder)
    scene, library, rows = jasper(folder), usgs(folder), []
    few = library[:, ::25]
    for label, x, matrix, repeats in (
        ("Jasper Ridge: 10,000 pixels, 4 spectra", scene.x.T.contiguous(), scene.spectra, 9),
        ("USGS: 10,000 pixels, 20 spectra", mixtures(few, 10_000, 5, 30)[0], few, 3),
        ("USGS: 1,000 pixels, 498 spectra", mixtures(library, 1000, 5, 30)[0], library, 1),
    ):
        theirs, expected = timed_peer(scipy_loop(x, matrix), repeats)
        ours, found = timed(lambda: ts.NNLS()(x, matrix), max(repeats, 3))
        difference = float(np.abs(found.numpy() - expected).max() / expected.max())
        rows.append([label, ours, theirs, theirs / ours, difference])
    header = ["Problem", "NNLS, s", "SciPy loop, s", "Speed over SciPy", "Largest difference"]
    table("Known spectra, float64", header, rows)
    table(
        "A million pixels of 50 bands and 10 spectra, which take 200 MB themselves",
        ["Seconds", "Peak MB"],
        [[timed(million_pixels, 1, warm_up=False)[0], peak_megabytes(million_pixels)]],
    )
    header = ["Method", "Spectral angle, degrees", "Abundance RMSE, %", "Seconds"]
    table("Blind, Jasper Ridge", header, blind_rows(scene))
    synthetic = synthetic_scene(library[:, 249:], 5, pixels=10_000, seed=1)
    table("Blind, a synthetic scene of 5 USGS spectra at 30 dB", header, blind_rows(synthetic))
