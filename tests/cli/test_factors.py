import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

from benchmarks import factorisation_problems as problems
from tests.problems import si_sdr


def report():
    return json.loads(Path("out/report.json").read_text())


def mixing():
    return np.loadtxt("out/mixing.csv", delimiter=",", skiprows=1)


def test_nmf_fills_in_an_arrays_gaps(torchsep):
    rng = np.random.default_rng(0)
    x = rng.random((12, 2)) @ rng.random((2, 200))
    np.save("x.npy", np.where(rng.random(x.shape) < 0.1, np.nan, x))
    printed = torchsep("separate x.npy --out out --method nmf --sources 2 --plot")
    assert "that are NaN" in printed
    assert problems.decibels(mixing() @ np.load("out/sources.npy"), x) < -60
    assert (report()["method"], report()["status"]) == ("NMF", "converged")
    assert report()["files"] == ["sources.npy", "mixing.csv", "sources.png", "report.json"]


def test_nmf_takes_the_notes_of_a_mono_recording_apart(torchsep):
    t = np.arange(16_000) / 8000
    notes = np.stack([np.sin(w * t) * np.sin(r * t) ** 4 for w, r in ((2000, 5), (4700, 7))]) / 3
    soundfile.write("mono.wav", notes.sum(0), 8000, "FLOAT")
    torchsep("separate mono.wav --out out --method nmf --sources 2 --option loss=kl --plot")
    found = np.stack([soundfile.read(f"out/source_{i}.wav")[0] for i in (1, 2)])
    assert si_sdr(found, notes).min() > 25
    np.testing.assert_allclose(found.sum(0), notes.sum(0), atol=1e-5)


def test_a_dictionary_is_learned(torchsep):
    x, truth = problems.planted(16, 8, 400, 2)
    np.savetxt("x.csv", x.T, delimiter=",")
    torchsep("separate x.csv --out out --method dictionary --sources 8 --plot")
    assert problems.found(mixing(), truth) == 1
    assert Path("out/sources.png").exists()


def test_robust_pca_writes_both_parts_of_a_video_and_a_later_run_replaces_them(torchsep):
    background = np.random.default_rng(0).random((20, 24))
    video = np.stack([background] * 16)
    for time, frame in enumerate(video):
        frame[5:8, time : time + 3] = 2
    np.save("x.npy", video)
    line = "separate x.npy --out out --channel-axis 0 --method"
    torchsep(f"{line} robust-pca --plot")
    low_rank, outliers = (np.load(f"out/{part}/sources.npy") for part in ("low_rank", "outliers"))
    np.testing.assert_allclose(low_rank - background, 0, atol=1e-4)
    np.testing.assert_allclose(low_rank + outliers, video)
    assert report()["rank"] == 1
    again = "separate out/outliers/sources.npy --out out --force --method robust-pca"
    torchsep(again, error="is an input")
    torchsep(f"{line} nmf --sources 1 --force")
    assert not list(Path("out").glob("*/*"))


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ("--method nmf --sources 2", "negative entries"),
        ("--method dictionary", "needs --sources"),
        ("--method robust-pca --sources 9", "rank is 9"),
        ("--method robust-pca --transform stft", "as they are"),
    ],
)
def test_what_cannot_be_factorised_is_refused(torchsep, options, error):
    np.save("x.npy", np.random.default_rng(0).normal(size=(6, 50)))
    torchsep(f"separate x.npy --out out {options}", error=error)
