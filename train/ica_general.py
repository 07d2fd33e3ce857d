"""Would an adaptive ICA network be worth shipping? python -m train.ica_general

It must beat the tuned solver by 1 dB, and never be 0.5 dB worse than the untrained one.
"""

import itertools

import numpy as np
import torch
from lightning import Trainer

import torchsep as ts
from benchmarks.harness import table
from torchsep.training import MixtureData, UnrolledModule
from train import baseline, grid

STEPS = 600


def wide_batches(nonnegative, split, count):
    kinds = grid.DISTRIBUTIONS[nonnegative].values()
    modules = [
        MixtureData((3, 12), (400, 3000), snr=snr, batch_size=4, **kind)
        for snr, kind in itertools.product([(20, 60), None], kinds)
    ]
    return [modules[number % len(modules)].draw(split, number) for number in range(count)]


def attempt(solver, layers):
    nonnegative, net = isinstance(solver, ts.NonNegativeICA), solver.unroll(layers, adaptive=True)
    module = UnrolledModule.from_solver(
        net, average="decibels", learning_rate=0.002, matrix_learning_rate=0.001, regret=4
    )
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    loader = torch.utils.data.DataLoader(wide_batches(nonnegative, "train", STEPS), batch_size=None)
    Trainer(max_steps=STEPS, gradient_clip_val=1.0, **quiet).fit(module, loader)

    tuning, plain = wide_batches(nonnegative, "val", 6), solver.unroll(layers)
    tuned = baseline.tune(
        plain,
        lambda candidate: float(np.mean([grid.item_decibels(candidate, b).mean() for b in tuning])),
        evaluations=40,
    )
    cells = list(grid.mixture_cells(nonnegative))
    trained, rival, untrained = (
        np.array(list(grid.figures(each, cells).values())) for each in (net, tuned, plain)
    )
    losses = trained - untrained
    unsafe = f"{(losses > 0.5).sum()} of {len(losses)}"
    return [type(solver).__name__, float((rival - trained).mean()), unsafe, float(losses.max())]


if __name__ == "__main__":
    table(
        f"Adaptive ICA networks after {STEPS} training steps",
        ["Solver", "Gain over tuned, dB", "Over 0.5 dB worse than untrained", "Worst loss, dB"],
        [attempt(ts.RelativeNewtonICA(warm_up=4), 12), attempt(ts.NonNegativeICA(), 10)],
    )
