import pytest
import torch

import torchsep as ts
from tests.contract.cuda import LikeCuda
from torchsep.cli.check.subjects import NETWORKS, SOLVERS
from torchsep.core import switches


def test_it_knows_every_solver_and_network():
    public = [getattr(ts, name) for name in ts.__all__]
    solvers = {kind for kind in public if isinstance(kind, type) and issubclass(kind, ts.Solver)}
    assert {subject.solver for subject in SOLVERS} == solvers - {ts.Solver}
    assert sorted(subject.name for subject in NETWORKS) == sorted(ts.list_pretrained())


@pytest.mark.slow
def test_everything_passes_with_tf32_imitated(torchsep):
    with LikeCuda():
        printed = torchsep(f"check --device {'cuda' if torch.cuda.is_available() else 'cpu'}")
    assert printed.count(" ok ") == len(SOLVERS) + len(NETWORKS)


def test_it_prints_a_line_for_each_and_ends_with_the_versions(torchsep):
    state, precision = torch.get_rng_state(), torch.get_float32_matmul_precision()
    lines = torchsep("check VAMP emmap-spiky").splitlines()
    assert [line.split()[:3:2] for line in lines[2:4]] == [["VAMP", "ok"], ["emmap-spiky", "ok"]]
    assert "2 of 2 passed on cpu." in lines
    assert f"torchsep {ts.__version__}, torch {torch.__version__}" in lines[-3]
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.get_float32_matmul_precision() == precision


def in_float32(change):
    return lambda value: change(value) if value.dtype == torch.float32 else value


def with_tf32(change):
    """A stand-in for a device whose answers differ from the CPU's."""
    return lambda value: change(value) if switches.SWITCHES.rough_products else value


def crash(value):
    raise RuntimeError("CUDA error: no kernel image\nis available")


FAULTS = {
    "float64 with TF32 off: 6.0 dB, below": lambda value: value / 2,
    "with TF32 on: the answer is": with_tf32(lambda value: 1.05 * value),
    "the gradient is": with_tf32(lambda value: 2 * value - value.detach()),
    "the gradient is nan": with_tf32(lambda value: value + (0 * value).sqrt()),
    "RuntimeError: CUDA error: no kernel image is available": in_float32(crash),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_it_fails_names_the_fault_and_goes_on(fault, torchsep, monkeypatch):
    finish = ts.IHT._finish
    monkeypatch.setattr(ts.IHT, "_finish", lambda *given: (FAULTS[fault](finish(*given)[0]),))
    printed = torchsep("check IHT VAMP", error="1 failed")
    assert "FAILED" in printed
    assert fault in printed
    assert "1 of 2 passed" in printed
    assert torch.__version__ in printed


def test_it_fails_if_tf32_reaches_a_solver(torchsep, monkeypatch):
    monkeypatch.setattr(switches, "_switch_off", lambda later: None)
    with LikeCuda():
        printed = torchsep("check irls-spiky", error="1 failed")
    assert "float32 with TF32 on" in printed
    assert "TF32 off" not in printed


@pytest.mark.parametrize(
    ("line", "error"),
    [("--device cuda:99", "no such GPU"), ("--device gpu", "no such GPU"), ("FISTA", "no FISTA")],
)
def test_a_missing_device_or_name_gets_one_line(line, error, torchsep):
    assert len(torchsep(f"check {line}", error=error).splitlines()) == 1
