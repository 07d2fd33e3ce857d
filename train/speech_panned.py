"""The card of the network for panned voices."""

import numpy as np
import soundfile
import torch
from scipy.signal import resample_poly

import torchsep as ts
from benchmarks.harness import timed
from tests.problems import panned_voices, si_sdr
from train import baseline, markdown
from train.scoring import batches, data_folder, untrained

NAME = "speech-panned"
MIXTURES, TIMED, SECONDS, RATE = 24, 3, 4, 16_000


def problems(count=3):
    """`(x, mixing, sources)` of the test speakers."""
    drawn = panned_voices(data_folder() / "speech/test", MIXTURES, count)
    return [(mixing @ sources, mixing, sources) for mixing, sources in drawn]


@torch.no_grad()
def score(solver, cases, blind=False, rate=RATE):
    """The mean SI-SDR in dB."""
    found = (
        ts.separate(x, None if blind else mixing, solver=solver, n_sources=len(s), rate=rate)
        for x, mixing, s in cases
    )
    return float(np.mean([si_sdr(y, case[2]).mean() for y, case in zip(found, cases, strict=True)]))


def card(name, net):
    cases, threads = problems(), torch.get_num_threads()
    speeds, tuned = [_speed(solver, cases) for solver in (net, None)], _tuned(net.max_iter)
    solvers = {
        "Trained network": net,
        "Default of `ts.separate`: `IRLS(0.5)`, 8 steps": None,
        f"Tuned `IRLS`, {net.max_iter} steps": tuned,
        "Untrained network": untrained(name),
    }
    rows = [
        [label, *(score(solver, cases, blind) for blind in (False, True))]
        for label, solver in solvers.items()
    ]
    others = [
        [label, *(score(s, changed, blind, rate) for blind in (False, True) for s in (net, None))]
        for label, (changed, rate) in _other_problems(cases).items()
    ]
    return markdown.join(
        markdown.introduction(name, net),
        markdown.LIBRISPEECH,
        "## Results",
        f"On {MIXTURES} mixtures of three other LibriSpeech speakers: {SECONDS} s each at equal "
        "power and 16 kHz, panned between 0 and 90 degrees and at least 20 apart. Figures are the "
        "mean SI-SDR in dB; higher is better. The tuned solver has a geometric schedule for every "
        "knob, which a search found on the validation clips.",
        markdown.table(["Solver", "Known matrix", "Blind"], rows),
        f"The network gains {rows[0][1] - rows[1][1]:.1f} dB over the default with the matrix "
        f"known, and {rows[0][2] - rows[1][2]:.1f} dB blind.",
        f"With torch on {threads} thread{'s' * (threads > 1)}, the network runs {speeds[0][0]} "
        f"times faster than real time with the matrix known, and {speeds[0][1]} times blind. For "
        f"the default, these are {speeds[1][0]} and {speeds[1][1]}.",
        "This test set was scored three times before, and once more for this card. So it is not "
        "strictly held out, and the figures may be a little optimistic.",
        "## Other problems",
        "The trumpet is Mihai Sorohan's recording (CC BY 3.0). The higher rates are the same "
        "voices resampled, so they hold nothing above 8 kHz.",
        markdown.table(
            ["Change", "Network, known", "Default, known", "Network, blind", "Default, blind"],
            others,
        ),
    )


@torch.no_grad()
def _speed(solver, cases):
    def run(blind):
        for x, mixing, _ in cases[:TIMED]:
            ts.separate(x, None if blind else mixing, solver=solver, n_sources=3)

    return [f"{TIMED * SECONDS / timed(lambda b=blind: run(b))[0]:.0f}" for blind in (False, True)]


def _tuned(layers):
    tuning = [
        (batch.x[0], batch.mixing[0], batch.sources[0])
        for batch in batches(NAME, "val", 8, sources=3, seconds=2, snr=None, level_spread=0)
    ]
    return baseline.tune(ts.IRLS(0.5).unroll(layers), lambda net: -score(net, tuning, rate=8000))


def _other_problems(cases):
    torch.manual_seed(0)
    length = SECONDS * RATE
    trumpet = soundfile.read(data_folder() / "audio/music_trumpet.wav", length, dtype="float32")[0]
    trumpet = torch.from_numpy(0.05 * trumpet / trumpet.std())

    def mixed(pairs):
        return [(mixing @ sources, mixing, sources) for mixing, sources in pairs]

    def at(rate):
        resampled = (torch.tensor(resample_poly(s, rate, RATE, axis=1)) for _, _, s in cases[:8])
        return mixed(zip((case[1] for case in cases), resampled, strict=False)), rate

    noisy = [(x + 0.1 * x.std() * torch.randn_like(x), mixing, s) for x, mixing, s in cases]
    played = [
        (mixing, s.index_copy(0, torch.tensor([number % 3]), trumpet[None]))
        for number, (_, mixing, s) in enumerate(cases)
    ]
    four = problems(4)
    spatial = [(torch.nn.functional.normalize(torch.randn(3, 4), dim=0), s) for _, _, s in four]
    uneven = [(mixing, s * torch.tensor([[3.16], [1], [0.316]])) for _, mixing, s in cases]
    return {
        "Four voices in two channels": (four, RATE),
        "Four voices in three channels": (mixed(spatial), RATE),
        "White noise at 20 dB": (noisy, RATE),
        "A trumpet in place of one voice": (mixed(played), RATE),
        "Voices 10 dB apart in level": (mixed(uneven), RATE),
        **{f"{rate / 1000:g} kHz, 8 mixtures": at(rate) for rate in (8000, 44_100, 48_000)},
    }
