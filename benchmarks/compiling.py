"""What `solver.compile()` gains on a CPU, and how long it takes."""

import os
import tempfile
import time
from functools import partial

import torch

import torchsep as ts
from benchmarks.harness import in_new_process, in_turns, progress, table
from tests.problems import sparse_sources


def seconds_to_compile(layers):
    with tempfile.TemporaryDirectory() as empty, torch.no_grad():
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = empty
        net, start = ts.VAMP().unroll(layers), time.perf_counter()
        net.compile()
        net(torch.randn(8, 40), torch.randn(40, 80))
        return time.perf_counter() - start


def run():
    x, rows = torch.randn(32, 32) @ sparse_sources(32, 10_000, dtype=torch.float32), []
    for label, options in {"16 fixed steps": {"max_iter": 16, "tol": 0}, "classical": {}}.items():
        torch.compiler.reset()
        eager, compiled = ts.RelativeNewtonICA(**options), ts.RelativeNewtonICA(**options)
        compiled.compile()
        (slow, _), (quick, _) = in_turns([partial(s.solve, x) for s in (eager, compiled)], 5)
        rows.append([label, slow, quick, slow / quick])
        progress(rows[-1])
    header = ["Way", "Eager, s", "Compiled, s", "Speed over eager"]
    table("RelativeNewtonICA on 32 sources x 10,000 samples, float32", header, rows)
    rows = [[layers, in_new_process(seconds_to_compile, layers)] for layers in (3, 16)]
    table("Compiling an unrolled VAMP, with an empty cache", ["Layers", "Seconds"], rows)
