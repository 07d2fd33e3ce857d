"""`torchsep enhance` on a long meeting: its time, its memory and its talkers."""

import functools
import tempfile
from pathlib import Path

import soundfile
import torch

import torchsep as ts
from benchmarks import meetings_problems as problems
from benchmarks.harness import data_dir, in_new_process, table
from benchmarks.meetings import command, talkers_in
from benchmarks.room_problems import RATE
from tests.problems import voices


def ten_minutes(room):
    with tempfile.TemporaryDirectory() as scratch:
        path, out = Path(scratch, "meeting.wav"), Path(scratch, "talkers")
        soundfile.write(path, room.x.T, RATE, "FLOAT")
        seconds, megabytes = in_new_process(command, "enhance", path, "--out", out)
        found = torch.tensor(talkers_in(out), dtype=torch.float32)
    # One order serves the whole recording, so a talker who changed outputs would score badly.
    before = [float(ts.metrics.si_sdr(room.x[:1], source[None])) for source in room.sources]
    after = [max(float(ts.metrics.si_sdr(y[None], s[None])) for y in found) for s in room.sources]
    speed = room.x.shape[1] / RATE / seconds
    table(
        "`torchsep enhance` on ten minutes of four channels, of three talkers; one speaks for 15 s",
        ["Seconds", "Times real time", "Peak MB", "Talkers", "Their SI-SDR, dB", "At a microphone"],
        [[seconds, speed, megabytes, len(found), *(_listed(each) for each in (after, before))]],
    )


def _listed(values):
    return ", ".join(f"{value:.1f}" for value in values)


def run():
    if folder := data_dir():
        clips = functools.partial(voices, folder / "speech/test")
        ten_minutes(problems.long_meeting(clips, problems.kitchen(folder)))
