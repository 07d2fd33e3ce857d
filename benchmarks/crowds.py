"""Three talkers on two microphones: FCA and speech-crowd beside pyroomacoustics' FastMNMF2."""

import numpy as np
import torch

import torchsep as ts
from benchmarks.harness import DEVICE, data_dir, progress, table
from benchmarks.room_problems import RATE, measured, sdr_gain, simulated
from tests.problems import voices
from torchsep.signals.transforms import STFT

LENGTH, TALKERS = 8 * RATE, 3
AZIMUTHS = [
    (-60, 0, 60),
    (-45, 0, 45),
    (-90, -20, 40),
    (-30, 15, 75),
    (-70, -25, 30),
    (-40, 30, 90),
]
RT60S = [0.2, 0.25, 0.3] * 2
SENSOR_NOISE = 10 ** (-50 / 20)


def with_noise(room, random, level=SENSOR_NOISE):
    """Cut to 8 s, and with white noise at that share of the amplitude."""
    x = room.x[:, :LENGTH]
    noise = torch.from_numpy(random.standard_normal(x.shape, np.float32))
    return room._replace(x=x + level * x.std() * noise, sources=room.sources[:, :LENGTH])


def crowds(folder, seed=0):
    """Six recordings in the measured room, then six in simulated ones."""
    random = np.random.default_rng(seed)

    def talkers():
        return voices(folder / "speech/test", TALKERS, LENGTH, random)

    for azimuths in AZIMUTHS:
        yield with_noise(measured(folder, talkers(), azimuths), random)
    for rt60 in RT60S:
        yield with_noise(simulated(talkers(), rt60, random, microphones=2), random)


def ours(solver):
    def separate(x):
        return ts.separate(x.to(DEVICE), rate=RATE, n_sources=TALKERS, solver=solver).cpu()

    return separate


def fastmnmf2(steps, frame=2048):
    import pyroomacoustics as pra

    def separate(x):
        np.random.seed(0)
        spectra = STFT(frame).analyse(x).permute(2, 1, 0).numpy().astype(complex)
        found = pra.bss.fastmnmf2(spectra, n_src=TALKERS, n_iter=steps)
        return STFT(frame).synthesise(torch.from_numpy(found).permute(2, 1, 0), x.shape[1:])

    return separate


def methods():
    """Ours, and the peers'. Each maps sound to sound."""
    own = {"FCA": ours(None), "speech-crowd": ours(ts.pretrained("speech-crowd"))}
    return own, {
        "FastMNMF2, 30 steps (its default)": fastmnmf2(30),
        "FastMNMF2, 100 steps": fastmnmf2(100),
    }


@torch.no_grad()
def run():
    if (folder := data_dir()) is None:
        return
    cases, (own, peers), rows = list(crowds(folder)), methods(), []
    for name, method in (own | peers).items():
        gains = np.array([sdr_gain(room, method(room.x)) for room in cases])
        parts = (gains, *np.split(gains, [len(AZIMUTHS)]))
        rows.append([name, *map(np.mean, parts), gains.min()])
        progress(rows[-1])
    header = ["Method", "Mean", "Measured room", "Simulated", "Worst"]
    title = f"Gain in SDR, dB, on {len(cases)} recordings of three talkers by two microphones"
    table(title, header, rows)
