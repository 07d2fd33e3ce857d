"""The card of the network for large spectral libraries."""

from functools import partial

import torch

import torchsep as ts
from benchmarks.harness import in_turns
from benchmarks.spectra_problems import USGS_HALF, jasper, mixtures, signal_to_error, usgs
from train import baseline, markdown
from train.scoring import Scorer, batches, classical, data_folder

NAME = "unmix-spectra"
PIXELS = 2000
SNRS = (30, 40, 50)


def unseen_library():
    return usgs(data_folder())[:, USGS_HALF:]


@torch.no_grad()
def score(solver, library, count, snr, pixels=PIXELS):
    """The abundances' signal-to-error ratio in dB."""
    x, shares = mixtures(library, pixels, count, snr)
    return signal_to_error(solver.solve(x.float(), library.float()).value, shares)


def card(name, net):
    library, exact = unseen_library(), ts.NNLS(sum_to_one=True)
    judge, tuning = Scorer(name), batches(name, "val", 8)
    untrained = classical(name).unroll(net.max_iter)
    solvers = {
        "Trained network": net,
        "Exact `NNLS(sum_to_one=True)`": exact,
        f"Tuned `SUnSAL`, {net.max_iter} steps": baseline.tune(
            untrained, lambda candidate: judge(candidate, tuning), evaluations=60
        ),
        "Untrained network": untrained,
    }
    x, matrix = mixtures(library, 1000, 5, 40)[0].float(), library.float()
    with torch.no_grad():
        timings = in_turns([partial(solver.solve, x, matrix) for solver in solvers.values()], 9)
        rows = [
            [label, *(score(solver, library, 5, snr) for snr in SNRS), f"{1000 * time:.0f}"]
            for (label, solver), (time, _) in zip(solvers.items(), timings, strict=True)
        ]
    torch.manual_seed(0)
    others = {
        "2 spectra": (library, 2, 40),
        "10 spectra": (library, 10, 40),
        "20 dB": (library, 5, 20),
        "70 dB": (library, 5, 70),
        "A library of 50": (library[:, ::5], 5, 40),
        "All 498 spectra, half of them seen": (usgs(data_folder()), 5, 40),
        "3 spectra in 32 bands": (library[::7], 3, 40),
        "3 of Jasper Ridge's 4 spectra": (jasper(data_folder()).spectra, 3, 40),
        "Random spectra, 224 x 249": (torch.rand(224, 249).double(), 5, 40),
    }
    return markdown.join(
        markdown.introduction(name, net),
        f"The dictionary is the first {USGS_HALF} spectra of the US Geological Survey's library.",
        "## Results",
        f"On {PIXELS:,} pixels of 5 spectra each, from the library's other {USGS_HALF}. Figures "
        "are the abundances' signal-to-error ratio in dB, pooled over the pixels; higher is better."
        " The tuned solver has a geometric schedule for every knob, which a search found on the "
        "validation set.",
        markdown.table(["Solver", *(f"SNR {snr} dB" for snr in SNRS), "ms per 1,000 pixels"], rows),
        "## Other problems",
        "500 pixels each; 5 spectra at 40 dB unless said otherwise.",
        markdown.table(
            ["Change", "Network", "Exact `NNLS`"],
            [[label, *(score(s, *p, 500) for s in (net, exact))] for label, p in others.items()],
        ),
    )
