"""Which sparse solver suits which dictionary."""

import numpy as np
import torch
from scipy.io import loadmat
from scipy.optimize import nnls

import torchsep as ts
from benchmarks.harness import data_dir, on_device, table, timed, timed_peer
from tests.problems import gaussian_matrix, mean_snr, spiky
from torchsep.training import SparseData

BATCH = 32


def problems():
    """Each is its name, the dictionary, the active sources, and whether they are non-negative."""
    yield "Gaussian", gaussian_matrix(224, 498, torch.float32), 40, False
    yield "Condition 1000", SparseData(224, 498, condition=1000).draw("test", 0).A, 40, False
    if folder := data_dir():
        spectra = torch.tensor(
            loadmat(folder / "hyperspectral/USGS_1995_Library.mat")["datalib"][:, 3:]
        )
        yield "USGS", (spectra / spectra.norm(dim=0)).float(), 4, True


def summary(estimate, sources, seconds):
    return f"{mean_snr(estimate, sources):.1f} dB, {1e3 * seconds / BATCH:.1f} ms"


def jasper(folder):
    pixels = loadmat(folder / "hyperspectral/jasperRidge2_R198.mat")["Y"].T.astype(float)
    reference = loadmat(folder / "hyperspectral/end4.mat")
    spectra = reference["M"]
    ours, solution = timed(
        on_device(ts.ISTA(nonnegative=True), *map(torch.tensor, (pixels, spectra)))
    )
    theirs, found = timed_peer(lambda: np.array([nnls(spectra, pixel)[0] for pixel in pixels]))
    rows = [
        [
            name,
            float(np.sqrt(np.mean((a / a.sum(1, keepdims=True) - reference["A"].T) ** 2))),
            seconds,
        ]
        for name, a, seconds in (
            ("ISTA", solution.value.numpy(), ours),
            ("SciPy nnls", found, theirs),
        )
    ]
    table("Jasper Ridge, 10,000 pixels", ["Solver", "RMS abundance error", "Seconds"], rows)


def run():
    columns, header = [], ["Solver"]
    for name, matrix, count, nonnegative in problems():
        clean, sources = spiky(matrix, BATCH, count=count, noise=0, nonnegative=nonnegative)
        noise = 0.003 * float(clean.square().mean().sqrt())
        x = clean + noise * torch.randn_like(clean)
        solvers = {
            "EMMAP": ts.EMMAP(),
            "VAMP": ts.VAMP(nonnegative=nonnegative),
            "IRLS, given the noise": ts.IRLS(noise_std=noise),
            "ISTA": ts.ISTA(nonnegative=nonnegative),
            "ISTA, analytic": ts.ISTA(nonnegative=nonnegative, matrix="analytic"),
            "IHT, given the sparsity": ts.IHT(count),
        }
        cells = []
        for solver in solvers.values():
            seconds, solution = timed(on_device(solver, x, matrix), 1, warm_up=False)
            failed = int((~solution.converged).sum())
            cells.append(summary(solution.value, sources, seconds) + f" ({failed})" * bool(failed))
        if nonnegative:
            seconds, found = timed(lambda: [nnls(matrix, row)[0] for row in x], 1)
            cells.append(summary(torch.tensor(np.array(found)), sources, seconds))
        columns.append([*cells, ""][: len(solvers) + 1])
        header.append(f"{name}, {count} active")
    title = f"SNR and time per vector, 224 x 498 at 50 dB (unconverged, of {BATCH})"
    table(title, header, zip([*solvers, "SciPy nnls"], *columns, strict=True))

    rows = []
    for dtype in (torch.float32, torch.float64):
        matrix = gaussian_matrix(250, 500, dtype)
        x, sources = spiky(matrix, 256, noise=0)
        rows.append(
            [
                str(dtype)[6:],
                float(ts.metrics.nmse(on_device(ts.VAMP(), x, matrix)().value, sources)),
            ]
        )
    table("VAMP without noise, 250 x 500, 10% active", ["dtype", "NMSE, dB"], rows)
    if folder := data_dir():
        jasper(folder)
