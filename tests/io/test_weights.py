import json
from pathlib import Path

import pytest
import safetensors.torch
import torch

import torchsep as ts
from torchsep.io.atomic import atomic_path
from torchsep.training import load_checkpoint

# Written by the release that introduced each format. Never write them again: add new ones.
FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize(
    ("name", "load"), [("weights-v1.safetensors", ts.load), ("training-v1.ckpt", load_checkpoint)]
)
def test_every_stored_format_still_opens_whole(name, load):
    net, stored = load(FIXTURES / name), json.loads((FIXTURES / "expected-v1.json").read_text())
    assert (type(net), net.max_iter, net.p) == (ts.IRLS, 3, 0.7)
    for knob, values in stored["layer_values"].items():
        assert net.layer_values()[knob].tolist() == pytest.approx(values, rel=1e-5)
    answer = net(torch.tensor(stored["x"]), torch.tensor(stored["A"]))
    assert answer.tolist() == pytest.approx(stored["sources"], abs=1e-4)


def test_a_classical_solver_keeps_its_options(tmp_path):
    solver = ts.ISTA(0.3, groups=[0, 0, 5], tol=1e-3)
    ts.save(solver, tmp_path / "new" / "solver.safetensors")
    assert repr(ts.load(tmp_path / "new" / "solver.safetensors")) == repr(solver)


def rewritten(path, **changes):
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata() | changes
    return safetensors.torch.save(safetensors.torch.load(path.read_bytes()), metadata)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.read_bytes()[:-5], "truncated"),
        (lambda path: (FIXTURES / "training-v1.ckpt").read_bytes(), "torchsep export"),
        (lambda path: safetensors.torch.save({"w": torch.ones(2)}), "did not write it"),
        (lambda path: rewritten(path, format_version="3"), "upgrade torchsep"),
        (lambda path: rewritten(path, **{"class": "load"}), "not one of torchsep's solvers"),
        (lambda path: rewritten(path, options='{"max_iter": 10000000000}'), "size mismatch"),
    ],
)
def test_a_bad_file_gets_a_clear_error(spoil, message, tmp_path):
    (tmp_path / "bad").write_bytes(spoil(FIXTURES / "weights-v1.safetensors"))
    with pytest.raises(ValueError, match=message):
        ts.load(tmp_path / "bad")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def write_half():
        with atomic_path(tmp_path / "file") as partial:
            partial.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
