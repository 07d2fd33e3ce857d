"""ICA's accuracy on many kinds of source, beside FastICA and Picard."""

import itertools
import warnings

import numpy as np
import torch

import torchsep as ts
from benchmarks.harness import data_dir, on_device, table
from benchmarks.ica_peers import by_extended_picard, by_fastica
from tests.problems import clips, photographs, si_sdr, waveforms
from tests.sources import LOPSIDED, mixtures
from torchsep.priors import KurtosisRule


def scores(families, length, draws):
    """SI-SDR in dB, `(methods, draws, sources)`."""
    x, sources = mixtures(families, length, draws, seed=1)
    with warnings.catch_warnings(action="ignore"):
        estimates = [
            np.stack([peer(item)[0] @ item for item in x.numpy()])
            for peer in (by_fastica, by_extended_picard)
        ]
    for prior in (KurtosisRule(), None):
        estimates.append(on_device(ts.RelativeNewtonICA(prior=prior), x)().value)
    return torch.stack([si_sdr(estimate, sources) for estimate in estimates])


def families(draws=10):
    others = ["Laplace", "uniform", "Student(5)", "Gumbel", "two modes", "Poisson(0.3)"]

    def runs(family, length=5000):
        return scores([family] * 6, length, draws).mean(2)

    results = {family: runs(family) for family in LOPSIDED}
    results["All five lopsided families"] = torch.cat(list(results.values()), 1)
    results |= {family: runs(family) for family in others}
    unlike = scores(["gamma(4)", "exponential", "sparse", "uniform", "Gaussian"], 5000, draws)
    results["Five unlike sources: the worst but the Gaussian"] = unlike[..., :-1].amin(2)
    for family, length in itertools.product(("Laplace", "uniform", "sparse"), (300, 1000)):
        results[f"{family}, {length:,} samples"] = runs(family, length)
    rows = [
        [name, *(f"{run.mean():.1f}, {run.min():.1f}" for run in each)]
        for name, each in results.items()
    ]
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
    families()
    signals(data_dir())
