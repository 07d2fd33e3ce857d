import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import openpyxl
import pytest
import scipy.io
import soundfile
import torch

from tests.problems import clips, melodies, panning, photographs, si_sdr, sparse_sources, waveforms
from torchsep.cli import main
from torchsep.cli.separate import METHODS
from torchsep.signals import separation

PANNED = panning(15, 45, 75)
TESTED_APART = ("iva", "fca", "nmf", "dictionary", "robust-pca")


def write_mixture(sources, mixing, rate=8000):
    soundfile.write("mix.wav", (mixing @ sources).T, rate, "FLOAT")
    np.savetxt("A.csv", mixing, delimiter=",")


def sounds():
    return np.stack([soundfile.read(path)[0] for path in sorted(Path("out").glob("source_*.wav"))])


def report():
    return json.loads(Path("out/report.json").read_text())


def test_real_speech_is_separated_by_the_network(torchsep, data_dir):
    sources = clips(data_dir, 3)
    write_mixture(sources, PANNED, 16_000)
    torchsep("separate mix.wav --mixing A.csv --out out")
    assert si_sdr(sounds(), sources).mean() > 17
    assert "instantaneous; separating it with speech-panned" in report()["notes"][-1]
    torchsep("separate mix.wav --sources 3 --weights speech-panned --out out --force")
    assert si_sdr(sounds(), sources).mean() > 17
    assert soundfile.info("out/source_3.wav").samplerate == 16_000


def test_one_file_per_microphone_blind(torchsep):
    sources = melodies(2, 16_000)
    x = torch.tensor([[1, 0.6], [-0.4, 1]]) @ sources
    for name, channel in zip(("=a.flac", "b.wav"), x, strict=True):
        soundfile.write(name, channel, 44_100, "PCM_24")
    torchsep("separate =a.flac b.wav --out out --plot")
    assert si_sdr(sounds(), sources).min() > 40
    mixing = np.loadtxt("out/mixing.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    np.testing.assert_allclose(mixing @ sounds(), x, atol=1e-5)
    assert "\n'=a," in Path("out/mixing.csv").read_text()
    assert (report()["method"], report()["status"]) == ("RelativeNewtonICA", "converged")
    assert sorted(report()["files"]) == sorted(os.listdir("out"))
    assert imagecodecs.imread("out/sources.png").std() > 0


def test_loud_sources_do_not_clip(torchsep):
    sources = 20 * melodies(2, 8000)
    write_mixture(sources, 0.1 * panning(20, 70))
    torchsep("separate mix.wav --mixing A.csv --out out")
    assert np.abs(sounds()).max() == pytest.approx(1)
    np.testing.assert_allclose(sounds(), report()["gain"] * sources, atol=1e-5)


@pytest.mark.parametrize(
    "choice", [f"--method {m}" for m in METHODS if m not in TESTED_APART] + ["--weights irls-spiky"]
)
def test_every_method_is_reachable(torchsep, choice):
    sources, mixing = sparse_sources(3, 400, activity=0.2).abs(), torch.eye(8, 3) + 0.2
    np.save("x.npy", mixing.double() @ sources)
    np.save("A.npy", mixing)
    blind = choice.endswith(("newton", "ica", "archetypes"))
    torchsep(f"separate x.npy --out out {choice} {'' if blind else '--mixing A.npy'}")
    assert si_sdr(np.load("out/sources.npy"), sources).min() > 12
    assert report()["method"] == (METHODS.get(choice.split()[1], "IRLS") or "lstsq")


@pytest.mark.filterwarnings("default::torchsep.ConvergenceWarning")
def test_options_reach_the_solver_and_failure_is_reported(torchsep):
    np.save("x.npy", waveforms(500))
    printed = torchsep("separate x.npy --out out --method relative-newton --option max_iter=2")
    assert "warning: RelativeNewtonICA did not converge" in printed
    assert (report()["status"], report()["iterations"]) == ("max_iter", 2)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "mat", "npz"])
def test_output_follows_the_kind_and_orientation_of_the_input(torchsep, suffix):
    sources = waveforms(2000)
    rows = (torch.randn(4, 4).double() @ sources).T.numpy()
    if suffix == "csv":
        np.savetxt("x.csv", np.c_[np.arange(2000), rows], delimiter=";", header="t;a;b;c;d")
    elif suffix == "xlsx":
        book = openpyxl.Workbook()
        for row in rows.tolist():
            book.active.append(row)
        book.save("x.xlsx")
    else:
        scipy.io.savemat("x.mat", {"x": rows}) if suffix == "mat" else np.savez("x.npz", x=rows)
    printed = torchsep(f"separate x.{suffix} --out out")
    assert ("left out column 1 (t)" in printed) == (suffix == "csv")
    if suffix in ("csv", "xlsx"):
        assert Path("out/sources.csv").read_text().startswith("source_1,source_2,")
        found = np.loadtxt("out/sources.csv", delimiter=",", skiprows=1)
    else:
        found = (scipy.io.loadmat if suffix == "mat" else np.load)(f"out/sources.{suffix}")[
            "sources"
        ]
    assert si_sdr(found.T, sources).min() > 25


@pytest.mark.parametrize("colour", [False, True])
def test_images_come_out_as_images(torchsep, colour):
    sources = photographs()[:2, 100:260, 100:300]
    sources = torch.stack([sources, sources**2, 1 - sources], -1) if colour else sources
    for index, mixture in enumerate(
        torch.tensordot(torch.tensor([[0.7, 0.3], [0.4, 0.6]]), sources, 1)
    ):
        imagecodecs.imwrite(f"{index}.png", (65535 * mixture).round().numpy().astype(np.uint16))
    torchsep("separate 0.png 1.png --out out --plot")
    found = np.stack([imagecodecs.imread(f"out/source_{index}.png") for index in (1, 2)])
    assert (found.shape, found.dtype) == (sources.shape, np.uint16)
    assert si_sdr(found.reshape(2, -1).astype(float), sources.flatten(1)).min() > 35


def test_earlier_output_needs_force_and_is_then_replaced_whole(torchsep):
    write_mixture(melodies(3, 4000), PANNED)
    torchsep("separate mix.wav --mixing A.csv --out out")
    Path("out/notes.txt").write_text("mine")
    torchsep("separate mix.wav --out out", error="--force")
    torchsep("separate out/source_1.wav out/source_2.wav --out out --force", error="is an input")
    assert len(sounds()) == 3
    torchsep("separate mix.wav --out out --force")
    assert len(sounds()) == 2
    assert Path("out/notes.txt").read_text() == "mine"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_nothing(torchsep, number, monkeypatch):
    def interrupted(*_):
        yield torch.zeros(3, 10)
        signal.raise_signal(number)

    write_mixture(melodies(3, 4000), PANNED)
    monkeypatch.setattr(separation, "apply", interrupted)
    # A shell starts background jobs with SIGINT ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(["separate", "mix.wav", "--mixing", "A.csv", "--out", "out"]))
    signal.signal(signal.SIGINT, inherited)
    assert stop.value.code == 128 + number
    assert os.listdir("out") == []


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("mono.wav", "only one channel"),
        ("mono.wav fast.wav", "sample rates differ"),
        ("mono.wav short.wav", "lengths differ"),
        ("mono.wav A.csv", "one kind"),
        ("nan.wav", "NaN"),
        ("absent.wav", "no file absent.wav"),
        ("mix.wav --mixing tall.csv", "a row for each of the 2 channels"),
        ("mix.wav --mixing A.csv --sources 5", "3 columns"),
        ("mix.wav --device cuda:99", "no such GPU"),
        ("mix.wav --method pca", "invalid choice"),
        ("mix.wav --method irls --option q=1", "'q'"),
        ("mix.wav --weights nothing", "emmap-spiky"),
        ("mix.wav --weights lm-peaks", "sparse or an ICA"),
        ("book.xlsx", "[files] extra"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(torchsep, line, error, monkeypatch):
    write_mixture(melodies(3, 2000), PANNED)
    np.savetxt("tall.csv", PANNED.T)
    for name, length, rate in (("mono", 99, 8000), ("fast", 99, 16_000), ("short", 50, 8000)):
        soundfile.write(f"{name}.wav", np.zeros(length), rate)
    soundfile.write("nan.wav", np.full((99, 2), np.nan), 8000, "FLOAT")
    openpyxl.Workbook().save("book.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert len(torchsep(f"separate {line} --out out", error=error).splitlines()) == 1
    assert not Path("out").exists()


def test_help_and_the_library_load_nothing_heavy():
    script = """
import contextlib, sys
from torchsep.cli import main
for line in (["--help"], ["separate", "--help"]):
    with contextlib.suppress(SystemExit):
        main(line)
assert "torch" not in sys.modules
from torchsep import *
assert not {"lightning", "matplotlib"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--mixing FILE" in done.stdout
