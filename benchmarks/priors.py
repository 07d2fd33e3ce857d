"""The picture of what the learned priors gain. Their figures are on their cards."""

import torch
from matplotlib.figure import Figure

import torchsep as ts
from benchmarks.harness import RESULTS, data_dir
from tests.problems import panned_voices, si_sdr

_SHOWN = 200


@torch.no_grad()
def run():
    if (folder := data_dir()) is None:
        return
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplot_mosaic(
        [["VAMP", "speech"], ["vamp-clustered", "speech"]], width_ratios=[3, 2]
    )
    x, A, sources = ts.training.SparseData(150, 500, 0.15, run_length=10, snr=30).draw("test", 0)
    found = {
        "VAMP": ts.VAMP().solve(x, A).value,
        "vamp-clustered": ts.pretrained("vamp-clustered")(x, A),
    }
    scores = {name: ts.metrics.snr(value, sources) for name, value in found.items()}
    item = scores["VAMP"].argsort()[len(x) // 4]
    for name, value in found.items():
        panels[name].vlines(range(_SHOWN), 0, sources[item, :_SHOWN], "0.7", label="true")
        panels[name].plot(value[item, :_SHOWN], ".", markersize=3, label="found")
        panels[name].set_title(f"{name}: {scores[name][item]:.0f} dB", fontsize=10)
    panels["VAMP"].legend(ncols=2, fontsize=8)
    panels["vamp-clustered"].set_xlabel("source, in the item at VAMP's lower quartile")

    net, panel = ts.pretrained("speech-panned"), panels["speech"]
    pairs = [
        [float(si_sdr(ts.separate(A @ s, A, solver=solver), s).mean()) for solver in (None, net)]
        for A, s in panned_voices(folder / "speech/test", 24)
    ]
    panel.plot(*zip(*pairs, strict=True), "o")
    panel.axline((15, 15), slope=1, color="0.7")
    panel.set(xlabel="IRLS, SI-SDR in dB", ylabel="speech-panned, SI-SDR in dB")
    panel.set_title("Three voices in two channels", fontsize=10)
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "priors.png", dpi=90)
    print(f"Wrote {RESULTS / 'priors.png'}\n")
