"""The grids of problems on which a network must not be much worse than its untrained solver."""

import itertools

import torch

from torchsep.training import MixtureData, PeakData, VariedSparseData
from torchsep.training.batches import SparseBatch
from torchsep.training.data.varied_data import AMPLITUDES

SIZES = ((20, 40), (60, 100), (150, 400), (600, 1500))
MATRICES = {
    "Gaussian": {"plain": 1},
    "condition 10": {"condition": 10},
    "condition 100": {"condition": 100},
    "uneven columns": {"column_spread": 30},
}
ACTIVITIES, SNRS = (0.03, 0.1, 0.3), (5, 20, 40, None)
# By whether the sources are non-negative.
DISTRIBUTIONS = {
    False: {f"{share:.0%} active": {"activity": share} for share in (0.1, 0.4, 0.7)},
    True: {
        kind: {"distribution": kind} for kind in ("uniform", "exponential", "nonnegative-spiky")
    },
}


class _OneKind(VariedSparseData):
    def _draw_kind(self, random):
        return 0 if self.plain == 1 else 1 if self.column_spread == (1, 1) else 2


def sparse_cells(sizes=SIZES, nonnegative=False):
    """Batches that share a matrix, each with the labels of its equally long parts."""
    for number, ((rows, columns), (kind, options)) in enumerate(
        itertools.product(sizes, MATRICES.items())
    ):
        cells = list(itertools.product(ACTIVITIES, SNRS, AMPLITUDES))
        fixed = {"plain": 0, "column_spread": 1, "batch_size": max(2000 // rows, 4)} | options
        # Batches of one number have the same matrix, and the same noise apart from its level.
        parts = [
            _OneKind(
                columns,
                rows / columns,
                share,
                [shape],
                snr=snr or 0,
                noiseless=int(not snr),
                **fixed,
            ).draw("test", number)
            for share, snr, shape in cells
        ]
        labels = [
            f"{rows} x {columns}, {kind}, {share:.0%} active, {shape}, "
            + (f"{snr} dB" if snr else "no noise")
            for share, snr, shape in cells
        ]
        x, sources = (torch.cat([part[field] for part in parts]) for field in (0, 2))
        if nonnegative:
            x, sources = x + (sources.abs() - sources) @ parts[0].A.T, sources.abs()
        yield parts[0]._replace(x=x, sources=sources), labels


def mixture_cells(nonnegative):
    kinds = DISTRIBUTIONS[nonnegative]
    for count, length, kind, snr in itertools.product((3, 8, 16), (500, 5000), kinds, (25, None)):
        data = MixtureData(count, length, snr=snr, batch_size=8, **kinds[kind])
        noise = f"{snr} dB" if snr else "no noise"
        yield data.draw("test", 0), [f"{count} sources, {length} samples, {kind}, {noise}"]


def peak_cells():
    for peaks, snr, start in itertools.product((1, 3, 6), (20, 40, 60), (0.1, 0.5, 1.0)):
        data = PeakData(peaks=peaks, snr=snr, start_error=start)
        yield data.draw("test", 0), [f"{peaks} peaks, {snr} dB, start_error {start}"]


@torch.no_grad()
def item_decibels(solver, batch):
    """Each item's relative error in dB. An answer that is not finite counts as 100 dB."""
    value = batch.solve(solver).value
    if isinstance(batch, SparseBatch):
        errors = (value - batch.sources).square().sum(1) / batch.sources.square().sum(1)
    else:
        errors = batch.errors(value)
    return (10 * errors.log10()).nan_to_num(100, 100).clamp(-160)


def figures(solver, grid):
    """The mean error in dB of each cell, by its label."""
    found = {}
    for batch, labels in grid:
        means = item_decibels(solver, batch).view(len(labels), -1).mean(1)
        found |= dict(zip(labels, means.tolist(), strict=True))
    return found


def worst_case(trained, untrained):
    """A paragraph on the figures of a network and of its untrained solver, cell by cell."""
    losses = {label: trained[label] - untrained[label] for label in trained}
    worst, count = max(losses, key=losses.get), sum(loss > 0.5 for loss in losses.values())
    median = torch.tensor(list(losses.values())).median()
    return (
        f"It is more than 0.5 dB worse than its untrained solver on {count} of {len(losses)} "
        f"problems, and in the median {abs(median):.1f} dB {'worse' if median > 0 else 'better'}. "
        f"Its worst case is {worst}: {trained[worst]:.1f} dB, against {untrained[worst]:.1f} "
        "untrained."
    )
