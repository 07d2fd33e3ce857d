"""`separate` and the command on sound from rooms."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import resample_poly

import torchsep as ts
from benchmarks import room_problems
from tests.problems import melodies, panned_voices, panning, si_sdr, voices, waveforms
from torchsep.signals import applying, estimating, listening
from torchsep.signals.recording import Recording

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def echoing(length=64_000):
    """Two microphones, and each sound as the first hears it."""
    sounds = torch.randn(2, length) * (torch.rand(2, length // 2000) ** 4).repeat_interleave(
        2000, 1
    )
    far = (0.8 * sounds.roll(5, 1) + 0.3 * sounds.roll(90, 1)).flip(0)
    return 0.1 * (sounds + far), 0.1 * torch.stack([sounds[0], far[0]])


def has_delays(x, rate):
    return listening.differs_by_delays(Recording(torch.as_tensor(x), torch.device("cpu")), rate)


def test_every_real_room_is_recognised_and_trusted_and_no_panned_mixture(data_dir):
    for room in room_problems.rooms(data_dir):
        assert has_delays(room.x, 16_000), room.name
        assert has_delays(room.x, None), room.name
        ts.separate(room.x, rate=16_000)  # any warning is an error here
        assert has_delays(resample_poly(room.x[:, :48_000], 3, 1, axis=1), 48_000), room.name
    for mixing, sources in panned_voices(data_dir / "speech/test", 12):
        noisy = torch.randn(3, 3) @ sources + 0.005 * torch.randn_like(sources)
        assert not any(has_delays(x, 16_000) for x in (mixing @ sources, noisy, noisy[:, :9000]))


@pytest.mark.parametrize("rate", [None, 128])
def test_an_eeg_is_no_room(data_dir, rate):
    x = np.fromfile(data_dir / "eeg/eeglab_data.fdt", "<f4").reshape(-1, 32).T.copy()
    assert not any(has_delays(part, rate) for part in (x, x[:2], x[8:], x[24:], x[:, :13_000]))


@pytest.mark.parametrize("length", [4000, 7000, 16_000, 60_000])
def test_tones_are_no_room(length):
    for sources in (melodies(3, length), waveforms(length).float()):
        assert not has_delays(torch.randn(3, len(sources)) @ sources, 8000)


def test_the_rate_decides_and_without_one_there_is_a_warning():
    x, heard = echoing()
    found = ts.separate(x, rate=16_000)
    assert si_sdr(found, heard).min() > 10
    assert torch.equal(found, ts.separate(x, room=True))
    with pytest.warns(UserWarning, match="differ by delays"):
        unaware = ts.separate(x)
    assert torch.equal(unaware, ts.separate(x, room=False))


def test_an_instantaneous_mixture_gives_the_same_with_a_rate():
    x = torch.randn(2, 2) @ melodies(2, 32_000)
    assert torch.equal(ts.separate(x, rate=16_000), ts.separate(x))


def test_a_long_room_is_filtered_without_seams_from_excerpts(monkeypatch):
    x, heard = echoing(400_000)
    monkeypatch.setattr(estimating, "_ROOM_VALUES", 1)
    whole = ts.separate(x.double(), rate=8000)
    monkeypatch.setattr(applying, "_BLOCK_VALUES", 1)
    torch.testing.assert_close(ts.separate(x.double(), rate=8000), whole, rtol=0, atol=1e-9)
    assert si_sdr(whole, heard).min() > 15


@pytest.mark.parametrize("room", [False, True])
def test_many_sources_in_two_channels_probably_fail(data_dir, room):
    sources = voices(data_dir / "speech/train", 6, 96_000, np.random.default_rng(0))
    if room:
        azimuths = (-75, -45, -15, 15, 45, 75)
        x = room_problems.measured(data_dir, sources, azimuths).x[:, :96_000]
    else:
        x = panning(5, 20, 40, 50, 70, 85) @ sources
    with pytest.warns(UserWarning, match="probably failed"):
        ts.separate(x, rate=16_000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": ts.IVA(), "n_sources": 3}, "at most 2 .* FCA or speech-crowd"),
        ({"room": True, "mixing": torch.eye(2)}, "takes no mixing"),
        ({"room": False, "solver": ts.IVA()}, "no room=False"),
        ({"room": True, "solver": ts.IRLS()}, "needs IVA"),
        ({"room": True, "transform": None}, "stft"),
        ({"room": "yes"}, "room must be"),
        ({"rate": 0}, "rate must be"),
    ],
)
def test_what_a_room_rules_out_is_refused_with_the_reason(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.separate(echoing()[0], **options)


def test_the_command_finds_a_real_room_and_says_so(torchsep, data_dir):
    room = room_problems.recorded(data_dir)
    soundfile.write("room.wav", room.x.T, 16_000, "FLOAT")
    assert "is from a room" in torchsep("separate room.wav --out out --plot")
    report = json.loads(Path("out/report.json").read_text())
    assert (report["room"], report["method"], "mixing.csv" in report["files"]) == (
        True,
        "IVA",
        False,
    )
    found = np.stack([soundfile.read(f"out/source_{number}.wav")[0] for number in (1, 2)])
    assert room_problems.sdr_gain(room, found) > 10
    torchsep("separate room.wav --out three --sources 3 --method iva", error="speech-crowd")
    with warnings.catch_warnings(action="ignore"):
        assert "instantaneous" in torchsep("separate room.wav --out out --force --no-room")
    assert not json.loads(Path("out/report.json").read_text())["room"]
