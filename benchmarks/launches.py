"""What a GPU would launch, which a CPU can count; and what `solver.compile()` costs and gains."""

import os
import tempfile
import time
from functools import partial

import torch

import torchsep as ts
from benchmarks.harness import in_new_process, in_turns, progress, table
from tests.contract.counting import Graphs, kernels_of_a_step, launches_of_a_step
from tests.problems import sparse_sources
from torchsep.cli.check.subjects import SOLVERS

NAMES = [
    "ISTA",
    "IHT",
    "VAMP",
    "EMMAP",
    "IRLS",
    "RelativeNewtonICA",
    "NonNegativeICA",
    "IVA",
    "PlugAndPlay",
]


def counts():
    rows = []
    for subject in (subject for subject in SOLVERS if subject.name in NAMES):
        torch.manual_seed(0)
        torch.compiler.reset()
        problem, build = subject.problem(), partial(subject.solver, **subject.options)
        single = (
            t.to(torch.complex64 if t.is_complex() else torch.float32) for t in problem.tensors
        )
        arguments, solver, graphs = problem.arguments(*single), build(), Graphs()
        solver.compile(backend=graphs)
        steps = int(solver.solve(*arguments).iterations.max())
        torch.compiler.reset()
        eager = launches_of_a_step(build, arguments)
        kernels, _ = kernels_of_a_step(build, arguments)
        rows.append([subject.name, eager, kernels, graphs.count, graphs.calls / steps])
        progress(rows[-1])
    header = ["Solver", "Eager operations", "Compiled kernels", "Graphs", "Calls a step"]
    table("Launches of a step, and the graphs of a classical solve", header, rows)


def seconds_to_compile(layers):
    with tempfile.TemporaryDirectory() as empty, torch.no_grad():
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = empty
        net, start = ts.VAMP().unroll(layers), time.perf_counter()
        net.compile()
        net(torch.randn(8, 40), torch.randn(40, 80))
        return time.perf_counter() - start


def gains():
    x, rows = torch.randn(32, 32) @ sparse_sources(32, 10_000, dtype=torch.float32), []
    for label, options in {"16 fixed steps": {"max_iter": 16, "tol": 0}, "classical": {}}.items():
        torch.compiler.reset()
        eager, compiled = ts.RelativeNewtonICA(**options), ts.RelativeNewtonICA(**options)
        compiled.compile()
        (slow, _), (quick, _) = in_turns([partial(s.solve, x) for s in (eager, compiled)], 5)
        rows.append([label, slow, quick, slow / quick])
    header = ["Way", "Eager, s", "Compiled, s", "Speed over eager"]
    table("RelativeNewtonICA on 32 sources x 10,000 samples, float32", header, rows)
    rows = [[layers, in_new_process(seconds_to_compile, layers)] for layers in (3, 16)]
    table("Compiling an unrolled VAMP, with an empty cache", ["Layers", "Seconds"], rows)


def run():
    gains()
    counts()
