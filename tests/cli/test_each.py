"""`torchsep separate --each`, alone and as two processes on loopback."""

import json
import os
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from tests.problems import si_sdr, sparse_sources
from torchsep.cli import main
from torchsep.cli.team import Team


@pytest.fixture
def sources(torchsep):
    """Three good files, and `bad.npy`."""
    truths = {name: sparse_sources(2, 600).numpy() for name in "abc"}
    for name, truth in truths.items():
        np.save(f"{name}.npy", np.array([[1, 0.6], [0.4, 1]]) @ truth)
    Path("bad.npy").write_text("not an array")
    return truths


def assert_separated(sources):
    for name, truth in sources.items():
        assert si_sdr(np.load(f"out/{name}/sources.npy"), truth).min() > 20


def test_it_goes_on_past_a_bad_file_and_later_does_only_what_is_missing(sources, torchsep, capsys):
    line = "separate --each a.npy bad.npy b.npy c.npy ./a.npy --out out"
    assert main(line.split()) == 1
    complaints = capsys.readouterr().err
    assert "bad.npy: error:" in complaints
    assert complaints.endswith("1 of 4 files failed: bad.npy\n")
    assert_separated(sources)

    Path("out/b/report.json").unlink()
    Path("out/c/sources.npy").unlink()
    np.save("bad.npy", np.load("a.npy"))
    written = Path("out/a/sources.npy").stat().st_ino
    assert torchsep(line).count("skipped") == 1
    assert Path("out/a/sources.npy").stat().st_ino == written
    assert_separated(sources | {"bad": sources["a"]})
    assert "skipped" not in torchsep(f"{line} --force")


def test_files_of_one_name_never_pass_for_each_other(sources, torchsep, capsys):
    Path("later").mkdir()
    Path("b.npy").rename("later/a.npy")
    torchsep("separate --each a.npy later/a.npy --out out", error="share an output folder")
    assert not Path("out").exists()
    torchsep("separate --each a.npy --out out")
    assert main(["separate", "--each", "later/a.npy", "--out", "out"]) == 1
    assert "--force" in capsys.readouterr().err
    assert_separated({"a": sources["a"]})


@pytest.mark.filterwarnings("default::torchsep.ConvergenceWarning")
def test_each_file_gets_its_own_warning_and_a_bad_option_is_told_once(sources, torchsep):
    line = "separate --each a.npy b.npy --out out --method relative-newton --option"
    torchsep(f"{line} max_iter=0", error="max_iter")
    printed = torchsep(f"{line} max_iter=2")
    assert "a.npy: warning" in printed
    assert "b.npy: warning" in printed


def test_processes_take_turns_at_the_gpus(monkeypatch):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    assert [Team(9, local, 12).device("cuda") for local in range(3)] == [
        "cuda:0",
        "cuda:1",
        "cuda:0",
    ]
    assert Team(1, 1, 2).device("cuda:0") == "cuda:0"


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["torchrun", "slurm"])
def test_two_processes_share_the_files_and_outlive_a_bad_one(sources, launcher):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    # The first process has only bad files, so it is done long before the second.
    Path("worse.npy").write_text("")
    job = [
        "-m",
        "torchsep",
        "separate",
        "--each",
        "bad.npy",
        "a.npy",
        "worse.npy",
        "b.npy",
        "--out=out",
    ]
    shared = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    if launcher == "torchrun":
        run = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
        launches = [([*run, f"--master-port={port}", *job], shared)]
    else:
        shared |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "SLURM_NODEID": "0"}
        shared |= {"SLURM_NTASKS": "2", "SLURM_JOB_NAME": "separate", "SLURM_JOB_ID": "1"}
        launches = [(job, shared | {"SLURM_PROCID": r, "SLURM_LOCALID": r}) for r in "01"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [
        subprocess.Popen([sys.executable, *line], env=env, **pipes) for line, env in launches
    ]
    try:
        printed = "".join(process.communicate(timeout=240)[0] for process in processes)
    finally:
        for process in processes:
            process.terminate()  # torchrun then stops its own
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)
            process.kill()
    assert all(process.returncode for process in processes)
    assert "2 of 4 files failed: bad.npy, worse.npy" in printed
    assert printed.count("Wrote") == 2
    assert_separated({name: sources[name] for name in "ab"})
    assert json.loads(Path("out/b/report.json").read_text())["inputs"] == [
        str(Path("b.npy").resolve())
    ]
