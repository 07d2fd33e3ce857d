"""Meetings: `enhance` beside nara_wpe with AuxIVA, and FastMNMF2. All are told the count."""

import itertools
import time

import numpy as np
import pyroomacoustics as pra
import torch
from nara_wpe.wpe import wpe

from benchmarks.harness import data_dir, progress, table
from benchmarks.meetings import enhanced
from benchmarks.meetings_problems import situations
from benchmarks.room_problems import sdr_gain
from torchsep.signals.transforms import STFT


def in_stft(frame, function, x):
    """`function` maps NumPy's `(frames, bins, channels)` to the same."""
    found = function(STFT(frame).analyse(x).permute(2, 1, 0).numpy().astype(complex))
    return STFT(frame).synthesise(torch.from_numpy(found).permute(2, 1, 0), x.shape[1:]).float()


def wpe_then_auxiva(frame, settings):
    def method(x, count):
        def dereverberated(X):
            return wpe(X.transpose(1, 2, 0), **settings(len(x))).transpose(2, 0, 1)

        dry = in_stft(frame, dereverberated, x)
        try:
            return in_stft(4096, lambda X: pra.bss.auxiva(X, count, 30, model="gauss"), dry)
        except np.linalg.LinAlgError:  # its better model can break down with one source
            return in_stft(4096, lambda X: pra.bss.auxiva(X, count, 30), dry)

    return method


def fastmnmf2(x, count):
    """With microphones to spare it gets a source for the rest, and its best outputs are scored."""
    np.random.seed(0)
    return in_stft(2048, lambda X: pra.bss.fastmnmf2(X, count + (len(x) > count)), x)


METHODS = {
    "`enhance`": enhanced,
    "nara_wpe, AuxIVA": wpe_then_auxiva(512, lambda channels: {}),
    "The same, with our frames and taps": wpe_then_auxiva(
        1536, lambda channels: {"taps": 32 // channels}
    ),
    "FastMNMF2": fastmnmf2,
}


@torch.no_grad()
def run():
    if (folder := data_dir()) is None:
        return
    rows, seconds = [], {name: [] for name in METHODS}
    for situation, rooms in itertools.islice(situations(folder).items(), 4):
        gains = {name: [] for name in METHODS}
        for room, (name, method) in itertools.product(rooms, METHODS.items()):
            start = time.process_time()
            found = method(room.x, len(room.sources))
            seconds[name].append(time.process_time() - start)
            choices = itertools.combinations(found, len(room.sources))
            gains[name].append(max(sdr_gain(room, torch.stack(choice)) for choice in choices))
        rows.append([situation, *(np.mean(each) for each in gains.values())])
        progress(f"{situation}: {np.round(rows[-1][1:], 1)}")
    rows.append(["Mean processor seconds", *(np.mean(each) for each in seconds.values())])
    table("Gain in SDR of the early sound, dB, on 8 recordings each", ["Situation", *METHODS], rows)
