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
    "irls-general": (
        "irls-spiky",
        [
            (128, 256, 0.125, 30),
            (128, 256, 0.125, 15),
            (128, 256, 0.125, None),
            (60, 100, 0.25, 30),
        ],
    ),
}
# The flags of a second run from the first one's weights, on the harder part of the distribution.
SECOND_STAGE = {
    "irls-general": [
        "--model.learning_rate=0.0015",
        "--model.matrix_learning_rate=0.003",
        "--model.regret=8",
        "--data.activity=[0.06,0.34]",
        "--data.snr=[12,40]",
        "--data.condition=[20,200]",
        "--data.amplitudes=[gaussian,gaussian,gaussian,gaussian,heavy,binary]",
        "--data.seed=1",
        "--trainer.max_epochs=4",
    ]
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
    introduction = markdown.introduction(name, net)
    if name in SECOND_STAGE:
        flags = "\n".join(SECOND_STAGE[name])
        introduction += (
            f"\n\nA second run goes on from there, with these flags:\n\n```text\n{flags}\n```"
        )
    return markdown.join(
        introduction,
        "## Results",
        "Figures are the mean NMSE in dB of 256 fresh problems, with Gaussian sources and unit "
        "columns; lower is better. The tuned solver takes as many steps, with a geometric schedule "
        "for every knob that a search found on the network's validation set.",
        markdown.table(
            ["Problem", "Network", "Tuned", "Untrained", f"`{narrow}`", "`VAMP()`"], rows
        ),
        safety.section(name, net, problems(*settings[0])),
    )
