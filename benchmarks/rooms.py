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
)
from benchmarks.room_problems import RATE, rooms, sdr_gain
from torchsep.signals.transforms import STFT

TRANSFORM = STFT(4096)
ILRMA = "ILRMA, 100 steps"


def ours(solver):
    return lambda spectra: on_device(solver, spectra)().value


def peer(function, **options):
    def separate(spectra):
        found = function(spectra.permute(2, 1, 0).numpy().astype(complex), **options)
        return torch.from_numpy(found).permute(2, 1, 0)

    return separate


def methods():
    """Ours, and the peers'. Each maps spectrograms to spectrograms."""
    own = {
        "IVA": ours(ts.IVA()),
        "speech-room": ours(ts.pretrained("speech-room")),
        "IVA with LowRank": ours(ts.IVA(prior=ts.priors.LowRank())),
    }
    return own, {
        "AuxIVA, Laplace, 20 steps (its default)": peer(pra.bss.auxiva),
        "AuxIVA, Gaussian, 50 steps": peer(pra.bss.auxiva, n_iter=50, model="gauss"),
        "ILRMA, 20 steps (its default)": peer(pra.bss.ilrma),
        ILRMA: peer(pra.bss.ilrma, n_iter=100),
        "FastMNMF2, 30 steps (its default)": peer(pra.bss.fastmnmf2),
        "FastMNMF2, 50 steps": peer(pra.bss.fastmnmf2, n_iter=50),
    }


def gain_of(method, room, seed):
    np.random.seed(seed)
    return sdr_gain(room, TRANSFORM.synthesise(method(TRANSFORM.analyse(room.x)), room.x.shape[1:]))


@torch.no_grad()
def run():
    if (folder := data_dir()) is None:
        return
    cases, (own, peers) = list(rooms(folder)), methods()
    pairs, rows, gains = np.array([len(room.x) == 2 for room in cases]), [], {}
    for name, method in (own | peers).items():
        gains[name] = gain = np.array([gain_of(method, room, n) for n, room in enumerate(cases)])
        rows.append([name, *map(np.mean, (gain, gain[pairs], gain[~pairs])), gain.min()])
        progress(rows[-1])
    header = ["Method", "Mean", "Two talkers", "Three", "Worst"]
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
