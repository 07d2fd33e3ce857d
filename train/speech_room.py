"""The card of the network for talkers in a room."""

import warnings

import numpy as np
import soundfile
import torch
from scipy.signal import resample_poly

import torchsep as ts
from benchmarks import room_problems
from benchmarks.room_problems import AZIMUTHS, LENGTH, RATE, measured, sdr_gain, simulated
from tests.problems import melodies, voices
from train import baseline, markdown
from train.scoring import Scorer, batches, data_folder, untrained

NAME = "speech-room"


@torch.no_grad()
def gains(solver, rooms, rate=RATE):
    """The gain in SDR in each room, at 16 kHz, when it is separated at `rate`."""

    def separated(room):
        x = resample_poly(room.x, rate, RATE, axis=1)
        with warnings.catch_warnings(action="ignore"):
            found = ts.separate(x, rate=rate, solver=solver, n_sources=len(room.sources))
        return resample_poly(found, RATE, rate, axis=1)[:, : room.x.shape[1]]

    return np.array([sdr_gain(room, separated(room)) for room in rooms])


def card(name, net):
    rooms, layers = list(room_problems.rooms(data_folder())), net.max_iter
    score, tuning = Scorer(name), batches(name, "val", 4)
    solvers = {
        "Trained network": net,
        "Classical `IVA`": ts.IVA(),
        f"Tuned `IVA`, {layers} steps": baseline.tune(
            ts.IVA().unroll(layers), lambda candidate: score(candidate, tuning), evaluations=24
        ),
        "Untrained network": untrained(name),
    }
    results = {label: gains(solver, rooms) for label, solver in solvers.items()}
    others = [
        [label, *(float(gains(solver, changed, rate).mean()) for solver in (net, ts.IVA()))]
        for label, (changed, rate) in _other_problems(rooms).items()
    ]
    return markdown.join(
        markdown.introduction(name, net),
        markdown.LIBRISPEECH,
        "## Results",
        f"On {len(rooms)} recordings of 10 s by other speakers, in one recorded, six measured and "
        "eight simulated rooms, none of a kind that it trained in. Figures are the gain in SDR "
        "over the first microphone, in dB; higher is better. The tuned solver has a geometric "
        "schedule for every knob, which a search of about 24 trials found on the validation rooms.",
        markdown.table(
            ["Solver", "Mean", "Worst"],
            [[label, float(gain.mean()), float(gain.min())] for label, gain in results.items()],
        ),
        "## Other problems",
        "Means of three recordings each. The trumpet is Mihai Sorohan's recording (CC BY 3.0).",
        markdown.table(["Change", "Network", "Classical `IVA`"], others),
    )


def _other_problems(rooms):
    folder, random = data_folder(), np.random.default_rng(1)
    torch.manual_seed(0)

    def talkers(count):
        return voices(folder / "speech/test", count, LENGTH, random)

    def level(sound):
        return 0.05 * sound / sound.std(-1, keepdim=True)

    trumpet = soundfile.read(folder / "audio/music_trumpet.wav", dtype="float32")[0]
    trumpet = level(torch.from_numpy(np.resize(trumpet, LENGTH)))[None]
    three = range(3)
    some = [rooms[0], rooms[2], rooms[9]]
    changes = {
        "Four talkers and microphones": [simulated(talkers(4), 0.2, random) for _ in three],
        "Two talkers, four microphones": [simulated(talkers(2), 0.3, random, 4) for _ in three],
        "RT60 0.7 s": [simulated(talkers(2), 0.7, random) for _ in three],
        "A trumpet and a talker": [
            measured(folder, torch.cat([trumpet, talkers(1)]), AZIMUTHS[i]) for i in three
        ],
        "A trumpet and a synthetic melody": [
            measured(folder, torch.cat([trumpet, level(melodies(1, LENGTH, RATE))]), AZIMUTHS[i])
            for i in three
        ],
        "White noise at 20 dB": [
            room._replace(x=room.x + 0.1 * room.x.std() * torch.randn_like(room.x)) for room in some
        ],
        "4 s of sound": [
            r._replace(x=r.x[:, :64_000], sources=r.sources[:, :64_000]) for r in some
        ],
    }
    rates = {f"{rate / 1000:g} kHz": (some, rate) for rate in (8000, 44_100, 48_000)}
    return {label: (changed, RATE) for label, changed in changes.items()} | rates
