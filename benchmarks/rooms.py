"""Talkers in rooms: IVA and speech-room beside pyroomacoustics, all on the same frames."""

import numpy as np
import pyroomacoustics as pra
import torch
from matplotlib.figure import Figure

import torchsep as ts
from benchmarks.harness import RESULTS, data_dir, on_device, progress, table, timed, timed_peer
from benchmarks.room_problems import RATE, rooms, sdr_gain
from torchsep.signals.transforms import STFT

TRANSFORM = STFT(4096)
ILRMA = "pyroomacoustics ILRMA, 100 steps, mean of 3 seeds"


def ours(solver):
    def separate(spectra):
        seconds, solution = timed(on_device(solver, spectra))
        return [(seconds, solution.value)]

    return separate


def peer(function, seeds=1, **options):
    def separate(spectra):
        def run():
            found = function(spectra.permute(2, 1, 0).numpy().astype(complex), **options)
            return torch.from_numpy(found).permute(2, 1, 0)

        results = []
        for seed in range(seeds):
            np.random.seed(seed)
            # One run finds the better number of threads; the other seeds add their figures only.
            results.append(timed_peer(run, 1) if seed == 0 else (results[0][0], run()))
        return results

    return separate


@torch.no_grad()
def run():
    if (folder := data_dir()) is None:
        return
    cases, net = list(rooms(folder)), ts.pretrained("speech-room")
    methods = {
        "IVA": ours(ts.IVA()),
        "speech-room": ours(net),
        "IVA with LowRank": ours(ts.IVA(prior=ts.priors.LowRank())),
        "pyroomacoustics AuxIVA, Gaussian, 50 steps": peer(
            pra.bss.auxiva, n_iter=50, model="gauss"
        ),
        "pyroomacoustics AuxIVA, Laplace, 50 steps": peer(pra.bss.auxiva, n_iter=50),
        ILRMA: peer(pra.bss.ilrma, seeds=3, n_iter=100),
        "pyroomacoustics FastMNMF2, 50 steps": peer(pra.bss.fastmnmf2, n_iter=50),
    }
    pairs, rows, gains = np.array([len(room.x) == 2 for room in cases]), [], {}
    for name, method in methods.items():
        figures = [
            np.mean(
                [
                    (seconds, sdr_gain(room, TRANSFORM.synthesise(found, room.x.shape[1:])))
                    for seconds, found in method(TRANSFORM.analyse(room.x))
                ],
                0,
            )
            for room in cases
        ]
        seconds, gains[name] = np.transpose(figures)
        progress(f"{name}: {gains[name].mean():.1f} dB in {seconds.mean():.2g} s")
        parts = (gains[name], gains[name][pairs], gains[name][~pairs])
        rows.append([name, *map(np.mean, parts), gains[name].min(), seconds.mean()])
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
