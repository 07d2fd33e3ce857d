import json
from pathlib import Path

import numpy as np
import soundfile
import torch
from PIL import Image

import torchsep as ts
from tests.nuisance.subjects_sound import RATE, in_a_room


def report(folder):
    return json.loads(Path(folder, "report.json").read_text())


def test_it_writes_the_talkers_a_report_and_a_picture(torchsep):
    x = in_a_room(2, 3).x
    soundfile.write("meeting.wav", torch.cat([0 * x[:1], x]).T, RATE, "FLOAT")
    printed = torchsep("enhance meeting.wav --out talkers --plot")
    assert "counted 2 talkers" in printed
    assert "left out the 1st channel" in printed
    found = np.stack([soundfile.read(f"talkers/source_{n}.wav")[0] for n in (1, 2)])
    assert ts.metrics.snr(torch.tensor(found).float(), ts.enhance(x, RATE)).min() > 40
    said = report("talkers")
    assert (said["sources"], said["counted"], said["left_out"]) == (2, True, [1])
    assert all(2 < seconds <= 4 for seconds in said["talking_seconds"])
    assert Image.open("talkers/sources.png").height > 600

    torchsep("enhance meeting.wav --out talkers", error="--force")
    torchsep("enhance meeting.wav --out talkers --force --sources 1")
    assert {path.name for path in Path("talkers").iterdir()} == {"report.json", "source_1.wav"}


def test_each_file_gets_its_folder_and_its_own_message(torchsep):
    soundfile.write("mono.wav", in_a_room(1, 1).x.T, RATE)
    soundfile.write("silence.wav", np.zeros((2 * RATE, 2)), RATE)
    line = "enhance --each mono.wav silence.wav --out all"
    printed = torchsep(f"{line} --plot")
    assert "mono.wav: warning: one microphone cannot separate" in printed
    assert "silence.wav: warning: the recording is silent" in printed
    assert (report("all/mono")["sources"], report("all/silence")["files"]) == (1, ["report.json"])
    assert torchsep(line).count("skipped") == 2


def test_columns_choose_the_microphones_and_a_few_nan_are_filled_in(torchsep):
    x = in_a_room(1, 1).x.clone()
    x[0, 9000:9004] = torch.nan
    soundfile.write("a.wav", torch.cat([torch.nan * x, x]).T, RATE, "FLOAT")
    torchsep("enhance a.wav --out out", error="too many to fill in")
    torchsep("enhance a.wav --out out --columns 2")
    assert (report("out")["channels"], report("out")["filled_in"]) == (1, [[9000, 9004]])
    assert np.isfinite(soundfile.read("out/source_1.wav")[0]).all()


def test_what_is_no_meeting_gets_one_line(torchsep):
    soundfile.write("short.wav", np.ones((100, 2)), RATE)
    np.save("array.npy", np.random.default_rng(0).normal(size=(2, 50)))
    torchsep("enhance short.wav --out x", error="1 s or more")
    torchsep("enhance array.npy --out x", error="no sound file")
    torchsep("enhance short.wav --out x --sources 0", error="at least 1")
    torchsep("enhance short.wav --out x --device gpu", error="no such GPU")
