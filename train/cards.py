"""The cards of the networks that learn their knobs alone, on synthetic problems."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import data_dir
from benchmarks.spectra_problems import usgs
from torchsep.training.batches import MixtureBatch, SparseBatch
from train import baseline, markdown, safety
from train.scoring import Scorer, batches, classical

_SMALL = {"observations": 30, "sources": 50, "activity": 0.25}
_USGS = {"dictionary": "the 498 USGS spectra"}
# Changes to each config's data that its network never trained on.
OUTSIDE = {
    "emmap-spiky": [
        {"observations": 700},
        {"activity": 0.15},
        {"noise_std": 0.1},
        {"matrix": "positive"},
        _SMALL,
    ],
    "irls-spiky": [{"activity": 0.05}, {"activity": 0.18}, {"snr": 15}, {"snr": 60}, _SMALL],
    "alista-spiky": [
        {"activity": 0.15},
        {"noise_std": 0.01},
        {"condition": 100},
        {"observations": 150},
        _SMALL,
    ],
    "vamp-correlated": [
        {"condition": 1},
        {"condition": 1000},
        {"snr": 20},
        {"activity": 0.15},
        _SMALL,
    ],
    "ista-nonnegative": [
        _USGS,
        {"activity": 0.04},
        {"noise_std": None, "snr": 50},
        {"matrix": "gaussian"},
        _SMALL,
    ],
    "relative-newton-spiky": [{"sources": 16}, {"samples": 300}, {"activity": 0.6}, {"snr": 30}],
    "nonnegative-ica": [
        {"sources": 3},
        {"sources": 14},
        {"distribution": "exponential"},
        {"snr": 30},
    ],
    "lm-peaks": [
        {"peaks": 1},
        {"peaks": 6},
        {"snr": 30},
        {"start_error": 0.1},
        {"start_error": 1.0},
    ],
}
# The classical solver gets this many times the network's steps to catch up.
_PATIENCE = 12
_MARGIN = 0.1


def card(name, net):
    """The card's Markdown."""
    score, layers = Scorer(name), net.max_iter
    untrained, tuning, test = (
        classical(name).unroll(layers),
        batches(name, "val", 4),
        batches(name, "test"),
    )
    tuned = baseline.tune(untrained, lambda candidate: score(candidate, tuning))
    trained, rival = score(net, test), score(tuned, test)
    steps = score.by_step(classical(name, max_iter=_PATIENCE * layers, tol=0), test)
    rows = {
        "Trained network": trained,
        "Tuned classical solver": rival,
        "Untrained": steps[layers - 1],
        f"Classical solver, {2 * layers} steps": steps[2 * layers - 1],
    }
    if isinstance(test[0], SparseBatch):
        errors = [batch.errors(batch.oracle()) for batch in test]
        rows["Oracle: least squares on the true support"] = score.of_errors(errors)
    equal = (steps <= trained).nonzero()
    catching_up = (
        f"needs {int(equal[0]) + 1} steps to equal the network"
        if len(equal)
        else f"is still behind after {len(steps)} steps, at {steps[-1]:.1f} dB"
    )
    verdict = (
        f"Learning beats the tuned solver by {rival - trained:.1f} dB."
        if trained < rival - _MARGIN
        else "Learning does not beat the tuned solver."
    )
    measure = "interference" if isinstance(test[0], MixtureBatch) else "NMSE"
    average = "the mean of the items' figures in dB" if score.typical else "pooled over the items"
    outside = [
        [
            ", ".join(f"{key}: {value}" for key, value in changes.items()),
            *(score(solver, others) for solver in (net, tuned, untrained)),
        ]
        for changes in OUTSIDE[name]
        if (others := _changed_batches(name, changes))
    ]
    return markdown.join(
        markdown.introduction(name, net),
        "## Results",
        f"On {sum(len(batch[0]) for batch in test)} fresh problems. "
        f"Figures are the {measure} in dB, {average}; "
        "lower is better. The tuned solver takes as many steps as the network, with a geometric "
        "schedule for every knob that a search found on the validation set.",
        markdown.table(["Solver", f"{measure}, dB"], [[k, float(v)] for k, v in rows.items()]),
        f"{verdict} The classical solver {catching_up}.",
        "## Outside the training distribution",
        markdown.table(["Change", "Trained", "Tuned", "Untrained"], outside),
        safety.section(name, net),
    )


def _changed_batches(name, changes):
    if changes is not _USGS:
        return batches(name, "test", 4, **changes)
    if (folder := data_dir()) is None:
        return None
    spectra = usgs(folder).numpy()
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "usgs.npy")
        np.save(path, spectra / np.linalg.norm(spectra, axis=0))
        return batches(name, "test", 4, dictionary=str(path))
