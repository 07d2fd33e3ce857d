"""The examples, with the two trainings cut short."""

import runpy
from pathlib import Path

import pytest
import soundfile

from examples import audio_network, image_denoising, peaks_per_pixel, pose_graph, room_network
from tests.problems import melodies


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_peaks_per_pixel_has_honest_error_bars(tmp_path):
    converged, deviations = peaks_per_pixel.main(["--size", "20"])
    assert converged
    assert deviations == pytest.approx(1, abs=0.15)
    assert (tmp_path / "peaks.png").exists()


@pytest.mark.parametrize("name", ["mri", "deblurring"])
def test_an_image_gains_6_db(name, tmp_path):
    names = runpy.run_path(str(Path(__file__).parents[1] / f"examples/{name}.py"))
    before, after = ((names[key] - names["image"]).norm() for key in ("before", "found"))
    assert after < 0.5 * before
    assert (tmp_path / f"{name}.png").exists()


def test_closing_loops_beats_odometry():
    converged, odometry, optimised = pose_graph.main([])
    assert converged
    assert optimised < 0.5 * odometry


def test_the_audio_network_learns():
    for number, clip in enumerate(melodies(6, 12_000, 16_000)):
        soundfile.write(f"{number}.wav", clip, 16_000)
    before, after = (
        audio_network.main([".", "--steps", n])["network and IRLS"] for n in ("1", "25")
    )
    assert after > before + 3
    assert soundfile.info("runs/audio-network/source_3.wav").frames == 12_000


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_room_network_beats_iva_alone(data_dir):
    scores = room_network.main([str(data_dir / "speech/test"), "--steps", "25"])
    assert scores["network"] > scores["IVA alone"] + 0.2


def test_the_denoiser_learns(tmp_path):
    scores = image_denoising.main(["--steps", "25", "--side", "48"])
    assert scores["sparse coding"] > scores["noisy"] + 6
    assert (tmp_path / "denoising.png").exists()
