"""Recordings and sound keep their meaning from input to output."""

import datetime
import json
import struct
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
import scipy.io
import soundfile
import wfdb

from tests.io.test_inputs import read, read_noting
from tests.problems import si_sdr

pytestmark = pytest.mark.filterwarnings("default::torchsep.ConvergenceWarning")
MIXING = np.array([[1, 0.5, 0.2], [0.3, 1, -0.4], [-0.6, 0.2, 1]])
SOURCES = np.random.default_rng(0).laplace(size=(3, 2000)) ** 3
X, NAMES = MIXING @ SOURCES, ["Fz", "Cz", "Pz"]
START = datetime.datetime(2020, 2, 3, 4, 5, 6, tzinfo=datetime.UTC)


@pytest.fixture(autouse=True)
def _quiet():
    with mne.use_log_level("error"):
        yield


def report():
    return json.loads(Path("out/report.json").read_text())


def eeg(values=1e-6 * X, first=0):
    return mne.io.RawArray(values, mne.create_info(NAMES, 100, "eeg"), first)


def save_edf(path, *others, marks=()):
    signals = [
        edfio.EdfSignal(x, 100, label=n, physical_dimension="uV")
        for n, x in zip(NAMES, X, strict=True)
    ]
    signals += [edfio.EdfSignal(x, len(x) / 20, label=name) for name, x in others]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(*mark) for mark in marks]).write(path)


@pytest.mark.parametrize("date", [None, START])
def test_a_stretch_annotated_bad_has_no_part_in_the_fit(torchsep, date):
    x = X.copy()
    x[:, 500:900] += 300 * np.random.default_rng(1).laplace(size=(3, 400))
    raw = eeg(1e-6 * x, first=700).set_meas_date(date)
    raw.set_annotations(mne.Annotations([5], [4], ["BAD_motion"])).save("a_raw.fif", fmt="double")
    assert "400 samples from the fit, as annotated bad" in torchsep("separate a_raw.fif --out out")
    found, clean = mne.io.read_raw("out/sources_raw.fif"), np.r_[:500, 900:2000]
    marked = np.isnan(found.get_data(reject_by_annotation="NaN")[0])
    assert (np.flatnonzero(~marked).tolist(), found.info["meas_date"]) == (clean.tolist(), date)
    assert si_sdr(found.get_data()[:, clean], SOURCES[:, clean]).min() > 25
    mixing = np.loadtxt("out/mixing.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    again = mixing @ found.get_data() + np.array(report()["mean"])[:, None]
    np.testing.assert_allclose(again[:, 500:900], 1e-6 * x[:, 500:900], atol=1e-8)


@pytest.mark.parametrize("name", ["a_raw.fif", "a.hea", "a.csv", "a.npy"])
def test_invalid_samples_are_left_out_counted_and_marked(torchsep, name):
    x = X.copy()
    x[1, 100:104] = np.nan
    eeg(x).save("a_raw.fif")
    start = {"base_datetime": START.replace(tzinfo=None)}
    wfdb.wrsamp("a", 100, ["mV"] * 3, NAMES, p_signal=x.T, fmt=["24"] * 3, **start)
    wfdb.wrann("a", "atr", np.array([7, 1500]), ["N", "V"])
    Path("a.csv").write_text("\n".join(",".join(map(str, row)).replace("nan", "") for row in x.T))
    np.save("a.npy", x)
    assert "left out 4 samples as holding no data in" in torchsep(
        f"separate {name} --out out --plot"
    )
    if name == "a.hea":
        record = wfdb.rdrecord("out/sources")
        found = record.p_signal.T
        assert (record.base_datetime, report()["channel_units"]) == (
            start["base_datetime"],
            ["mV"] * 3,
        )
        assert wfdb.rdann("out/sources", "atr").sample.tolist() == [7, 1500]
    elif name == "a_raw.fif":
        raw = mne.io.read_raw("out/sources_raw.fif")
        found = raw.get_data()
        assert (raw.annotations.description[0], raw.annotations.onset[0]) == ("BAD_no_data", 1)
    elif name == "a.csv":
        found = np.loadtxt("out/sources.csv", delimiter=",", skiprows=1).T
    else:
        found = np.load("out/sources.npy")
    valid = ~np.isnan(x[1])
    assert np.isnan(found[:, ~valid]).all()
    assert si_sdr(found[:, valid], SOURCES[:, valid]).min() > 25


def test_a_lead_that_is_mostly_off_goes_rather_than_the_samples(tmp_path):
    np.save(tmp_path / "a.npy", np.r_[X, [np.where(np.arange(2000) < 300, X[0], np.nan)]])
    x, notes = read_noting(tmp_path / "a.npy", masked=True)
    np.testing.assert_array_equal(x, X)
    assert "channel 4 as holding few data" in notes


def test_a_pause_in_an_edf_is_reported_and_moves_no_mark_off_its_sample(torchsep):
    save_edf("a.edf", marks=[(3.5, None, "before"), (15.5, 1, "später")])
    data = Path("a.edf").read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+15.5", b"+45.5")
    for second in range(10, 20):
        data = data.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 30))
    Path("a.edf").write_bytes(data)
    printed = torchsep("separate a.edf --out out")
    assert "a pause of 30 s at 10 s" in printed
    assert "Omitted" not in str(report()["notes"])
    for name in ("sources_raw.fif", "sources.edf"):
        marks = mne.io.read_raw(f"out/{name}").annotations
        found = dict(zip(marks.description, marks.onset, strict=True))
        assert found == {"before": 3.5, "BAD boundary": 10, "EDGE boundary": 10, "später": 15.5}
    times = np.loadtxt("out/sources.csv", delimiter=",", skiprows=1)[:, 0]
    assert times[999:1001].tolist() == [9.99, 40]


def test_markers_clocks_and_slower_channels_are_no_mixtures(tmp_path):
    steps, slow = np.arange(2000.0), np.random.default_rng(0).normal(size=200)
    others = [
        ("EventMarker", steps[:20] % 2),
        ("Aux1", steps % 128),
        ("Aux2", 5.0 * (steps % 400 < 9)),
    ]
    save_edf(path := tmp_path / "a.edf", *others, ("Resp", slow))
    x, notes = read_noting(path)
    np.testing.assert_allclose(1e6 * x, X, atol=0.05)
    for words in (
        "Marker as a stimulus",
        "Aux1 as a clock",
        "Aux2 as event",
        "Resp as sampled at only 10",
    ):
        assert words in notes
    x, notes = read_noting(path, columns=["Pz", "Resp", "1"])
    np.testing.assert_allclose(1e6 * x[::2], X[[2, 0]], atol=0.05)
    assert "resampled Resp from 10 Hz to 100 Hz" in notes


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("short_psg.edf", "3 channels (EEG Fpz-Cz, EEG Pz-Oz, EOG horizontal)"),
        ("test_ctf_comp_raw.fif", "SCLK01-177"),
        ("03700181.hea", "4 samples as holding no data in RESP"),
    ],
)
def test_real_recordings_give_only_their_signals(data_dir, name, said):
    x, notes = read_noting(path := data_dir / "recordings" / name, masked=True)
    assert said in notes
    if "ctf" in name:
        np.testing.assert_array_equal(x, mne.io.read_raw(path).get_data("mag"))


@pytest.mark.parametrize("suffix", [".edf", ".bdf", ".vhdr", ".set"])
def test_the_sources_come_in_the_inputs_format_too(torchsep, suffix):
    raw = eeg().set_meas_date(START).set_annotations(mne.Annotations([2], [0], ["blink"]))
    raw.export(f"a{suffix}")
    np.savetxt("A.csv", MIXING, delimiter=",")
    torchsep(f"separate a{suffix} --mixing A.csv --out out")
    found = mne.io.read_raw(f"out/sources{suffix}")
    np.testing.assert_allclose(1e6 * found.get_data(), SOURCES, atol=0.1)
    assert found.annotations.onset.tolist() == [2]
    assert suffix == ".set" or found.info["meas_date"] == START


def test_the_events_of_a_stimulus_channel_are_kept(torchsep):
    codes = np.zeros(2000)
    codes[300:305], codes[900:905] = 3, 7
    info = mne.create_info([*NAMES, "STI 014"], 100, ["eeg"] * 3 + ["stim"])
    mne.io.RawArray(np.r_[X, [codes]], info, 50).save("a_raw.fif")
    torchsep("separate a_raw.fif --out out")
    assert mne.read_events("out/sources-eve.fif").tolist() == [[350, 0, 3], [950, 0, 7]]


@pytest.mark.parametrize("name", ["a-epo.fif.gz", "a.set"])
def test_epochs_give_epochs_with_their_events(torchsep, name):
    events = np.c_[100 + 200 * np.arange(9), np.zeros(9, int), 1 + np.arange(9) % 2]
    epochs = mne.Epochs(eeg(), events, {"left": 1, "right": 2}, -0.2, 0.79, None, preload=True)
    epochs.export(name) if name == "a.set" else epochs.save(name)
    np.savetxt("A.csv", MIXING, delimiter=",")
    torchsep(f"separate {name} --mixing A.csv --out out")
    found = mne.read_epochs("out/sources-epo.fif")
    assert (found.tmin, len(found["left"]), len(found["right"])) == (-0.2, 5, 4)
    np.testing.assert_allclose(1e6 * found.get_data()[1], SOURCES[:, 280:380], atol=1e-3)


def save_gdf(path, values):
    """Version 1, with one record of float32."""
    count, length = values.shape
    header = b"GDF 1.25" + b"X X".ljust(80) + bytes(80) + b"2020020304050600"
    header += struct.pack("<q44xqIII", 256 * (count + 1), 1, length // 100, 1, count)
    header += b"".join(name.encode().ljust(16) for name in NAMES) + bytes(80 * count)
    header += b"uV".ljust(8) * count + np.repeat([-1.0, 1.0], count).tobytes()
    header += np.repeat([-1, 1], count).astype("<i8").tobytes() + bytes(80 * count)
    header += np.repeat([length, 16], count).astype("<u4").tobytes() + bytes(32 * count)
    Path(path).write_bytes(header + values.astype("<f4").tobytes() + bytes([1, *[0] * 7]))


@pytest.mark.parametrize("form", ["gdf", "rec", "v7.3", "evoked", "fieldtrip", "upper case"])
def test_other_recordings_that_mne_reads(form, tmp_path):
    path = tmp_path / {
        "v7.3": "a.set",
        "evoked": "a-ave.fif",
        "fieldtrip": "a.mat",
        "upper case": "A.EDF",
    }.get(form, f"a.{form}")
    if form == "gdf":
        save_gdf(path, X)
    elif form == "v7.3":
        from eeglabio.raw import export_set

        export_set(str(path), 1e-6 * X, 100, NAMES, fmt="v7.3")
    elif form == "evoked":
        mne.EvokedArray(1e-6 * X, eeg().info).save(path)
    elif form == "fieldtrip":
        fields = {"trial": 1e-6 * X, "time": np.arange(2000) / 100, "fsample": 100.0}
        scipy.io.savemat(path, {"ft": fields | {"label": np.array(NAMES, object)}})
    else:
        save_edf(path)
    np.testing.assert_allclose(1e6 * read(path), X, atol=0.05)


@pytest.mark.parametrize("annexed", [False, True])
@pytest.mark.parametrize("name", ["a.hea", "a.dat", "a.vhdr"])
def test_records_behind_links(name, annexed, tmp_path):
    (store := tmp_path / "store").mkdir()
    if name == "a.vhdr":
        eeg(X).export(store / name)
    else:
        wfdb.wrsamp("a", 100, ["mV"] * 3, NAMES, p_signal=X.T, fmt=["24"] * 3, write_dir=store)
    for index, path in enumerate(sorted(store.iterdir()) if annexed else [store / name]):
        (tmp_path / path.name).symlink_to(path.rename(store / f"{index}") if annexed else path)
    np.testing.assert_allclose(read(tmp_path / name), X, atol=1e-3)


def test_sensors_in_different_units_all_count(torchsep):
    info = mne.create_info(NAMES, 100, ["mag", "grad", "eeg"])
    mne.io.RawArray(X * [[1e-14], [1e-12], [1e-6]], info).save("a_raw.fif")
    torchsep("separate a_raw.fif --out out")
    assert report()["channel_units"] == ["T", "T/m", "V"]
    assert si_sdr(mne.io.read_raw("out/sources_raw.fif").get_data(), SOURCES).min() > 25


SOUND = MIXING @ np.sin(np.arange(8000) * [[0.05], [0.13], [0.31]]) / 3


def test_a_flac_that_states_no_length(tmp_path):
    soundfile.write(path := tmp_path / "a.flac", np.tile(SOUND.T, (2, 1)), 8000)
    whole, data = soundfile.read(path)[0].T, bytearray(path.read_bytes())
    data[21] &= 0xF0
    data[22:42] = bytes(20)  # the number of samples, and their checksum
    path.write_bytes(data)
    np.testing.assert_array_equal(read(path), whole)


def test_sound_keeps_its_start_time_and_cues_and_has_a_few_nan_filled_in(torchsep):
    x = SOUND.copy()
    x[1, 4000:4003] = np.nan
    soundfile.write("plain.wav", x.T, 8000, "FLOAT")
    marks = b"bext" + struct.pack("<I338xQ256x", 602, 123_456)
    marks += b"cue " + struct.pack("<IIII4sIII", 28, 1, 1, 77, b"data", 0, 0, 77)
    body = Path("plain.wav").read_bytes()[12:]
    Path("a.wav").write_bytes(
        b"RIFF" + struct.pack("<I", 4 + len(marks + body)) + b"WAVE" + marks + body
    )
    np.savetxt("A.csv", MIXING / 3, delimiter=",")
    assert "3 samples were NaN or Inf" in torchsep("separate a.wav --mixing A.csv --out out")
    assert report()["filled_in"] == [[4000, 4003]]
    with soundfile.SoundFile("out/source_1.wav") as file:
        np.testing.assert_allclose(
            file.read() / report()["gain"], np.sin(0.05 * np.arange(8000)), atol=0.02
        )
        assert ("bext : 602" in file.extra_info, "Pos :    77" in file.extra_info) == (True, True)


@pytest.mark.parametrize("files", [1, 3])
def test_columns_choose_among_the_channels_of_sound(files, tmp_path):
    paths = [tmp_path / f"{name}.wav" for name in NAMES[:files]]
    for path, part in zip(paths, np.split(SOUND, files), strict=True):
        soundfile.write(path, part.T, 8000, "FLOAT")
    np.testing.assert_allclose(read(*paths, columns=["3", "1"]), SOUND[[2, 0]], atol=1e-7)


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("a.wav --columns 1,4", "no channel '4'"),
        ("a.npy --columns 2,2", "chosen twice"),
        ("a.wav --channel-axis 0", "not for sound"),
        ("a.npy --variable x", "no variables"),
        ("a.npy --decimal ,", "for tables"),
        ("a.npy --encoding cp1251", "for tables"),
        ("a.npy --frame 64", "--transform stft"),
        ("a.npy --mixing-columns 1", "need --mixing"),
        ("a.npy --mixing A.csv --mixing-variable x", "no variables"),
        ("a.npy --method robust-pca --keep-time", "no time or index"),
    ],
)
def test_an_option_that_cannot_be_obeyed_is_refused(torchsep, line, error):
    soundfile.write("a.wav", SOUND.T, 8000)
    np.save("a.npy", X)
    np.savetxt("A.csv", MIXING, delimiter=",")
    torchsep(f"separate {line} --out out", error=error)


@pytest.mark.parametrize(
    ("names", "error"),
    [("Pz Fz Cx", None), ("Pz Fz Fz", "no row"), ("Px Fz Cx", "no channel is named Px, Cx")],
)
def test_a_misspelt_row_leaves_the_others_matched(torchsep, names, error):
    np.savetxt("a.csv", X.T, delimiter=",", header="Fz,Cz,Pz", comments="")
    rows = (
        f"{n},{a},{b},{c}\n" for n, (a, b, c) in zip(names.split(), MIXING[[2, 0, 1]], strict=True)
    )
    Path("A.csv").write_text("name,a,b,c\n" + "".join(rows))
    printed = torchsep("separate a.csv --mixing A.csv --out out", error=error)
    if error is None:
        assert "took the rows Cx for the channels Cz" in printed
        found = np.loadtxt("out/sources.csv", delimiter=",", skiprows=1)
        np.testing.assert_allclose(found.T, SOURCES, atol=1e-9)
