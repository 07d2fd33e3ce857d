"""Which sparse solver suits which dictionary."""

import torch

import torchsep as ts
from benchmarks.harness import data_dir, on_device, table, timed
from benchmarks.spectra_problems import usgs
from tests.problems import gaussian_matrix, mean_snr, spiky
from torchsep.training import SparseData

BATCH = 32


def problems():
    """Each is its name, the dictionary, the active sources, and whether they are non-negative."""
    yield "Gaussian", gaussian_matrix(224, 498, torch.float32), 40, False
    yield "Condition 1000", SparseData(224, 498, condition=1000).draw("test", 0).A, 40, False
    if folder := data_dir():
        spectra = usgs(folder)
        yield "USGS", (spectra / spectra.norm(dim=0)).float(), 4, True


def summary(estimate, sources, seconds):
    return f"{mean_snr(estimate, sources):.1f} dB, {1e3 * seconds / BATCH:.1f} ms"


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
            seconds, solution = timed(on_device(ts.NNLS(), x, matrix), 1)
            cells.append(summary(solution.value, sources, seconds))
        columns.append([*cells, ""][: len(solvers) + 1])
        header.append(f"{name}, {count} active")
    title = f"SNR and time per vector, 224 x 498 at 50 dB (unconverged, of {BATCH})"
    table(title, header, zip([*solvers, "NNLS"], *columns, strict=True))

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
