"""Talkers in rooms: IVA and speech-room beside pyroomacoustics, all on the same frames."""

import numpy as np
import pyroomacoustics as pra
import torch
from matplotlib.figure import Figure

import torchsep as ts
from benchmarks.harness import (
    RESULTS,
    data_dir,
    on_device,
    progress,
    table,
    timed,
    with_best_threads,
)
from benchmarks.room_problems import RATE, rooms, sdr_gain
from torchsep.signals.transforms import STFT

TRANSFORM = STFT(4096)
ILRMA = "ILRMA, 100 steps"


def ours(solver):
    def separate(spectra):
        seconds, solution = timed(on_device(solver, spectra))
        return seconds, solution.value

    return lambda recordings: [separate(spectra) for spectra in recordings]


def peer(function, **options):
    def separate(spectra, seed=0):
        np.random.seed(seed)
        found = function(spectra.permute(2, 1, 0).numpy().astype(complex), **options)
        return torch.from_numpy(found).permute(2, 1, 0)

    def separate_all(recordings):
        quickest = with_best_threads(separate, recordings[0])
        return [timed(lambda: quickest(x, seed), 1, False) for seed, x in enumerate(recordings)]

    return separate_all


@torch.no_grad()
def run():
    if (folder := data_dir()) is None:
        return
    cases, net = list(rooms(folder)), ts.pretrained("speech-room")
    methods = {
        "IVA": ours(ts.IVA()),
        "speech-room": ours(net),
        "IVA with LowRank": ours(ts.IVA(prior=ts.priors.LowRank())),
        "AuxIVA, Laplace, 20 steps (its default)": peer(pra.bss.auxiva),
        "AuxIVA, Gaussian, 50 steps": peer(pra.bss.auxiva, n_iter=50, model="gauss"),
        "ILRMA, 20 steps (its default)": peer(pra.bss.ilrma),
        ILRMA: peer(pra.bss.ilrma, n_iter=100),
        "FastMNMF2, 30 steps (its default)": peer(pra.bss.fastmnmf2),
        "FastMNMF2, 50 steps": peer(pra.bss.fastmnmf2, n_iter=50),
    }
    pairs, rows, gains = np.array([len(room.x) == 2 for room in cases]), [], {}
    for name, method in methods.items():
        seconds, found = zip(*method([TRANSFORM.analyse(room.x) for room in cases]), strict=True)
        gains[name] = np.array(
            [
                sdr_gain(room, TRANSFORM.synthesise(spectra, room.x.shape[1:]))
                for room, spectra in zip(cases, found, strict=True)
            ]
        )
        progress(f"{name}: {gains[name].mean():.1f} dB in {np.mean(seconds):.2g} s")
        parts = (gains[name], gains[name][pairs], gains[name][~pairs])
        rows.append([name, *map(np.mean, parts), gains[name].min(), np.mean(seconds)])
    header = ["Method", "Mean", "Two talkers", "Three", "Worst", "Mean seconds"]
    table(f"Gain in SDR, dB, on {len(cases)} recordings of 10 s", header, rows)
    _draw(cases, {name: gains[name] for name in ("speech-room", "IVA", ILRMA)})


def _draw(cases, gains):
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    panel = figure.subplots()
    for (name, gain), marker in zip(gains.items(), "os^", strict=True):
        panel.plot(gain, range(len(cases)), marker, label=name.split(",")[0])
    panel.set_yticks(range(len(cases)), [room.name for room in cases], fontsize=8)
    panel.set(xlabel=f"gain in SDR, dB, on 10 s at {RATE // 1000} kHz", xlim=(0, None))
    panel.invert_yaxis()
    panel.grid(axis="y", color="0.9")
    panel.legend(fontsize=8)
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "rooms.png", dpi=90)
