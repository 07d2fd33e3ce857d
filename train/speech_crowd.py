"""The card of the network for more talkers than microphones."""

import numpy as np
import torch

import torchsep as ts
from benchmarks.crowds import AZIMUTHS, LENGTH, crowds, with_noise
from benchmarks.room_problems import RATE, measured, simulated
from tests.problems import voices
from train import baseline, markdown
from train.scoring import Scorer, batches, data_folder, untrained
from train.speech_room import gains

NAME = "speech-crowd"


def card(name, net):
    rooms, layers = list(crowds(data_folder())), net.max_iter
    score, tuning = Scorer(name), batches(name, "val", 3)
    solvers = {
        "Trained network": net,
        "Classical `FCA`": ts.FCA(),
        f"Tuned `FCA`, {layers} steps": baseline.tune(
            ts.FCA(3).unroll(layers), lambda candidate: score(candidate, tuning), evaluations=16
        ),
        "Untrained network": untrained(name),
    }
    results = {label: gains(solver, rooms) for label, solver in solvers.items()}
    others = [
        [label, *(float(gains(solver, changed, rate).mean()) for solver in (net, ts.FCA()))]
        for label, (changed, rate) in _other_problems(rooms).items()
    ]
    return markdown.join(
        markdown.introduction(name, net),
        markdown.LIBRISPEECH,
        "## Results",
        f"On {len(rooms)} recordings of 8 s, of three other speakers by two microphones, in a "
        "measured room and in simulated ones, none of a kind that it trained in. Figures are the "
        "gain in SDR over the first microphone, in dB; higher is better. The tuned solver has a "
        "geometric schedule for every knob, which a search of about 16 trials found on the "
        "validation rooms.",
        markdown.table(
            ["Solver", "Mean", "Worst"],
            [[label, float(gain.mean()), float(gain.min())] for label, gain in results.items()],
        ),
        "## Other problems",
        "Means of two recordings each.",
        markdown.table(["Change", "Network", "Classical `FCA`"], others),
    )


def _other_problems(rooms):
    folder, random = data_folder(), np.random.default_rng(1)

    def talkers(count):
        return voices(folder / "speech/test", count, LENGTH, random)

    def in_rooms(count, microphones, rt60):
        return [simulated(talkers(count), rt60, random, microphones) for _ in range(2)]

    # Each talks for 40% of the time.
    turns = (torch.linspace(0, 1, LENGTH) - torch.tensor([[0.2], [0.5], [0.8]])).abs() < 0.2
    some = [rooms[0], rooms[7]]
    changes = {
        "Four talkers, two microphones": in_rooms(4, 2, 0.2),
        "Four talkers, three microphones": in_rooms(4, 3, 0.2),
        "Two talkers, two microphones": in_rooms(2, 2, 0.3),
        "RT60 0.6 s": in_rooms(3, 2, 0.6),
        "Talkers who take turns": [measured(folder, turns * talkers(3), a) for a in AZIMUTHS[:2]],
        "White noise at 20 dB": [with_noise(room, random, 0.1) for room in some],
        "4 s of sound": [
            r._replace(x=r.x[:, : LENGTH // 2], sources=r.sources[:, : LENGTH // 2]) for r in some
        ],
    }
    rates = {f"{rate / 1000:g} kHz": (some, rate) for rate in (8000, 16_000, 48_000)}
    noisy = {label: [with_noise(r, random) for r in changed] for label, changed in changes.items()}
    return {label: (changed, RATE) for label, changed in noisy.items()} | rates
