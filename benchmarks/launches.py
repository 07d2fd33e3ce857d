"""What a GPU would launch, which a CPU can count."""

from functools import partial

import torch

from benchmarks.harness import progress, table
from tests.contract.counting import Graphs, kernels_of_a_step, launches_of_a_step
from torchsep.cli.check.subjects import SOLVERS

NAMES = [
    "ISTA",
    "VAMP",
    "EMMAP",
    "IRLS",
    "RelativeNewtonICA",
    "NonNegativeICA",
    "IVA",
    "PlugAndPlay",
]


def run():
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
