"""Meetings: what `enhance` gains, how it counts, and a real array's recording."""

import contextlib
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
from benchmarks.harness import DEVICE, RESULTS, data_dir, progress, table
from benchmarks.room_problems import RATE, sdr_gain
from tests.problems import voices
from torchsep.cli import main
from torchsep.signals.transforms import STFT


def enhanced(x, count=None):
    return ts.enhance(x.to(DEVICE), RATE, count).cpu()


def quality(situations):
    rows, hits = [], []
    for name, rooms in situations.items():
        gains = []
        for room in rooms:
            found = enhanced(room.x)
            hits.append(len(found) == len(room.sources))
            gains.append(sdr_gain(room, found if hits[-1] else enhanced(room.x, len(room.sources))))
        right = f"{sum(hits[-len(rooms) :])} of {len(rooms)}"
        rows.append([name, np.mean(gains), min(gains), right])
        progress(rows[-1])
    rows.append(["All", "", "", f"{sum(hits)} of {len(hits)}"])
    title = (
        "Gain in SDR of the early sound, dB, on 8 s; after a wrong count, the right one is given"
    )
    table(title, ["Situation", "Mean", "Worst", "Counted right"], rows)


def command(*arguments):
    """Its seconds, and the most memory of the whole process in MB, the imports included."""
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        failed = main([*map(str, arguments), "--device", DEVICE.type])
    assert not failed
    status = Path("/proc/self/status").read_text()
    return time.perf_counter() - start, int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def talkers_in(folder):
    return np.stack([soundfile.read(path)[0] for path in sorted(folder.glob("source_*.wav"))])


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
    one_source(folder)
    real_array(folder)
    draw(situations["Two talkers, noise at 5 to 15 dB, 4 to 8 microphones"][3])
