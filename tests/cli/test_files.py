"""The command on the files that scientists hold."""

import json
import os
import time
from pathlib import Path

import mne
import numpy as np
import pytest
import spectral
import tifffile
import wfdb

from tests.problems import si_sdr, waveforms
from torchsep.cli import progress
from torchsep.io import atomic

pytestmark = pytest.mark.filterwarnings("default::torchsep.ConvergenceWarning")
MIXING = np.array([[1, 0.5, 0.2], [0.3, 1, -0.4], [-0.6, 0.2, 1]])
NAMES = ["Fz", "Cz", "=Pz"]


def report():
    return json.loads(Path("out/report.json").read_text())


def mixing():
    columns = range(1, 1 + report()["sources"])
    return np.loadtxt("out/mixing.csv", delimiter=",", skiprows=1, usecols=columns)


@pytest.mark.parametrize("name", ["a.edf", "a.vhdr", "a.set", "a_raw.fif"])
def test_eeg_formats_keep_names_rate_and_marks(torchsep, name):
    sources = waveforms(2500)[1:].numpy()
    values = np.r_[1e-5 * MIXING @ sources, [np.arange(2500) % 300 == 0]]
    info = mne.create_info([*NAMES, "Status"], 250, ["eeg"] * 3 + ["stim"])
    raw = mne.io.RawArray(values, info, verbose="error")
    raw.set_annotations(mne.Annotations([2], [0], ["blink"]))
    raw.save(name, verbose="error") if "fif" in name else raw.export(name, verbose="error")
    printed = torchsep(f"separate {name} --out out --plot")
    assert "3 channels (Fz, Cz, =Pz) of 2,500 samples at 250 Hz" in printed
    assert "Status as a stimulus channel" in printed
    found = mne.io.read_raw("out/sources_raw.fif", verbose="error")
    assert (found.info["sfreq"], found.annotations.onset.tolist()) == (250, [2])
    assert si_sdr(found.get_data(), sources).min() > 25
    table = np.loadtxt("out/sources.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table.T, np.r_[[found.times], found.get_data()], atol=1e-5)
    assert report()["channel_names"] == NAMES
    assert "\n'=Pz," in Path("out/mixing.csv").read_text()


def test_epochs_are_joined(torchsep):
    x = (MIXING @ waveforms(2000)[1:].numpy()).reshape(3, 10, 200).swapaxes(0, 1)
    mne.EpochsArray(x, mne.create_info(NAMES, 100, "eeg"), verbose="error").save("a-epo.fif")
    assert "10 epochs were joined" in torchsep("separate a-epo.fif --out out")
    assert mne.io.read_raw("out/sources_raw.fif", verbose="error").n_times == 2000


@pytest.mark.parametrize(
    ("name", "channels"),
    [("test_bdf_stim_channel.bdf", 3), ("test_old_layout_latin1_software_filter.eeg", 29)],
)
def test_real_eeg_files_can_be_put_together_again(torchsep, data_dir, name, channels):
    path = data_dir / "recordings" / name
    torchsep(f"separate {path} --out out --method relative-newton --option max_iter=20")
    header = path.with_suffix(".vhdr") if name.endswith("eeg") else path
    x = mne.io.read_raw(header, verbose="error").get_data()[:channels]
    sources = mne.io.read_raw("out/sources_raw.fif", verbose="error").get_data()
    again = mixing() @ sources + np.array(report()["mean"])[:, None]
    np.testing.assert_allclose(again, x, atol=1e-4 * x.std(1).max())


def test_a_wfdb_record_gives_one(torchsep, data_dir):
    path = data_dir / "recordings/test01_00s"
    assert "4 channels (ECG 1, ECG 2, ECG 3, ECG 4)" in torchsep(f"separate {path}.dat --out out")
    found = wfdb.rdrecord("out/sources")
    assert (found.fs, found.sig_name[0]) == (500, "source_1")
    again = found.p_signal @ mixing().T + report()["mean"]
    np.testing.assert_allclose(again, wfdb.rdrecord(str(path)).p_signal, atol=1e-4)


@pytest.mark.parametrize("interleave", ["bil", "bip", "bsq"])
def test_an_envi_cube_gives_one_without_its_bad_bands_and_pixels(torchsep, interleave):
    random, wavelengths = np.random.default_rng(0), np.linspace(400, 690, 30)
    spectra, shares = random.random((30, 3)), random.random((6, 7, 3))
    cube = shares @ spectra.T
    cube[2, 3], cube[..., 4] = -9999, 55
    header = {"wavelength": list(wavelengths), "data ignore value": -9999, "x start": 5}
    header["bbl"] = [int(band != 4) for band in range(30)]
    spectral.envi.save_image("a.hdr", cube, interleave=interleave, byteorder=1, metadata=header)
    table = np.c_[wavelengths / 1000, spectra]
    np.savetxt("A.csv", table, delimiter=",", header="um,soil,leaf,water", comments="")
    printed = torchsep("separate a.img --mixing A.csv --out out --plot")
    assert "left out channel 5 as marked bad; left out 1 pixels" in printed
    found, shares[2, 3] = spectral.open_image("out/sources.hdr"), -9999
    np.testing.assert_allclose(np.array(found.open_memmap()), shares, atol=1e-5)
    assert found.metadata["band names"] == report()["source_names"] == ["soil", "leaf", "water"]
    assert found.metadata["x start"] == "5"


def test_the_real_cube_takes_a_library_of_other_wavelengths(torchsep, data_dir):
    folder = data_dir / "recordings"
    cube, library = "emit20250324t221005_jpl_unmix_ex.hdr", "basic_endmember_library.csv"
    printed = torchsep(f"separate {folder / cube} --mixing {folder / library} --out out")
    assert "resampled from its" in printed
    assert report()["source_names"] == ["SOIL 1", "SOIL 2", "SOIL 3", "PV", "NPV"]
    x = np.array(spectral.open_image(folder / cube).open_memmap())
    x = x[..., np.array(spectral.open_image(folder / cube).metadata["bbl"]) > 0]
    fit = np.array(spectral.open_image("out/sources.hdr").open_memmap()) @ mixing().T
    assert np.linalg.norm(fit - x) < 0.1 * np.linalg.norm(x)
    assert report()["method"] == "NNLS"
    # The library's zeros in the bands of water vapour must not bleed into the bands beside them.
    assert (mixing()[120:127] > 0.7 * mixing()[120:127].mean(0)).all()


def test_the_real_cube_is_unmixed_blind_by_archetypes(torchsep, data_dir):
    cube = data_dir / "recordings/emit20250324t221005_jpl_unmix_ex.hdr"
    assert "guessed that there are" in torchsep(f"separate {cube} --out out --plot")
    assert (report()["method"], report()["status"]) == ("ArchetypalAnalysis", "converged")
    image, shares = spectral.open_image(cube), spectral.open_image("out/sources.hdr").open_memmap()
    x = np.array(image.open_memmap())[..., np.array(image.metadata["bbl"]) > 0]
    assert np.linalg.norm(shares @ mixing().T - x) < 0.05 * np.linalg.norm(x)
    assert min(shares.min(), mixing().min()) >= 0


def test_an_array_of_spectra_keeps_its_default_and_gets_a_hint(torchsep):
    random = np.random.default_rng(0)
    spectra = np.exp(-20 * (np.linspace(0, 1, 24)[:, None] - [0.1, 0.5, 0.9]) ** 2)
    shares = random.dirichlet([0.2] * 3, 300).T
    np.save("a.npy", spectra @ shares)
    np.savetxt("A.csv", spectra, delimiter=",", header="a,$b^^$,c", comments="")
    assert "--method nnls is usually better" in torchsep("separate a.npy --mixing A.csv --out out")
    assert report()["method"] == "lstsq"
    for choice in ("--method nnls --option sum_to_one=true", "--weights unmix-spectra"):
        printed = torchsep(f"separate a.npy --mixing A.csv --out out --force --plot {choice}")
        assert "usually better" not in printed
        np.testing.assert_allclose(np.load("out/sources.npy").sum(0), 1)
    printed = torchsep("separate a.npy --out out --force --method archetypes --plot")
    assert "guessed that there are 3" in printed
    found = np.loadtxt("out/mixing.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(found @ np.load("out/sources.npy"), spectra @ shares, atol=0.02)
    torchsep("separate a.npy --out new --method nnls", error="needs --mixing")
    torchsep("separate a.npy --out new --method archetypes --mixing A.csv", error="is blind")
    np.save("b.npy", 100 + random.normal(size=(12, 500)) + 5 * random.normal(size=500))
    assert "spectra" not in torchsep("separate b.npy --out new --sources 2")


def test_a_cube_with_fewer_pixels_than_bands_needs_the_number_of_sources(torchsep, data_dir):
    cube = data_dir / "recordings/emit20250324t221005_jpl_unmix_ex"
    torchsep(f"separate {cube} --out out --method relative-newton", error="--sources")
    torchsep(f"separate {cube} --out out --method relative-newton --sources 3")
    image = spectral.open_image(f"{cube}.hdr")
    x = np.array(image.open_memmap())[..., np.array(image.metadata["bbl"]) > 0]
    fit = np.array(spectral.open_image("out/sources.hdr").open_memmap()) @ mixing().T
    assert np.linalg.norm(fit + report()["mean"] - x) < 0.03 * np.linalg.norm(x)


def test_the_real_lsm_image_has_its_28_wavelengths(torchsep, data_dir):
    (path,) = data_dir.glob("recordings/*.lsm")
    assert "28 channels" in torchsep(f"separate {path} --sources 3 --out out")
    assert report()["channel_names"][::27] == ["423", "693"]
    assert report()["method"] == "ArchetypalAnalysis"
    assert tifffile.imread("out/sources.ome.tif").shape == (3, 256, 256)


def test_a_stack_keeps_its_depth(torchsep):
    sources = np.random.default_rng(0).random((5, 2, 6, 8)).astype(np.float32)
    stack = np.einsum("ck,zkyx->zcyx", MIXING[:, :2], sources).astype(np.float32)
    tifffile.imwrite("a.ome.tif", stack, metadata={"axes": "ZCYX", "Channel": {"Name": NAMES}})
    Path("A.csv").write_text(
        ","
        + "GFP,RFP\n"
        + "".join(f"{NAMES[i]},{MIXING[i, 0]},{MIXING[i, 1]}\n" for i in (2, 0, 1))
    )
    assert "matched to the channels by name" in torchsep(
        "separate a.ome.tif --mixing A.csv --out out --plot"
    )
    with tifffile.TiffFile("out/sources.ome.tif") as file:
        np.testing.assert_allclose(file.asarray(), sources, atol=1e-5)
        assert (file.series[0].axes, 'Name="RFP"' in file.ome_metadata) == ("ZCYX", True)


@pytest.mark.parametrize("shape", [(20, 20, 30), (30, 7, 5), (6, 30)])
def test_the_matrix_shows_the_channels(torchsep, shape):
    axis, spectra = shape.index(30), np.random.default_rng(0).random((30, 3))
    shares = np.random.default_rng(1).random((3, *np.delete(shape, axis)))
    np.save("x.npy", np.moveaxis(np.tensordot(spectra, shares, 1), 0, axis))
    np.savetxt("A.csv", spectra, delimiter=",")
    assert "fits the mixing matrix" in torchsep("separate x.npy --mixing A.csv --out out")
    np.testing.assert_allclose(np.load("out/sources.npy"), np.moveaxis(shares, 0, axis))


@pytest.mark.parametrize("clock", ["seconds", "dates"])
def test_rows_are_matched_by_name_and_time_is_kept_on_request(torchsep, clock):
    sources = waveforms(60)[2:].numpy().T
    times = [f"{i / 8:g}" if clock == "seconds" else f"2024-01-01 10:{i:02}" for i in range(60)]
    rows = [f"{t},{a},{b}\n" for t, (a, b) in zip(times, sources @ [[1, 0], [2, 1]], strict=True)]
    Path("x.csv").write_text("=when,L,R\n" + "".join(rows))
    Path("A.csv").write_text("mic,voice,bass\nR,0,1\nl,1,2\n")
    torchsep("separate x.csv --mixing A.csv --out out")
    assert Path("out/sources.csv").read_text().startswith("source_1,source_2\n")
    np.testing.assert_allclose(np.loadtxt("out/sources.csv", delimiter=",", skiprows=1), sources)
    assert report()["source_names"] == ["voice", "bass"]
    torchsep("separate x.csv --mixing A.csv --out out --force --keep-time")
    lines = Path("out/sources.csv").read_text().splitlines()
    assert [line.split(",")[0] for line in lines] == ["'=when", *times]


def test_force_never_replaces_the_matrix_that_it_reads(torchsep):
    np.save("x.npy", waveforms(500))
    torchsep("separate x.npy --out out")
    torchsep("separate x.npy --out out --mixing out/mixing.csv --force", error="is an input")


def test_a_read_only_folder_is_found_before_anything_is_read(torchsep, monkeypatch):
    def refuse(dir):  # permissions would not stop the root user
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(atomic.tempfile, "TemporaryFile", refuse)
    torchsep("separate absent.wav --out new/out", error="cannot write to the folder")


def test_a_killed_runs_partial_files_go_and_a_live_runs_stay(torchsep):
    np.save("x.npy", waveforms(500))
    with atomic.atomic_path("out/other.txt") as live:
        Path("out/.source_1.wav.0123abcd.partial").write_text("half")
        Path("out/.mine.partial").write_text("not ours")
        torchsep("separate x.npy --out out")
        assert sorted(n for n in os.listdir("out") if "partial" in n) == [
            ".mine.partial",
            live.name,
        ]


@pytest.mark.parametrize(("seconds", "shown"), [(0, False), (1, True)])
def test_only_long_work_shows_a_bar(seconds, shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0.2)
    with progress.waiting("reading"):
        time.sleep(seconds)
    assert ("reading: |" in capsys.readouterr().err) == shown
