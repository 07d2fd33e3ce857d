"""`fit_ica` against MNE's own `fit`, and against the sources that were mixed."""

import ast
import copy
import dataclasses
import importlib
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
import torch
from mne.preprocessing import ICA, read_ica
from numpy.testing import assert_allclose, assert_array_equal

import torchsep as ts
import torchsep.mne
from torchsep.mne import fit_ica

NAMES = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "O1", "O2"]
RATE, LENGTH = 100, 4050
UNITS = {"eeg": 1e-5, "mag": 1e-13, "grad": 1e-11}
# Real recordings, short and unfiltered, may set off MNE's warnings and the solver's.
IMPERFECT = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore::torchsep.ConvergenceWarning"
)
# The peer is cut short where its sources are not compared.
pytestmark = pytest.mark.filterwarnings("ignore:FastICA did not converge")


def simulate(kinds=("eeg",) * 8, first_samp=0):
    """Eight mixed sources, of which the EOG channel sees the first, and a trigger channel."""
    rng = np.random.default_rng(0)
    sources = rng.laplace(size=(8, LENGTH)) * rng.exponential(size=(8, LENGTH))
    x = np.array([UNITS[kind] for kind in kinds])[:, None] * rng.normal(size=(8, 8)) @ sources
    info = mne.create_info([*NAMES, "EOG", "STI"], RATE, [*kinds, "eog", "stim"])
    x = np.vstack([x, 1e-4 * sources[0], np.zeros(LENGTH)])
    raw = mne.io.RawArray(x, info, first_samp).filter(1, None)
    if set(kinds) == {"eeg"}:
        angles = np.arange(8) * np.pi / 4
        places = 0.09 * np.stack([0.8 * np.cos(angles), 0.8 * np.sin(angles), [0.6] * 8], 1)
        places[::2] = places[::2] * [0.75, 0.75, 4 / 3]
        places = dict(zip(NAMES, places, strict=True))
        raw.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    return raw, sources


@pytest.fixture(autouse=True)
def _quiet():
    with mne.use_log_level("warning"):
        yield


@pytest.fixture
def raw():
    return simulate()[0]


def epochs_of(raw, **options):
    events = mne.make_fixed_length_events(raw, duration=2)
    return mne.Epochs(raw, events, tmin=0, tmax=1.99, baseline=None, **options)


def sources_of(ica, recording):
    sources = ica.get_sources(recording).get_data()
    return np.hstack(sources) if sources.ndim == 3 else sources


def likeness(found, wanted):
    """For each wanted source, its best correlation with a found one."""
    return abs(np.corrcoef(found, wanted)[: len(found), len(found) :]).max(0)


def assert_like_mne(recording, n_components=None, least=0.98, solver=None, made=None, **options):
    made = made or {}
    ours = fit_ica(recording, n_components, solver, **made, **options)
    theirs = ICA(n_components, rng=0, max_iter=200 if least else 1, **made)
    theirs.fit(recording, **options)
    for name in ("ch_names", "n_components", "n_components_", "n_samples_", "current_fit"):
        assert getattr(ours, name) == getattr(theirs, name)
    for name in ("pre_whitener_", "pca_mean_", "pca_components_", "pca_explained_variance_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name))
    sources = sources_of(ours, recording)
    assert likeness(sources, sources_of(theirs, recording)).min() >= least
    variances = np.square(ours.get_components()).sum(0) * np.square(sources).sum(1)
    assert (np.diff(variances) <= 0).all()
    # Unit variance in MNE's own principal components shows that the same samples were fitted.
    rows = ours.unmixing_matrix_ * np.sqrt(theirs.pca_explained_variance_[: ours.n_components_])
    assert_allclose(np.square(rows).sum(1) * (1 - 1 / theirs.n_samples_), 1, rtol=1e-6)
    mine, other = (
        ica.apply(recording.copy().load_data()).get_data(ours.ch_names) for ica in (ours, theirs)
    )
    assert (abs(mine - other).max(-1) <= 1e-7 * abs(other).max(-1)).all()
    return ours


def test_it_finds_the_sources_and_leaves_the_recording_alone():
    raw, sources = simulate()
    before = raw.copy()
    ica = assert_like_mne(raw)
    assert type(ica) is ICA
    assert ica.ch_names == NAMES
    assert likeness(sources_of(ica, raw), sources).min() > 0.98
    assert_array_equal(raw.get_data(), before.get_data())
    assert mne.utils.object_diff(raw.info, before.info) == ""
    assert_allclose(ica.apply(raw.copy()).get_data(), raw.get_data(), atol=1e-15)
    maps = ica.get_components()
    assert_array_equal(maps.max(0), abs(maps).max(0))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reject_by_annotation": False},
        {"start": 130, "stop": 3900, "decim": 2},
        {"start": 1.305, "stop": 38.0},
        {"reject": {"eeg": 8e-4}, "flat": {"eeg": 1e-7}, "tstep": 0.7, "decim": 2, "start": 7},
    ],
    ids=str,
)
def test_it_fits_the_samples_that_mne_does(options):
    raw, _ = simulate(first_samp=777)
    raw.set_annotations(mne.Annotations([3, 20.004, 30], [2, 1.5, 2], ["BAD_a", "bad b", "task"]))
    ica = assert_like_mne(raw, **options)
    assert len(getattr(ica, "drop_inds_", ())) > 0 or "reject" not in options


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_what_is_marked_bad_may_hold_anything(value):
    raw, sources = simulate()
    clean = raw.copy()
    raw[:8, 1000:1100] = value
    raw.set_annotations(mne.Annotations([9.9], [1.2], ["BAD"]))
    assert likeness(sources_of(fit_ica(raw), clean), sources).min() > 0.98
    raw[2, :] = value
    raw.info["bads"] = ["F3"]
    assert fit_ica(raw).ch_names == [name for name in NAMES if name != "F3"]


@IMPERFECT
def test_joined_recordings_with_a_projector_across_channel_types():
    raw, _ = simulate(["mag"] * 4 + ["grad"] * 4, first_samp=50)
    raw.set_meas_date(1e9).set_annotations(mne.Annotations([8], [3], ["BAD"]))
    raw = mne.concatenate_raws([raw.copy().crop(5, 20), raw.copy().crop(22)])
    raw.add_proj(mne.compute_proj_raw(raw, n_grad=1, n_mag=1, meg="combined")).apply_proj()
    raw.info["bads"] = ["F3"]
    assert assert_like_mne(raw, least=0, start=0.5).n_components_ == 6


def test_picks_in_any_order_remove_the_same_component(raw):
    cleaned = [
        fit_ica(raw, picks=picks).apply(raw.copy(), exclude=[0]).get_data()
        for picks in ("eeg", NAMES[::-1], [3, 1, 2, 0, 7, 6, 5, 4])
    ]
    assert_allclose(cleaned[1], cleaned[0], atol=1e-12)
    assert_allclose(cleaned[2], cleaned[0], atol=1e-12)


@pytest.mark.filterwarnings("ignore:No average EEG reference")
def test_several_channel_types_are_pre_whitened():
    raw, _ = simulate(["eeg"] * 3 + ["mag"] * 2 + ["grad"] * 3)
    assert len(np.unique(assert_like_mne(raw).pre_whitener_)) == 3
    ica = assert_like_mne(raw, made={"noise_cov": mne.make_ad_hoc_cov(raw.info)})
    assert ica.pre_whitener_.shape == (8, 8)


def interpolated(raw):
    raw.info["bads"] = ["C3"]
    return raw.interpolate_bads(origin=(0, 0, 0))


@IMPERFECT
@pytest.mark.parametrize(
    ("change", "rank"),
    [
        (lambda raw: raw.set_eeg_reference(), 7),
        (lambda raw: raw.set_eeg_reference(projection=True), 8),
        (lambda raw: raw.set_eeg_reference(projection=True).apply_proj(), 7),
        (lambda raw: interpolated(raw).set_eeg_reference(), 6),
        (lambda raw: raw.set_eeg_reference().apply_function(lambda x: x + 0.05), 7),
    ],
    ids=["average", "idle projector", "active projector", "interpolated", "offset"],
)
def test_the_rank_is_found_in_a_float32_file(raw, change, rank, tmp_path):
    change(raw).save(tmp_path / "a_raw.fif", fmt="single")
    stored = mne.io.read_raw(tmp_path / "a_raw.fif")
    assert assert_like_mne(stored, least=0).n_components_ == rank
    assert fit_ica(stored, rank).n_components_ == rank
    assert not stored.preload
    with pytest.raises(ValueError, match=f"rank, which is {rank}" if rank < 8 else "greater than"):
        fit_ica(stored, rank + 1)


@IMPERFECT
def test_fewer_components_by_number_by_share_and_by_the_solver(raw):
    assert assert_like_mne(raw, np.int64(4), least=0).n_components_ == 4
    assert 2 <= assert_like_mne(raw, 0.9, least=0).n_components_ < 8
    by_solver = fit_ica(raw, solver=ts.RelativeNewtonICA(4))
    assert likeness(sources_of(by_solver, raw), sources_of(fit_ica(raw, 4), raw)).min() > 0.999


def test_epochs_are_fitted_and_keep_their_bad_ones(raw):
    assert_like_mne(epochs_of(raw, preload=True), decim=3)
    spans = np.ptp(epochs_of(raw).get_data("eeg"), axis=2).max(1)
    lazy = epochs_of(raw, reject={"eeg": np.median(spans)})
    ica = fit_ica(lazy)
    assert len(lazy.events) == 20
    assert not lazy.preload
    assert ica.n_samples_ == 200 * len(lazy.drop_bad()) < 4000


def test_mnes_tools_work_on_the_result(tmp_path, capsys):
    raw, sources = simulate()
    with mne.use_log_level("info"):
        ica = fit_ica(raw, device="cpu")
    assert "infomax" not in (capsys.readouterr().out + repr(ica) + str(ica.fit_params)).lower()
    assert "torchsep" in repr(ica)
    ica.exclude, _ = ica.find_bads_eog(raw, measure="correlation", threshold=0.9)
    assert len(ica.exclude) == 1
    assert likeness(ica.apply(raw.copy()).get_data("eeg"), sources[:1]) < 0.1
    assert ica.get_explained_variance_ratio(raw)["eeg"] == pytest.approx(1)

    ica.save(tmp_path / "a-ica.fif")
    for other in (read_ica(tmp_path / "a-ica.fif"), ica.copy()):
        assert repr(other) == repr(ica)
        assert other.fit_params == ica.fit_params
        assert_allclose(other.apply(raw.copy()).get_data(), ica.apply(raw.copy()).get_data())


def test_mne_plots_the_result(raw):
    plt.switch_backend("agg")
    ica = fit_ica(raw)
    assert ica.plot_components(show=False).axes[7].get_title() == "ICA007"
    assert len(ica.plot_properties(raw, picks=[0], show=False)) == 1
    with mne.viz.use_browser_backend("matplotlib"):
        assert ica.plot_sources(raw, show=False).axes
    plt.close("all")


@pytest.mark.filterwarnings("error")
def test_an_unrolled_network_is_a_solver(tmp_path):
    raw, sources = simulate()
    net = ts.RelativeNewtonICA().unroll(20)
    weights = copy.deepcopy(net.state_dict())
    fit_ica(raw, solver=net).save(tmp_path / "a-ica.fif")
    ica = read_ica(tmp_path / "a-ica.fif")
    assert likeness(sources_of(ica, raw), sources).min() > 0.98
    assert (ica.n_iter_, ica.fit_params["unrolled"]) == (20, True)
    torch.testing.assert_close(net.state_dict(), weights)


def test_it_warns_as_the_solver_does(raw, monkeypatch):
    monkeypatch.setattr(ts.ICASolution, "cautions", ("a caution",))
    with pytest.warns(ts.ConvergenceWarning) as caught:
        fit_ica(raw, solver=ts.RelativeNewtonICA(max_iter=2))
    assert "max_iter" in str(caught[0].message)
    assert str(caught[1].message) == "a caution"
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("factor", "error", "text"), [(np.nan, RuntimeError, "diverged"), (0, ValueError, "only 7 of")]
)
def test_a_solution_that_cannot_be_inverted_is_refused(raw, factor, error, text):
    class Failing(ts.RelativeNewtonICA):
        def solve(self, x):
            solution = super().solve(x)
            factors = torch.tensor([1] * 7 + [factor])[:, None]
            return dataclasses.replace(solution, unmixing=factors * solution.unmixing)

    with pytest.raises(error, match=text):
        fit_ica(raw, solver=Failing(max_iter=2, tol=0))


@IMPERFECT
@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"raw": np.ones((3, 99))}, TypeError, "Raw or Epochs"),
        ({"solver": ts.NonNegativeICA()}, TypeError, "solver must be"),
        ({"solver": ts.RelativeNewtonICA}, TypeError, "solver must be"),
        ({"solver": ts.RelativeNewtonICA(3), "n_components": 4}, ValueError, "only one of them"),
        ({"n_components": 1}, ValueError, "n_components"),
        ({"n_components": 4.0}, ValueError, "n_components"),
        ({"n_components": "all"}, TypeError, "n_components"),
        ({"decim": 0}, ValueError, "decim"),
        ({"picks": ["C3"]}, ValueError, "nothing to separate"),
        ({"stop": 5, "n_components": 7}, ValueError, "only 5 samples"),
    ],
)
def test_a_bad_argument_is_named(raw, options, error, text):
    with pytest.raises(error, match=text):
        fit_ica(**{"raw": raw, **options})


@IMPERFECT
def test_bad_data_are_named(raw):
    with pytest.raises(ValueError, match="only 0 samples"):
        fit_ica(raw.copy().set_annotations(mne.Annotations([0], [LENGTH / RATE], ["BAD"])))
    with pytest.raises(ValueError, match="type eeg are flat"):
        fit_ica(raw.copy().apply_function(lambda x: 0 * x))
    raw[0, 5] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        fit_ica(raw)


def test_a_missing_mne_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "mne", None)
    monkeypatch.delitem(sys.modules, "torchsep.mne")
    with pytest.raises(ModuleNotFoundError, match=r"\[mne\] extra"):
        importlib.import_module("torchsep.mne")


def test_importing_torchsep_imports_no_mne():
    code = "import sys, torchsep; assert 'mne' in dir(torchsep) and 'mne' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_no_private_name_of_mne_is_used():
    nodes = list(ast.walk(ast.parse(Path(torchsep.mne.__file__).read_text("utf-8"))))
    names = [node.attr for node in nodes if isinstance(node, ast.Attribute)]
    names += [node.name for node in nodes if isinstance(node, ast.alias)]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    parts = {part for name in names for part in name.split(".")}
    assert {part for part in parts if part.startswith("_")} == {"__name__"}


@IMPERFECT
@pytest.mark.parametrize(("grade", "references"), [(0, False), (3, False), (1, True)])
def test_a_compensated_meg(data_dir, grade, references, tmp_path):
    raw = mne.io.read_raw(data_dir / "recordings/test_ctf_comp_raw.fif")
    raw.apply_gradient_compensation(grade)
    ica = assert_like_mne(raw, 5, least=0, made={"allow_ref_meg": references})
    assert ("ref_meg" in ica.get_channel_types()) == references
    ica.save(tmp_path / "a-ica.fif")
    assert_allclose(sources_of(read_ica(tmp_path / "a-ica.fif"), raw), sources_of(ica, raw))
    with pytest.raises(RuntimeError, match="Compensation grade"):
        ica.get_sources(raw.apply_gradient_compensation(2))


@IMPERFECT
@pytest.mark.parametrize(
    ("name", "n_components"),
    [
        ("test_bdf_stim_channel.bdf", None),
        ("short_psg.edf", 3),
        ("test_old_layout_latin1_software_filter.vhdr", 6),
    ],
)
def test_real_files(data_dir, name, n_components):
    assert_like_mne(mne.io.read_raw(data_dir / "recordings" / name), n_components, least=0)


def test_a_real_eeg_has_the_blinks_that_mne_finds(data_dir):
    x = 1e-6 * np.fromfile(data_dir / "eeg/eeglab_data.fdt", "<f4").reshape(-1, 32).T
    kinds = ["eog" if index in (1, 5) else "eeg" for index in range(32)]
    raw = mne.io.RawArray(x, mne.create_info(32, 128, kinds)).filter(1, None, picks="all")
    raw.set_eeg_reference()
    ours, theirs = fit_ica(raw), ICA(rng=0).fit(raw)
    assert ours.n_components_ == theirs.n_components_ == 29
    blinks = [sources_of(ica, raw)[ica.find_bads_eog(raw)[0][:1]] for ica in (ours, theirs)]
    assert likeness(*blinks) > 0.95
