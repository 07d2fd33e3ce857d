"""Each operation is a launch on a GPU. The meta device takes the paths that a GPU would."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsep as ts
from tests.contract.cases import (
    data_of,
    draw,
    every_iterative_case,
    loss_of,
    map_tensors,
    tracked,
    unrolled,
)
from tests.contract.counting import launches
from torchsep.operators.mixing import Mixing


def count(case, arguments, device):
    net = unrolled(case).to(device)
    arguments = tracked(case, map_tensors(lambda a: a.to(device), arguments))
    return launches(lambda: loss_of(net(*arguments)).backward())


@pytest.mark.slow
@every_iterative_case
def test_no_device_takes_twice_the_operations_of_a_cpu_or_more_for_a_larger_batch(case):
    few, many = (draw(case, (size,), torch.float32) for size in (8, 64))
    assert count(case, many, "meta") < 2 * count(case, many, "cpu")
    assert count(case, many, "meta") <= count(case, few, "meta")


def empty(*shape, dtype=torch.float32):
    return torch.empty(shape, dtype=dtype, device="meta")


def image(side):
    return empty(side, side), ts.operators.Blur(empty(9, 9), (side, side))


def spectrogram(frames):
    return (empty(4, 2049, frames, dtype=torch.complex64),)


def fit(size):
    return lambda p, A, y: (A @ p).tanh() - y, empty(64, size), empty(64, 200, size), empty(64, 200)


def panned(frames):
    return empty(2, 513, frames, dtype=torch.complex64), Mixing(empty(2, 3), 2)


# A solver, what makes its arguments of a size, and a small size and a large but usual one.
SIZED = {
    "ICA": (ts.RelativeNewtonICA, lambda time: (empty(64, time),), 1000, 300_000),
    "NonNegativeICA": (ts.NonNegativeICA, lambda time: (empty(8, time),), 1000, 1_000_000),
    "IVA": (ts.IVA, spectrogram, 50, 1000),
    "speech-room": ("speech-room", spectrogram, 50, 1000),
    "FCA": (lambda: ts.FCA(5), spectrogram, 50, 1000),
    "speech-crowd": ("speech-crowd", spectrogram, 50, 1000),
    "speech-panned": ("speech-panned", panned, 50, 4000),
    "PlugAndPlay": (ts.PlugAndPlay, image, 128, 1024),
    "image-general": ("image-general", image, 128, 1024),
    "image-general-2": ("image-general-2", image, 128, 1024),
    "VAMP": (ts.VAMP, lambda size: (empty(size, 400), empty(400, 1000)), 8, 4096),
    "EMMAP": (ts.EMMAP, lambda size: (empty(size, 400), empty(400, 1000)), 8, 4096),
    "unmix-spectra": ("unmix-spectra", lambda size: (empty(size, 200), empty(200, 100)), 8, 10_000),
    "archetypes": (lambda: ts.ArchetypalAnalysis(4), lambda n: (empty(200, n),), 4000, 250_000),
    "LevenbergMarquardt": (ts.LevenbergMarquardt, fit, 12, 30),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SIZED)
def test_the_operations_do_not_grow_with_the_size(name):
    kind, arguments, small, large = SIZED[name]
    net = (ts.pretrained(kind) if isinstance(kind, str) else kind().unroll(3)).to("meta")
    with torch.no_grad():
        few, many = (launches(net, *arguments(size)) for size in (small, large))
    assert many <= 1.1 * few


class WideWork(TorchDispatchMode):
    """The most entries of any result in double precision."""

    most = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if torch.is_tensor(result) and result.dtype in (torch.float64, torch.complex128):
            self.most = max(self.most, result.numel())
        return result


# docs/gpus.md says why these need it.
WIDE = (ts.RelativeNewtonICA, ts.NonNegativeICA, ts.NNLS, ts.ArchetypalAnalysis)


@every_iterative_case
def test_float32_signals_go_through_float64_only_where_the_manual_says(case):
    arguments = draw(case, (64,), torch.float32)
    with WideWork() as wide, torch.no_grad():
        case.build(max_iter=2, tol=0)(*arguments)
    assert wide.most < data_of(case, arguments).numel() or issubclass(case.solver, WIDE)
