"""The manual's pictures of its own examples. Copy them from `benchmarks/results` to `docs`."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchsep as ts
from benchmarks.harness import RESULTS
from examples import pose_graph

DOCS = Path(__file__).parents[1] / "docs"


def first_example(page, snippets=1):
    """The names that the first snippets of a page define."""
    torch.manual_seed(0)
    code, names = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.DOTALL), {}
    quietly = contextlib.redirect_stdout(io.StringIO())
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), quietly:
        exec("".join(code[:snippets]), names)
    return names


@contextlib.contextmanager
def picture(name, columns, height=2.6):
    figure = Figure(figsize=(9, height), layout="constrained")
    yield figure.subplots(1, columns, squeeze=False)[0]
    figure.savefig(RESULTS / name, dpi=80)


def sound():
    names = first_example("sound.md")
    signals = [names["x"][0], *names["blind"]]
    with picture("sound.png", 4) as panels:
        for number, (panel, signal) in enumerate(zip(panels, signals, strict=True)):
            panel.specgram(signal.numpy(), 512, 16_000, noverlap=384, vmin=-65, vmax=-15)
            panel.set(title=f"source {number}" if number else "left channel", xlabel="seconds")
        panels[0].set_ylabel("Hz")


def ica():
    names = first_example("ica.md")
    titles = {"x": "three of the channels", "components": "components", "cleaned": "without blinks"}
    with picture("ica.png", 3) as panels:
        for panel, (key, title) in zip(panels, titles.items(), strict=True):
            rows = names[key][:3, 250:500]
            rows = rows / (names["x"][:3] if key == "cleaned" else rows).abs().amax(1, keepdim=True)
            rows = rows - rows.mean(1, keepdim=True) - 2 * torch.arange(3)[:, None]
            panel.plot(names["t"][250:500].numpy(), rows.T.numpy(), linewidth=0.8)
            panel.set(title=title, xlabel="seconds", yticks=[], ylim=(-5.2, 1.2))


def eeg():
    names = first_example("eeg.md", snippets=2)
    channels, levels = ["Fp1", "F3", "C3", "P3", "O1"], [0, -150, -300, -450, -600]
    with picture("eeg.png", 2) as panels:
        for panel, key, title in zip(panels, ("raw", "cleaned"), ("before", "after"), strict=True):
            rows, t = names[key].get_data(channels, tmin=10, tmax=20, units="uV", return_times=True)
            panel.plot(t, rows.T + levels, "k", linewidth=0.5)
            panel.set(title=title, xlabel="seconds", xlim=(10, 20), ylim=(-700, 220))
            panel.set_yticks(levels, channels)
        panels[0].set_ylabel("150 µV between channels")


def sparse():
    names = first_example("sparse.md")
    with picture("sparse.png", 1) as (panel,):
        panel.vlines(range(500), 0, names["s"][0].numpy(), color="0.6", label="true")
        panel.plot(names["found"][0].numpy(), ".", markersize=4, label="VAMP")
        panel.set_xlabel("source")
        panel.legend()


def curves():
    names = first_example("least-squares.md")
    t, found = names["t"], names["fit"].value
    with picture("curves.png", 2, 3) as (left, right):
        left.plot(t.numpy(), names["y"][:3].T.numpy(), ".")
        left.plot(t.numpy(), names["residual"](found[:3].T, t[:, None], 0).numpy(), "k", lw=0.8)
        left.set(xlabel="t", ylabel="y")
        right.plot(names["rates"].numpy(), found[:, 1].numpy(), ".", markersize=2)
        right.set(xlabel="true rate", ylabel="fitted rate")


def training():
    names = first_example("training.md")
    x, A, s = names["data"].draw("test", 0)
    nets = {"untrained": ts.ISTA(matrix="analytic").unroll(6), "trained": names["net"]}
    with picture("training.png", 1) as (panel,), torch.no_grad():
        for label, net in nets.items():
            errors = [
                float(ts.metrics.nmse(step, s)) for step in net.solve(x, A, history=True).history
            ]
            panel.plot(range(1, 7), errors, "o-", label=label)
        panel.set(xlabel="layer", ylabel="error, dB")
        panel.legend()


def run():
    RESULTS.mkdir(exist_ok=True)
    for draw in (sound, ica, eeg, sparse, curves, training):
        draw()
    pose_graph.main(["--out", str(RESULTS / "pose-graph.png")])
