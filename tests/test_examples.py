"""The examples, with the two trainings cut short."""

import runpy
from pathlib import Path

import pytest
import soundfile
import torch

from examples import (
    audio_network,
    global_fit,
    graphs,
    image_denoising,
    peaks_per_pixel,
    pose_graph,
    room_network,
)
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
    before, after = (
        torch.dist(*(torch.as_tensor(names[each]) for each in (key, "image")))
        for key in ("before", "found")
    )
    assert after < 0.5 * before
    assert (tmp_path / f"{name}.png").exists()


def test_closing_loops_beats_odometry():
    fit, (graph, truth) = pose_graph.main([]), graphs.city(2000)
    assert fit.converged
    before, after = ((p.view(-1, 3) - truth)[:, :2].norm() for p in (graph.poses, fit.value))
    assert after < 0.3 * before
    assert Path("pose-graph.png").exists()


def test_a_3d_graph_is_read_and_drawn(data_dir):
    assert pose_graph.main([str(data_dir / "graphs/smallGrid3D.g2o")]).converged
    assert Path("pose-graph.png").exists()


def test_a_g2o_file_may_number_its_poses_freely_and_leave_some_out():
    lines = ["# a comment", "VERTEX_SE2 70 1 2 1.5707963267948966", "FIX 70", ""]
    lines += ["EDGE_SE2 70 90 3 0 0 1 2 3 9 5 60", "EDGE_SE2 10 70 1 0 0 1 0 0 1 0 1"]
    Path("graph.g2o").write_text("\n".join(lines))
    graph = graphs.read_g2o("graph.g2o")
    assert graph.edges.tolist() == [[1, 2], [0, 1]]
    assert graph.poses[:, :2].round().tolist() == [[1, 1], [1, 2], [1, 5]]
    assert graph.information[0].tolist() == [[1, 2, 3], [2, 9, 5], [3, 5, 60]]
    Path("graph.g2o").write_text("\n".join([*lines, "EDGE_SE2 1 2 3"]))
    with pytest.raises(ValueError, match="line 7"):
        graphs.read_g2o("graph.g2o")


def test_the_global_fit_finds_the_shared_peaks_within_its_error_bars():
    converged, deviations = global_fit.main(["--spectra", "300"])
    assert converged
    assert 0.1 < deviations.abs().max() < 3.5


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


@pytest.mark.slow
def test_the_denoiser_learns(tmp_path):
    scores = image_denoising.main(["--steps", "25", "--side", "48"])
    assert scores["sparse coding"] > scores["noisy"] + 6
    assert (tmp_path / "denoising.png").exists()
