"""The peers of `enhance` on the same meetings: nara_wpe with AuxIVA, and FastMNMF2.

They are told the number of talkers.
"""

import itertools

import numpy as np
import pyroomacoustics as pra
import torch
from nara_wpe.wpe import wpe

from benchmarks.harness import data_dir, progress, table
from benchmarks.meetings_problems import situations
from benchmarks.room_problems import sdr_gain
from torchsep.signals.transforms import STFT


def in_stft(frame, function, x):
    """`function` maps NumPy's `(frames, bins, channels)` to the same."""
    found = function(STFT(frame).analyse(x).permute(2, 1, 0).numpy().astype(complex))
    return STFT(frame).synthesise(torch.from_numpy(found).permute(2, 1, 0), x.shape[1:]).float()


def wpe_then_auxiva(frame, settings, **options):
    def method(x, count):
        def dereverberated(X):
            return wpe(X.transpose(1, 2, 0), **settings(len(x))).transpose(2, 0, 1)

        dry = in_stft(frame, dereverberated, x)
        try:
            return in_stft(4096, lambda X: pra.bss.auxiva(X, count, **options), dry)
        except np.linalg.LinAlgError:  # its better model can break down with one source
            return in_stft(4096, lambda X: pra.bss.auxiva(X, count, 30), dry)

    return method


def fastmnmf2(x, count):
    """With microphones to spare it gets a source for the rest, and its best outputs are scored."""
    np.random.seed(0)
    return in_stft(2048, lambda X: pra.bss.fastmnmf2(X, count + (len(x) > count)), x)


METHODS = {
    "nara_wpe, AuxIVA, defaults": wpe_then_auxiva(512, lambda channels: {}),
    "With our frames and taps, and 30 Gaussian steps": wpe_then_auxiva(
        1536, lambda channels: {"taps": 32 // channels}, n_iter=30, model="gauss"
    ),
    "FastMNMF2, defaults": fastmnmf2,
}


def gain_of(method, room):
    count = len(room.sources)
    choices = itertools.combinations(method(room.x, count), count)
    return max(sdr_gain(room, torch.stack(choice)) for choice in choices)


@torch.no_grad()
def run():
    if (folder := data_dir()) is None:
        return
    cases = itertools.islice(situations(folder).items(), 4)
    rows = [([situation], rooms) for situation, rooms in cases]
    for name, method in METHODS.items():
        for row, rooms in rows:
            row.append(np.mean([gain_of(method, room) for room in rooms]))
            progress(f"{name}: {row[0]}: {row[-1]:.2f} dB")
    title = "Gain in SDR of the early sound, dB, on 8 recordings each"
    table(title, ["Situation", *METHODS], [row for row, _ in rows])
