"""Meetings: what `enhance` gains, how it counts, its speed, and a real array's recording."""

import contextlib
import functools
import io
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
import torch

import torchsep as ts
from benchmarks import meetings_problems as problems
from benchmarks.harness import DEVICE, RESULTS, data_dir, in_new_process, progress, table, timed
from benchmarks.room_problems import RATE, sdr_gain
from tests.problems import voices
from torchsep.cli import main
from torchsep.signals.transforms import STFT


def enhanced(x, count=None):
    return ts.enhance(x.to(DEVICE), RATE, count).cpu()


def quality(situations):
    rows, hits = [], []
    for name, rooms in situations.items():
        gains, seconds = [], []
        for room in rooms:
            spent, found = timed(lambda: enhanced(room.x), 1, warm_up=False)
            hits.append(len(found) == len(room.sources))
            gains.append(sdr_gain(room, found if hits[-1] else enhanced(room.x, len(room.sources))))
            seconds.append(spent)
        right = f"{sum(hits[-len(rooms) :])} of {len(rooms)}"
        rows.append([name, np.mean(gains), min(gains), right, np.mean(seconds)])
        progress(f"{name}: {np.mean(gains):.1f} dB, counted {right}")
    rows.append(["All", "", "", f"{sum(hits)} of {len(hits)}", ""])
    title = (
        "Gain in SDR of the early sound, dB, on 8 s; after a wrong count, the right one is given"
    )
    table(title, ["Situation", "Mean", "Worst", "Counted right", "Seconds"], rows)


def command(*arguments):
    """Its seconds, and the most memory of the whole process in MB, the imports included."""
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        main([*map(str, arguments), "--device", DEVICE.type])
    status = Path("/proc/self/status").read_text()
    return time.perf_counter() - start, int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def talkers_in(folder):
    return np.stack([soundfile.read(path)[0] for path in sorted(folder.glob("source_*.wav"))])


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


def one_source(folder):
    """`separate` keeps the reverberation, so here the reference is the whole talker."""
    random, noise, gains = np.random.default_rng(1), problems.kitchen(folder), []
    for index, share in enumerate(np.linspace(0, 1, problems.CASES)):
        seating = problems.simulated(random, 1, (4, 6, 8)[index % 3], random.uniform(0.2, 0.5))
        dry = voices(folder / "speech/test", 1, problems.LENGTH, random)
        room = problems.meeting(dry, seating, random, noise, 5 + 5 * share, early=RATE)
        with tempfile.TemporaryDirectory() as scratch:
            soundfile.write(path := Path(scratch, "x.wav"), room.x.T, RATE, "FLOAT")
            command("separate", path, "--out", scratch, "--sources", 1)
            found = talkers_in(Path(scratch)), ts.separate(room.x, rate=RATE, n_sources=1)
        gains.append([sdr_gain(room, each) for each in found])
    calls = ("torchsep separate --sources 1", "ts.separate(n_sources=1)")
    rows = [[f"`{c}`", g.mean(), g.min()] for c, g in zip(calls, np.transpose(gains), strict=True)]
    title = "Gain in SDR of the reverberant talker, dB, in noise at 5 to 10 dB, 4 to 8 microphones"
    table(title, ["Call", "Mean", "Worst"], rows)


def real_array(folder):
    """There is no reference. Echoes and noise fill the pauses, and slow the fall after a sound."""
    from nara_wpe.wpe import wpe

    x = torch.tensor(soundfile.read(folder / "rooms/array/ami_one_talker.flac")[0].T).float()
    transform = STFT(512)
    peer = torch.tensor(wpe(transform.analyse(x).transpose(0, 1).numpy().astype(complex)))
    results = {
        "The first microphone": x[:1],
        "nara_wpe, 8 microphones": transform.synthesise(peer[None, :, 0], x.shape[1:]).float(),
        **{f"`enhance`, {8 // step} of them": enhanced(x[::step]) for step in (1, 2, 4, 8)},
    }
    rows = []
    for name, found in results.items():
        levels = 10 * transform.analyse(found[:1])[0, 4:128].abs().square().sum(0).log10()
        loud = levels[:-12] > levels.quantile(0.75)
        falls = (levels[:-12] - levels[12:])[loud]
        figures = levels.quantile(0.95) - levels.quantile(0.1), falls.quantile(0.9)
        rows.append(
            [name, len(found), *map(float, (*figures, ts.metrics.si_sdr(found[:1], x[:1])))]
        )
    header = ["Sound", "Talkers", "Speech over pauses", "Fall in 96 ms", "Likeness to the first"]
    table("A real ring of 8 microphones and one talker, in dB", header, rows)


def draw(room):
    with tempfile.TemporaryDirectory() as scratch:
        soundfile.write(path := Path(scratch, "x.wav"), room.x.T, RATE, "FLOAT")
        command("enhance", path, "--out", scratch, "--plot")
        RESULTS.mkdir(exist_ok=True)
        shutil.copy(Path(scratch, "sources.png"), RESULTS / "meetings.png")


@torch.no_grad()
def run():
    if (folder := data_dir()) is None:
        return
    situations = problems.situations(folder)
    quality(situations)
    clips = functools.partial(voices, folder / "speech/test")
    ten_minutes(problems.long_meeting(clips, problems.kitchen(folder)))
    one_source(folder)
    real_array(folder)
    draw(situations["Two talkers, noise at 5 to 15 dB, 4 to 8 microphones"][3])
