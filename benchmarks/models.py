"""Solvers as layers: the memory of their gradients."""

import torchsep as ts
from benchmarks.harness import DEVICE, peak_megabytes, table
from torchsep.training import MixtureData, PeakData, SparseData

DATA = {
    "ISTA": SparseData(64, 128, batch_size=256),
    "IRLS": SparseData(64, 128, batch_size=32),
    "RelativeNewtonICA": MixtureData(4, 4000, "exponential"),
    "LevenbergMarquardt": PeakData(1, batch_size=256),
}


def backpropagate(name, steps, way):
    batch = DATA[name].draw("test", 0, DEVICE)
    batch = type(batch)(*(tensor.requires_grad_() for tensor in batch))
    if way == "implicit":
        solver = getattr(ts, name)(implicit=True, max_iter=steps, tol=0)
    else:
        solver = getattr(ts, name)().unroll(steps, checkpoint=way == "checkpointed").to(DEVICE)
    batch.errors(batch.solve(solver).value).sum().backward()


def run():
    ways = [
        (20, "implicit"),
        (200, "implicit"),
        (20, "unrolled"),
        (200, "unrolled"),
        (200, "checkpointed"),
    ]
    rows = [[name, *(peak_megabytes(backpropagate, name, *way) for way in ways)] for name in DATA]
    header = ["Solver", *(f"{way}, {steps}" for steps, way in ways)]
    table("Peak MB of a forward and backward pass, by gradient and steps", header, rows)
