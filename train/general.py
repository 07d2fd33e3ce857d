"""The cards of the adaptive networks for any sparse problem."""

import torch

import torchsep as ts
from torchsep.training import VariedSparseData
from train import baseline, grid, markdown, safety
from train.scoring import Scorer, batches, classical

# Each network's narrow relative, and its problems: observations, sources, activity and SNR.
PROBLEMS = {
    "alista-general": (
        "alista-spiky",
        [
            (250, 500, 0.1, 40),
            (250, 500, 0.1, None),
            (250, 500, 0.1, 20),
            (250, 500, 0.2, 40),
            (400, 1000, 0.1, 34),
        ],
    ),
}


def label(rows, columns, activity, snr):
    return f"{rows} x {columns}, {100 * activity:g}% active, {f'{snr} dB' if snr else 'no noise'}"


def problems(rows, columns, activity, snr):
    options = {"snr": snr or 0, "noiseless": int(not snr), "plain": 1}
    data = VariedSparseData(columns, rows / columns, activity, ["gaussian"], **options)
    return [data.draw("test", number) for number in range(4)]


def error(solver, test):
    """The mean over the items of their NMSE in dB."""
    return float(torch.cat([grid.item_decibels(solver, batch) for batch in test]).mean())


def card(name, net):
    (narrow, settings), plain = PROBLEMS[name], classical(name).unroll(net.max_iter)
    score, tuning = Scorer(name), batches(name, "val", 8, batch_size=24)
    tuned = baseline.tune(plain, lambda candidate: score(candidate, tuning), evaluations=80)
    solvers, rows = (net, tuned, plain, ts.pretrained(narrow), ts.VAMP()), []
    for setting in settings:
        test = problems(*setting)
        rows.append([label(*setting), *(error(solver, test) for solver in solvers)])
    return markdown.join(
        markdown.introduction(name, net),
        "## Results",
        "Figures are the mean NMSE in dB of 256 fresh problems, with Gaussian sources and unit "
        "columns; lower is better. The tuned solver takes as many steps, with a geometric schedule "
        "for every knob that a search found on the network's validation set.",
        markdown.table(
            ["Problem", "Network", "Tuned", "Untrained", f"`{narrow}`", "`VAMP()`"], rows
        ),
        safety.section(name, net, problems(*settings[0])),
    )
