"""Relative Newton's speed beside Picard and FastICA, on sparse sources."""

import functools

import numexpr
import torch
from picard import densities, picard
from sklearn.decomposition import FastICA

import torchsep as ts
from benchmarks.harness import (
    in_turns,
    matmul_share,
    on_device,
    peak_megabytes,
    table,
    timed_peer,
    with_best_threads,
)
from tests.problems import sparse_sources
from torchsep.metrics import interference_ratio


def by_picard(x, seed=0):
    """The unmixing matrix and the iterations."""
    whitening, rotation, _, steps = picard(
        x, ortho=False, extended=False, random_state=seed, return_n_iter=True
    )
    return rotation @ whitening, steps


def by_extended_picard(x, seed=0, **options):
    options = {"ortho": True, "extended": True, "random_state": seed, **options}
    whitening, rotation, _, steps = picard(x, return_n_iter=True, **options)
    return rotation @ whitening, steps


@functools.cache
def choose_picards_quicker_way():
    """It uses numexpr wherever that is installed, though NumPy's vector code can be far quicker."""
    x, seconds = sparse_mixture(10_000, torch.float64)[1].numpy(), {}
    for way in (None, numexpr):
        densities.ne = way
        seconds[way] = timed_peer(lambda: by_picard(x), repeats=2)[0]
    densities.ne = min(seconds, key=seconds.get)
    print(f"With numexpr, Picard takes {seconds[numexpr] / seconds[None]:.1f} times as long.\n")


def by_fastica(x, count=None, **options):
    fit = FastICA(count, random_state=0, **options).fit(x.T)
    return fit.components_, fit.n_iter_


def sparse_mixture(length, dtype=torch.float32):
    mixing = torch.randn(32, 32).double()
    return mixing, (mixing @ sparse_sources(32, length)).to(dtype)


def solve_once(length):
    on_device(ts.RelativeNewtonICA(), sparse_mixture(length)[1])()


def sparse():
    mixing, x = sparse_mixture(10_000, torch.float64)
    single = x.float()
    peers = {
        "Picard, not orthogonal": lambda: by_picard(x.numpy()),
        "Picard, extended (its default)": lambda: by_extended_picard(x.numpy()),
        "FastICA, defaults": lambda: by_fastica(x.numpy()),
        "FastICA, float32, whitened by eigh": lambda: by_fastica(
            single.numpy(), whiten_solver="eigh"
        ),
    }
    ours = {
        "RelativeNewtonICA()": ({}, x),
        "The same, float32": ({}, single),
        "The same, smoothing 1e-6": ({"smoothing": 1e-6}, x),
        "The same, float32, 8 steps": ({"max_iter": 8, "warm_up": 6, "tol": 0}, single),
    }
    calls = {name: with_best_threads(call) for name, call in peers.items()}
    calls |= {name: on_device(ts.RelativeNewtonICA(**o), data) for name, (o, data) in ours.items()}
    timings, rows = in_turns(list(calls.values()), 3), []
    for (name, call), (seconds, found) in zip(calls.items(), timings, strict=True):
        unmixing, steps = found if name in peers else (found.unmixing, found.iterations)
        share = "" if name in peers else matmul_share(call, seconds, ours[name][1].dtype)
        figures = float(interference_ratio(unmixing, mixing)), int(steps), seconds
        rows.append([name, *figures, timings[0][0] / seconds, share])
    header = ["Solver", "Interference, dB", "Steps", "Seconds", "Speed over the first"]
    title = "32 sources x 10,000 samples, 30% active, float64"
    table(title, [*header, "Share of the matmul rate"], rows)


def growth():
    lengths = (10_000, 100_000)
    calls = [on_device(ts.RelativeNewtonICA(), sparse_mixture(n)[1]) for n in lengths]
    (short, _), (long, _) = in_turns(calls, 3)
    small, large = (peak_megabytes(solve_once, n) for n in lengths)
    print(
        f"In float32, ten times the samples take {long / short:.1f} times as long, "
        f"and {large:.0f} MB in place of {small:.0f}.\n"
    )


def run():
    choose_picards_quicker_way()
    sparse()
    growth()
