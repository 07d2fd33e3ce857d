"""Programs and files of a release keep working. `record.py` wrote the folder, on commit e8667be."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import torchsep as ts
from tests.release.record import answer, parameters, public_object
from torchsep.cli import main

RELEASE = Path(__file__).parent / "v1"
with np.load(RELEASE / "answers.npz") as arrays:
    TENSORS = {key: torch.from_numpy(array) for key, array in arrays.items()}
OUTPUTS = [key.removeprefix("output/") for key in sorted(TENSORS) if key.startswith("output/")]
SIGNATURES = json.loads((RELEASE / "signatures.json").read_text())
# A default that has become None, which stands for the old value in every released call.
NOW_NONE = {"separate": "frame"}
OPENERS = {
    "solvers": lambda name: ts.load(RELEASE / "solvers" / f"{name}.safetensors"),
    "pretrained": ts.pretrained,
    "training": lambda _: ts.training.load_checkpoint(RELEASE / "training.ckpt"),
    "separate": lambda _: None,
}


@pytest.mark.parametrize("output", OUTPUTS)
def test_a_stored_solver_gives_its_recorded_answer(output):
    kind, name, problem = output.split("/")
    expected = TENSORS[f"output/{output}"]
    # A classical solver may stop a step sooner or later where a processor rounds otherwise.
    tolerance = 1e-5 if name.endswith("classical") else 1e-8
    torch.testing.assert_close(
        answer(OPENERS[kind](name), problem, TENSORS),
        expected,
        rtol=0,
        atol=tolerance * float(expected.abs().max()),
    )


@pytest.mark.parametrize("path", sorted(RELEASE.glob("solvers/*")), ids=lambda path: path.stem)
def test_a_stored_state_dict_fits_a_new_solver_and_survives_saving(path, tmp_path):
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    solver = getattr(ts, metadata["class"])(**json.loads(metadata["options"]))
    if json.loads(metadata["unrolled"]):
        solver = solver.unroll(solver.max_iter)
    solver.load_state_dict(safetensors.torch.load_file(path))
    ts.save(ts.load(path), tmp_path / "again")
    again = ts.load(tmp_path / "again")
    assert repr(again) == repr(solver)
    torch.testing.assert_close(again.state_dict(), solver.state_dict(), rtol=0, atol=0)


def test_a_pretrained_name_keeps_its_file():
    folder = Path(__file__).parents[2] / "checkpoints"
    for name, digest in json.loads((RELEASE / "pretrained.json").read_text()).items():
        assert hashlib.sha256((folder / f"{name}.safetensors").read_bytes()).hexdigest() == digest


def test_a_checkpoint_resumes_to_the_recorded_weights(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")
    for name in ("training.yaml", "training.ckpt"):
        shutil.copy(RELEASE / name, name)
    line = "fit --config training.yaml --ckpt_path training.ckpt --trainer.max_epochs 2"
    assert main(line.split()) == 0
    torch.testing.assert_close(
        ts.load("runs/version_0/weights.safetensors").state_dict(),
        ts.load(RELEASE / "resumed.safetensors").state_dict(),
        rtol=0,
        atol=1e-4,
    )


@pytest.mark.parametrize("page", sorted(RELEASE.glob("manual/*")), ids=lambda page: page.stem)
def test_the_released_manual_still_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    exec(compile(page.read_text("utf-8"), page.name, "exec"), names)
    assert "torch" in names or "ts" in names


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_arguments_keep_their_names_places_and_defaults(name):
    released, present = (
        [p for p in listed if not p[0].startswith("_")]
        for listed in (SIGNATURES[name], parameters(public_object(name)))
    )
    released = [[n, kind, "None" if NOW_NONE.get(name) == n else d] for n, kind, d in released]
    positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert present[: len(positional)] == positional
    assert all(parameter in present for parameter in released)
    added = [p for p in present if p not in released and not p[1].startswith("VAR")]
    assert all("_empty" not in default for _, _, default in added)
