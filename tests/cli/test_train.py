import csv
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsep as ts
from tests.io.test_weights import FIXTURES
from torchsep.io.configs import read_config

CONFIG = """\
# Très petit
model:
  solver: IRLS
  layers: 3
  options: {p: 0.7}
  learning_rate: 5e-2
data:
  class_path: SparseData
  init_args: {observations: [8, 12], sources: 16, batch_size: 8, steps_per_epoch: 5}
trainer:
  accelerator: cpu
  max_epochs: 2
  enable_progress_bar: false
"""
COMMAND = [sys.executable, "-m", "torchsep", "fit", "--config", "tiny.yaml"]


@pytest.fixture(autouse=True)
def _config(torchsep):
    Path("tiny.yaml").write_text(CONFIG, encoding="utf-8")


def weights(folder):
    return ts.load(Path(folder, "weights.safetensors")).state_dict()


def logged(folder, name):
    with Path(folder, "metrics.csv").open() as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


def test_fit_validate_test_and_export_agree(torchsep):
    torchsep("fit --config tiny.yaml --tensorboard true")
    assert list(Path("runs/version_0").glob("events.out.tfevents*"))
    torchsep("export runs/version_0/last.ckpt --out net.safetensors")
    torchsep("export runs/version_0/last.ckpt --out net.safetensors", error="--force")
    torch.testing.assert_close(ts.load("net.safetensors").state_dict(), weights("runs/version_0"))
    torchsep("validate --config tiny.yaml --ckpt_path last")
    assert logged("runs/version_1", "val_nmse") == logged("runs/version_0", "val_nmse")[-1:]
    torchsep("test --config tiny.yaml --weights net.safetensors")
    assert "untrained" in torchsep("test --config tiny.yaml")
    assert logged("runs/version_2", "test_nmse") < logged("runs/version_3", "test_nmse")


@pytest.mark.parametrize(
    "content",
    [
        CONFIG.encode("utf-8-sig"),
        CONFIG.replace("\n", "\r\n").encode("utf-16"),
        CONFIG.replace("\n", "\r").encode("cp1252"),
        ("---\n\n" + CONFIG.replace("\n  ", "\n\t")).encode(),
    ],
)
def test_a_config_reads_the_same_however_it_was_saved(content):
    Path("SAVED.YML").write_bytes(content)
    assert read_config("SAVED.YML") == read_config("tiny.yaml")


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ("learning_rate", "lerning_rate", "lerning_rate"),
        ("trainer", "trainr", "trainr"),
        ("batch_size", "batchsize", "batchsize"),
        ("{p:", "{q:", "'q'"),
        ("5e-2", "0,05", "learning_rate"),
        ("IRLS", "os.system", "not one of torchsep's solvers"),
        ("trainer:", "model:", "repeats the key 'model'"),
        ("layers: 3", "layers: [3", "not valid YAML"),
        ("accelerator: cpu", "accelerator: abacus", "abacus"),
        ("IRLS\n  layers: 3\n  options: {p: 0.7}", "Newton\n  layers: 3", "trains on a PeakBatch"),
    ],
)
def test_a_faulty_config_gets_one_line(torchsep, old, new, error):
    Path("bad.yaml").write_text(CONFIG.replace(old, new), encoding="utf-8")
    torchsep("fit --config bad.yaml", error=error)


def test_a_bad_checkpoint_is_refused(torchsep):
    whole = torch.load(FIXTURES / "training-v1.ckpt", weights_only=True)
    torch.save(whole | {"torchsep_format_version": 3}, "newer.ckpt")
    torch.save(whole | {"extra": os.getcwd}, "pickle.ckpt")
    Path("cut.ckpt").write_bytes(Path("newer.ckpt").read_bytes()[:2000])
    for name, error in (("newer", "upgrade"), ("pickle", "not a training"), ("cut", "truncated")):
        torchsep(f"export {name}.ckpt --out net.safetensors", error=error)
        torchsep(f"fit --config tiny.yaml --ckpt_path {name}.ckpt", error=error)


def test_the_stored_training_format_still_resumes(torchsep):
    shutil.copy(FIXTURES / "training-v1.ckpt", "old.ckpt")
    torchsep("fit --config tiny.yaml --trainer.max_epochs 3 --ckpt_path old.ckpt")
    resumed = torch.load("runs/version_0/last.ckpt", weights_only=True)
    assert resumed["global_step"] == resumed["optimizer_states"][0]["state"][0]["step"] == 15


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(torchsep):
    options = "--trainer.max_epochs 20 --model.grow_every 12 --ckpt_path last"
    with subprocess.Popen([*COMMAND, *options.split()], stderr=subprocess.DEVNULL) as run:
        while run.poll() is None and not Path("runs/version_0/last.ckpt").exists():
            time.sleep(0.005)
        run.kill()
    assert 0 < torch.load("runs/version_0/last.ckpt", weights_only=True)["global_step"] < 100
    torchsep(f"fit --config tiny.yaml {options}")
    torchsep(f"fit --config tiny.yaml {options} --trainer.default_root_dir whole")
    torch.testing.assert_close(
        weights("runs/version_1"), weights("whole/version_0"), rtol=0, atol=0
    )


@pytest.mark.slow
def test_two_processes_equal_one_that_accumulates_their_batches(torchsep):
    distributed = ["--trainer.devices=2", "--trainer.strategy=ddp", "--model.grow_every=3"]
    distributed.append("--data.evaluation_batches=3")  # which two processes cannot share evenly
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    subprocess.run([*COMMAND, *distributed], check=True, env=os.environ | loopback, timeout=300)
    torchsep(
        "fit --config tiny.yaml --model.grow_every 3 --trainer.accumulate_grad_batches 2 "
        "--data.steps_per_epoch 10 --data.evaluation_batches 3"
    )
    assert sorted(os.listdir("runs")) == ["version_0", "version_1"]
    torch.testing.assert_close(
        weights("runs/version_0"), weights("runs/version_1"), rtol=0, atol=1e-3
    )
    for name in ("val_nmse", "val_snr"):
        assert logged("runs/version_0", name) == pytest.approx(
            logged("runs/version_1", name), abs=0.01
        )


def test_a_run_with_priors_resumes_with_its_optimiser(torchsep):
    prior = "VAMP\n  layers: 2\n  options: {prior: ClusteredSpikes}\n  share_prior: false"
    config = CONFIG.replace("IRLS\n  layers: 3\n  options: {p: 0.7}", prior)
    Path("tiny.yaml").write_text(config, encoding="utf-8")
    torchsep("fit --config tiny.yaml --model.matrix_learning_rate 0.03")
    torchsep("fit --config tiny.yaml --ckpt_path last --trainer.max_epochs 3")
    first, second = (torch.load(f"runs/version_{n}/last.ckpt", weights_only=True) for n in (0, 1))
    assert (second["torchsep_format_version"], second["global_step"]) == (2, 15)
    assert any("momentum" in state for state in second["optimizer_states"][0]["state"].values())
    before, after = (run["state_dict"]["net.prior.1.merge.weight"] for run in (first, second))
    assert 0 < (after - before).norm() < 0.2 * before.norm()


def test_a_checkpoint_cannot_make_the_command_import_anything(torchsep):
    checkpoint = torch.load(FIXTURES / "training-v1.ckpt", weights_only=True)
    checkpoint["hyper_parameters"]["options"] = {"prior": {"class_path": "torch.nn.Identity"}}
    torch.save(checkpoint, "importing.ckpt")
    torchsep("fit --config tiny.yaml --ckpt_path importing.ckpt", error="class_path")


def rate(version):
    checkpoint = torch.load(f"runs/version_{version}/last.ckpt", weights_only=True)
    return checkpoint["optimizer_states"][0]["param_groups"][0]["initial_lr"]


def test_a_setting_given_on_resume_is_used_or_reported(torchsep):
    torchsep("fit --config tiny.yaml")
    resume = "fit --config tiny.yaml --ckpt_path last"
    printed = torchsep(f"{resume} --trainer.max_epochs 3 --model.learning_rate 0.001")
    assert "learning_rate changes from 0.05 to 0.001" in printed
    assert (rate(0), rate(1)) == pytest.approx((0.05, 0.001))
    before, after = (torch.cat(list(weights(f"runs/version_{n}").values())) for n in (0, 1))
    assert 0 < (after - before).abs().max() < 5 * 0.001
    printed = torchsep(f"{resume} --trainer.max_epochs 4 --model.layers=9")
    assert "layers stays the checkpoint's 3, not 9" in printed
    assert "learning_rate stays the checkpoint's 0.001, not 0.05" in printed


@pytest.mark.parametrize("ours", [True, False])
def test_last_resumes_beside_the_users_own_checkpoints(torchsep, ours):
    own = "  callbacks: [{class_path: ModelCheckpoint, init_args: {dirpath: kept}}]\n"
    Path("tiny.yaml").write_text(CONFIG + own, encoding="utf-8")
    assert "starts afresh" in torchsep("fit --config tiny.yaml --ckpt_path last")
    if not ours:
        os.remove("runs/version_0/last.ckpt")
    torchsep("fit --config tiny.yaml --ckpt_path last --trainer.max_epochs 3")
    assert len(logged("runs/version_1", "val_nmse")) == 1


def test_every_epoch_is_saved_however_rarely_it_validates(torchsep):
    torchsep("fit --config tiny.yaml --trainer.check_val_every_n_epoch 5")
    assert torch.load("runs/version_0/last.ckpt", weights_only=True)["global_step"] == 10


def test_true_half_precision_is_refused(torchsep):
    torchsep("fit --config tiny.yaml --trainer.precision 16-true", error="16-mixed")


def test_a_dictionary_is_sought_beside_its_config_and_missed_in_plain_words(torchsep):
    Path("elsewhere").mkdir()
    config = CONFIG.replace("observations: [8, 12], sources: 16", "dictionary: D.npy")
    Path("elsewhere/own.yaml").write_text(config, encoding="utf-8")
    printed = torchsep("fit --config elsewhere/own.yaml", error="there is no file D.npy")
    assert len(printed.splitlines()[-1]) < 60
    np.save("elsewhere/D.npy", np.eye(4, 6))
    torchsep("fit --config elsewhere/own.yaml --trainer.max_epochs 1")
