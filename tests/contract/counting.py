"""Counting what a GPU would launch: eager operations, and the graphs and kernels of a compilation.

The benchmarks publish the same counts.
"""

from unittest import mock

import torch
from torch._inductor import ir, scheduler
from torch.utils._python_dispatch import TorchDispatchMode

# They allocate or relabel memory, and launch nothing.
FREE = ("empty", "detach", "alias", "_unsafe_view", "lift_fresh", "scalar_tensor")


class Launches(TorchDispatchMode):
    """Counts the operations that are not views."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        self.count += not (function.is_view or any(word in name for word in FREE))
        return function(*args, **(kwargs or {}))


def launches(function, *arguments):
    with Launches() as counted:
        function(*arguments)
    return counted.count


def launches_of_a_step(build, arguments, index=12):
    """Of the fixed step with that index; `build` takes `max_iter` and `tol`."""
    counts = []

    def count_steps(solver):
        step = solver._step

        def counting(problem, state, layer):
            with Launches() as counted:
                state = step(problem, state, layer)
            counts.append(counted.count)
            return state

        solver._step = counting
        return solver

    with torch.no_grad():
        count_steps(build(max_iter=index + 1, tol=0)).solve(*arguments)
    return counts[index]


class Graphs:
    """A backend for `compile` that runs its graphs as they are, and counts them and their calls."""

    count = calls = 0

    def __call__(self, graph, inputs):
        self.count += 1

        def counted(*arguments):
            self.calls += 1
            return graph(*arguments)

        return counted


def kernels_of_a_step(build, arguments, index=12):
    """Of the last graph that a fixed solve compiles, which is its usual step; and the answer.

    On a CPU, the compiler joins loops that follow each other into one function. A GPU launches
    each, so they are counted apart, together with the calls of library kernels.
    """
    solver = build(max_iter=index + 1, tol=0)
    solver.compile(fullgraph=True, options={"fx_graph_cache": False})
    counts, generate = [], scheduler.Scheduler.codegen

    def counting(self):
        counts.append(sum(map(launched, self.nodes)))
        return generate(self)

    with mock.patch.object(scheduler.Scheduler, "codegen", counting), torch.no_grad():
        value = solver(*arguments)
    return counts[-1], value


def launched(node):
    """Picking one result of a library kernel, or viewing a tensor, launches nothing."""
    operation = getattr(node, "node", None)
    is_view = getattr(getattr(operation, "op_overload", None), "is_view", False)
    return not (is_view or isinstance(operation, ir.MultiOutput | ir.NopKernel))
