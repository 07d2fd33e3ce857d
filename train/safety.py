"""The section of a card that gives a network's worst case, and its best classical rival."""

from functools import cache

import torch

import torchsep as ts
from benchmarks.harness import hardware, timed
from torchsep.training.batches import MixtureBatch, SparseBatch
from train import grid, markdown
from train.scoring import Scorer, batches, classical

_GRIDS = {
    "sparse": "The grid crosses sizes from 20 x 40 to 600 x 1500, 3% to 30% active, SNR from 5 dB "
    "to none, Gaussian, heavy-tailed and binary amplitudes, condition numbers to 100, and uneven "
    "columns.",
    "blind": "The grid crosses 3 to 16 sources, 500 and 5,000 samples, three distributions, and "
    "SNR of 25 dB or none.",
    "peaks": "The grid crosses 1 to 6 peaks, SNR from 20 to 60 dB, and near and far starts.",
}


@cache
def _cells(family, nonnegative):
    if family == "sparse":
        return list(grid.sparse_cells(nonnegative=nonnegative))
    return list(grid.mixture_cells(nonnegative) if family == "blind" else grid.peak_cells())


def _rivals(net, family, nonnegative):
    if family != "sparse":
        return {f"`{type(net).__name__}()`": type(net)()}
    if nonnegative:
        return {"`NNLS()`": ts.NNLS(), "`VAMP(nonnegative=True)`": ts.VAMP(nonnegative=True)}
    return {"`VAMP()`": ts.VAMP(), "`EMMAP()`": ts.EMMAP()}


@torch.no_grad()
def section(name, net, home=None):
    """`home` is a list of batches of the network's own problem; by default its test set's first."""
    home = home or batches(name, "test", 2)
    family = {SparseBatch: "sparse", MixtureBatch: "blind"}.get(type(home[0]), "peaks")
    nonnegative = getattr(net, "nonnegative", False) or isinstance(net, ts.NonNegativeICA)
    cells, score = _cells(family, nonnegative), Scorer(name)
    untrained = classical(name).unroll(net.max_iter)
    rows = [
        [label, *timed(lambda s=solver: score(s, home), 1)[::-1]]
        for label, solver in ({"This network": net} | _rivals(net, family, nonnegative)).items()
    ]
    items = sum(len(batch[0]) for batch in home)
    return markdown.join(
        "## Worst case",
        f"{_GRIDS[family]} {grid.worst_case(*(grid.figures(s, cells) for s in (net, untrained)))}",
        "## The best classical solver",
        f"On {items} of the network's own problems, with each classical solver run to convergence. "
        f"Times are from {hardware()}, with torch.set_num_threads({torch.get_num_threads()}).",
        markdown.table(
            ["Solver", "Error, dB", "ms per problem"],
            [
                [label, error, f"{1000 * seconds / items:.2f}"]
                for label, error, seconds in (rows[0], min(rows[1:], key=lambda row: row[1]))
            ],
        ),
    ).rstrip()
