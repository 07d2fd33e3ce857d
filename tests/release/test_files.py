"""A release's files still open, and the commands still write what they wrote."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest
import safetensors.torch
import torch
import yaml

import torchsep as ts
from tests.release import layouts
from tests.release.interface import printed
from tests.release.releases import RELEASES, entries, files, label, metadata

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")


def built_by_hand(stored):
    options = json.loads(stored["options"])
    if prior := options.get("prior"):
        options["prior"] = getattr(ts.priors, prior["class"])(**prior["options"])
    solver = getattr(ts, stored["class"])(**options)
    if not json.loads(stored["unrolled"]):
        return solver
    keys = stored.keys() & {"checkpoint", "share_prior", "adaptive"}
    return solver.unroll(solver.max_iter, **{key: json.loads(stored[key]) for key in keys})


@pytest.mark.parametrize("path", files("solvers/*"), ids=label)
def test_a_stored_state_dict_fits_a_new_solver_and_survives_saving(path):
    solver = built_by_hand(metadata(path))
    solver.load_state_dict(safetensors.torch.load_file(path))
    ts.save(ts.load(path), "again")
    again = ts.load("again")
    assert repr(again) == repr(solver)
    torch.testing.assert_close(again.state_dict(), solver.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("path", files("pretrained.json"), ids=label)
def test_a_pretrained_name_keeps_its_file(path):
    for name, digest in json.loads(path.read_text()).items():
        weights = (ROOT / "checkpoints" / f"{name}.safetensors").read_bytes()
        assert hashlib.sha256(weights).hexdigest() == digest, name
        assert name in ts.list_pretrained()


@pytest.mark.parametrize("release", RELEASES, ids=label)
def test_a_checkpoint_resumes_to_the_recorded_weights(release):
    for name in ("training.yaml", "training.ckpt"):
        shutil.copy(release / name, name)
    line = "fit --config training.yaml --ckpt_path training.ckpt --trainer.max_epochs 2"
    printed(*line.split())
    torch.testing.assert_close(
        ts.load("runs/version_0/weights.safetensors").state_dict(),
        ts.load(release / "resumed.safetensors").state_dict(),
        rtol=0,
        atol=1e-4,
    )


@pytest.mark.parametrize("path", files("configs/*"), ids=label)
def test_a_released_config_is_still_shipped_and_understood(path):
    assert (ROOT / "configs" / path.name).is_file()
    understood = yaml.safe_load(printed("fit", "--config", path, "--print_config"))
    keys = map(layouts.of_settings, (yaml.safe_load(path.read_text("utf-8")), understood))
    assert not layouts.losses(*keys)


@pytest.mark.parametrize(
    ("run", "layout"),
    [
        pytest.param(run, layout, id=f"{r.name}-{run}")
        for r, run, layout in entries("separate.json")
    ],
)
def test_separate_writes_what_it_wrote(run, layout):
    if run in layouts.NEEDS:
        pytest.importorskip(layouts.NEEDS[run])
    assert not layouts.losses(layout, layouts.separate(run))


@pytest.mark.parametrize("path", files("fit.json"), ids=label)
def test_fit_and_export_write_what_they_wrote(path):
    present = layouts.fit_and_export(path.with_name("training.yaml"))
    assert not layouts.losses(json.loads(path.read_text()), present)


def test_a_layout_may_grow_but_not_lose_or_change():
    released = {"a.wav": {"rate": 8000}}
    assert not layouts.losses(released, {"a.wav": {"rate": 8000, "more": 1}, "b.wav": {}})
    for present in ({}, {"a.wav": {}}, {"a.wav": {"rate": 16000}}):
        assert layouts.losses(released, present)
