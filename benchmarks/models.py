"""Solvers as layers: the memory of their gradients, and torch.compile."""

import time

import torch

import torchsep as ts
from benchmarks.harness import DEVICE, peak_megabytes, table, timed
from torchsep.training import MixtureData, PeakData, SparseData

SPARSE = SparseData(64, 128, batch_size=256)
MIXTURES, PEAKS = MixtureData(4, 4000, "exponential"), PeakData(1, batch_size=256)
DATA = {
    **dict.fromkeys(["EMMAP", "ISTA", "IHT", "VAMP"], SPARSE),
    "IRLS": SparseData(64, 128, batch_size=32),
    **dict.fromkeys(["RelativeNewtonICA", "NonNegativeICA"], MIXTURES),
    **dict.fromkeys(["GradientDescent", "Newton", "GaussNewton", "LevenbergMarquardt"], PEAKS),
}
LAYERS = 3


def backpropagate(name, steps, way):
    batch = DATA[name].draw("test", 0, DEVICE)
    batch = type(batch)(*(tensor.requires_grad_() for tensor in batch))
    if way == "implicit":
        solver = getattr(ts, name)(implicit=True, max_iter=steps, tol=0)
    else:
        solver = getattr(ts, name)().unroll(steps, checkpoint=way == "checkpointed").to(DEVICE)
    batch.errors(batch.solve(solver).value).sum().backward()


def memory():
    ways = [
        (20, "implicit"),
        (200, "implicit"),
        (20, "unrolled"),
        (200, "unrolled"),
        (200, "checkpointed"),
    ]
    names = ("ISTA", "IRLS", "RelativeNewtonICA", "LevenbergMarquardt")
    rows = [[name, *(peak_megabytes(backpropagate, name, *way) for way in ways)] for name in names]
    header = ["Solver", *(f"{way}, {steps}" for steps, way in ways)]
    table("Peak MB of a forward and backward pass, by gradient and steps", header, rows)


@torch.no_grad()
def compilation():
    rows = []
    for name, data in DATA.items():
        net, batch = (
            getattr(ts, name)().unroll(LAYERS).to(DEVICE),
            data.draw("test", 0, DEVICE),
        )

        def eager(net=net, batch=batch):
            return batch.solve(net).value

        torch.compiler.reset()
        compiled, start = torch.compile(eager, fullgraph=True), time.perf_counter()
        difference = float(ts.metrics.snr(compiled(), eager()).median())
        waited = time.perf_counter() - start
        rows.append(
            [name, *(1e3 * timed(call, 9)[0] for call in (eager, compiled)), waited, difference]
        )
    header = ["Solver", "Eager, ms", "Compiled, ms", "Compiling, s", "Agreement, dB"]
    table(f"{LAYERS} unrolled layers, forward only", header, rows)


def run():
    memory()
    compilation()
