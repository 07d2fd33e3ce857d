"""`separate` and the command on more talkers than microphones in a room."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import resample_poly

import torchsep as ts
from benchmarks import crowds, room_problems
from tests.nuisance.subjects_sound import RATE, in_a_room
from tests.problems import si_sdr
from torchsep.signals import applying, estimating

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def crowd(talkers=3, microphones=2, seconds=4):
    torch.manual_seed(0)
    scene = in_a_room(talkers, microphones, seconds * RATE)
    return scene.x, scene.truth[:, 0]


@pytest.mark.parametrize(("talkers", "microphones"), [(3, 2), (4, 3)])
def test_the_outputs_are_the_talkers_and_add_up_to_the_first_microphone(talkers, microphones):
    x, heard = crowd(talkers, microphones)
    found = ts.separate(x, rate=RATE, n_sources=talkers)
    assert si_sdr(found, heard).min() > 7
    assert ts.metrics.snr(found.sum(0), x[0]) > 50
    assert (found.std(1).diff() <= 0).all()


def test_another_rate_does_as_well(data_dir):
    room = next(crowds.crowds(data_dir))
    fast = ts.separate(resample_poly(room.x, 441, 160, axis=1), rate=44_100, n_sources=3)
    found = torch.tensor(resample_poly(fast, 160, 441, axis=1))
    expected = si_sdr(ts.separate(room.x, rate=16_000, n_sources=3), room.sources).mean()
    assert si_sdr(found, room.sources).mean() > expected - 1


@pytest.mark.parametrize("network", [None, "speech-crowd"])
@torch.no_grad()
def test_a_long_recording_is_streamed_and_each_talker_keeps_an_output(network, monkeypatch):
    x, heard = crowd(seconds=18)
    monkeypatch.setattr(estimating, "_CROWD_POINTS", 1)
    monkeypatch.setattr(applying, "_BLOCK_VALUES", 1)
    found = ts.separate(x, rate=RATE, n_sources=3, solver=network and ts.pretrained(network))
    assert si_sdr(found, heard).min() > 8
    assert ts.metrics.snr(found.sum(0), x[0]) > 50


def test_an_output_too_many_is_named(data_dir):
    with pytest.warns(UserWarning, match="fewer sources than outputs"):
        ts.separate(room_problems.recorded(data_dir).x, rate=16_000, n_sources=3)


def test_an_output_too_few_advises_asking_for_more():
    with pytest.warns(UserWarning, match="n_sources or --sources"):
        ts.separate(crowd()[0], rate=RATE)


def test_gradients_pass_through():
    x = crowd(seconds=2)[0].requires_grad_()
    ts.separate(x, rate=RATE, solver=ts.FCA(3, max_iter=2, tol=0))[0].square().sum().backward()
    assert x.grad.isfinite().all()
    assert x.grad.any()


@pytest.mark.parametrize(("flags", "prior"), [("", "CrowdNet"), ("--method fca", None)])
def test_the_command_takes_more_sources_than_microphones(flags, prior, torchsep):
    x, heard = crowd()
    soundfile.write("room.wav", x.T, RATE, "FLOAT")
    torchsep(f"separate room.wav --out out --sources 3 {flags}")
    report = json.loads(Path("out/report.json").read_text())
    assert (report["method"], report["room"], report["warnings"]) == ("FCA", True, [])
    assert report["options"].get("prior", {}).get("class") == prior
    found = np.stack([soundfile.read(path)[0] for path in sorted(Path("out").glob("*.wav"))])
    assert si_sdr(torch.tensor(found).float(), heard).min() > 7
