"""What the benchmarks share: timing, memory, data and Markdown tables."""

import dataclasses
import multiprocessing
import os
import platform
import re
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
from torch.utils.flop_counter import FlopCounterMode

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
RESULTS = Path(__file__).parent / "results"

# Idle OpenMP and OpenBLAS threads spin for a while, which would slow the next contender's pool.
_POOL_REST_SECONDS = 0.3


def timed(function, repeats=3, warm_up=True):
    """The median seconds of `function()`, and its last result."""
    time.sleep(_POOL_REST_SECONDS)
    if warm_up:
        function()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        if DEVICE.type == "cuda":
            torch.cuda.synchronize()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def in_turns(functions, rounds, warm_up=True):
    """As `timed` for each function. They take turns, so that a change in speed hits all alike."""
    runs = [[timed(function, 1, warm_up) for function in functions] for _ in range(rounds)]
    return [(statistics.median(t for t, _ in own), own[-1][1]) for own in zip(*runs, strict=True)]


def peak_megabytes(function, *arguments):
    """The peak memory of a module-level function above the imports, in a new process (Linux)."""
    return in_new_process(_measure_peak, function, arguments)


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _measure_peak(function, arguments):
    before = _resident_megabytes("VmRSS")
    function(*arguments)
    if DEVICE.type == "cuda":
        return torch.cuda.max_memory_allocated() / 1e6
    return _resident_megabytes("VmHWM") - before


def _resident_megabytes(field):
    status = Path("/proc/self/status").read_text()
    return int(re.search(rf"{field}:\s+(\d+) kB", status)[1]) * 1024 / 1e6


def matmul_rate(dtype=torch.float32):
    """The measured floating-point operations per second of a large matrix product, just now."""
    matrix = torch.randn(2048, 2048, dtype=dtype, device=DEVICE)
    return 2 * 2048**3 / timed(lambda: matrix @ matrix, repeats=5)[0]


def timed_peer(function, repeats=3):
    """As `timed`, with the number of BLAS threads, one or all, that suits the peer better."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        alone = timed(function, repeats, warm_up=repeats > 1)
    return min(alone, timed(function, repeats, warm_up=False), key=lambda timing: timing[0])


def with_best_threads(peer, *arguments):
    """`peer`, held to one BLAS thread or given all, whichever is quicker on these arguments."""
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController()
    choices = [pools.wrap(limits=1, user_api="blas")(peer), peer]
    calls = [partial(choice, *arguments) for choice in choices]
    seconds = [spent for spent, _ in in_turns(calls, 1, warm_up=False)]
    if min(seconds) < 1:  # the first call's loading would decide
        seconds = [spent for spent, _ in in_turns(calls, 3, warm_up=False)]
    return choices[seconds.index(min(seconds))]


def matmul_share(function, seconds, dtype=torch.float32):
    """The share of `matmul_rate` that `function`'s matrix products reach over its whole time."""
    with FlopCounterMode(display=False) as counter:
        function()
    return f"{counter.get_total_flops() / seconds / matmul_rate(dtype):.0%}"


def on_device(solver, *arguments):
    """A call of `solver.solve` on the GPU, if there is one, whose results are on the CPU."""
    moved = [a.to(DEVICE) if isinstance(a, torch.Tensor) else a for a in arguments]

    def call():
        solution = solver.solve(*moved)
        tensors = {name: v.cpu() for name, v in vars(solution).items() if torch.is_tensor(v)}
        return dataclasses.replace(solution, **tensors)

    return call


def hardware():
    """The device, in a few words."""
    if DEVICE.type == "cuda":
        return f"{torch.cuda.get_device_name()}, torch {torch.__version__}"
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = model[1] if model else platform.machine()
    vectors = torch.backends.cpu.get_cpu_capability()
    return f"{name} with {vectors}, {os.cpu_count()} cores, no GPU, torch {torch.__version__}"


def data_dir():
    """The folder of public data, or None after saying that it is missing."""
    if folder := os.environ.get("TORCHSEP_DATA"):
        return Path(folder)
    print("Skipped: TORCHSEP_DATA is not set to the folder of public data.\n")
    return None


def table(title, header, rows):
    """Print a Markdown table; floats get three significant digits."""

    def cell(value):
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"

    print(f"### {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(cell, row)) + " |")
    print(flush=True)


def progress(message):
    """Say how far a long benchmark has come, apart from the tables."""
    print(message, file=sys.stderr, flush=True)
