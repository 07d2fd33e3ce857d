"""What `separate` and the command repair, what they say, and that clean data pass in silence."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

import torchsep as ts
from benchmarks import room_problems
from tests.contract.cuda import LikeCuda
from tests.nuisance.subjects_sound import RATE, SQUARE, TALL, THREE, babble, in_a_room, like_an_eeg
from tests.problems import panned_voices, si_sdr, sparse_sources, voices, waveforms
from torchsep.signals import applying, looking
from torchsep.signals.recording import Recording
from torchsep.signals.samples import Mender
from torchsep.signals.transforms import STFT

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def separated(x, *arguments, saying, rate=RATE, **options):
    with pytest.warns(UserWarning, match=saying), torch.no_grad():
        return ts.separate(x, *arguments, rate=rate, **options)


def with_channel(x, place, channel):
    return torch.cat([x[:place], channel[None], x[place:]])


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize(
    ("make", "saying"),
    [
        (lambda x: 0 * x[0] + 0.25, "is dead"),
        (lambda x: x.std() * torch.randn_like(x[0]), "only hiss"),
        (lambda x: babble(1)[0], "shares no sound"),
    ],
)
def test_a_room_without_its_useless_channel_is_the_room(place, make, saying):
    x = in_a_room().x
    found = separated(with_channel(x, place, make(x)), saying=f"{place + 1}.. channel.*{saying}")
    torch.testing.assert_close(found, ts.separate(x, rate=RATE))
    assert ts.metrics.snr(found.sum(0, keepdim=True), x[:1]) > 40


def test_a_mixdown_is_left_out_of_a_room():
    x = in_a_room().x
    found = separated(with_channel(x, 2, x.mean(0)), saying="3rd channel, which repeats a sum")
    torch.testing.assert_close(found, ts.separate(x, rate=RATE))


@pytest.mark.parametrize(("gain", "dither"), [(1, 0), (-0.3, 0), (1, 3e-5), (0, 0)])
def test_mono_saved_as_stereo_is_refused_or_named(gain, dither):
    mono = babble(3).sum(0)
    x = torch.stack([mono, gain * mono + dither * torch.randn_like(mono)])
    for options in ({"n_sources": 3}, {"n_sources": 2}, {"room": True}):
        with pytest.raises(ValueError, match=r"mono.*2nd channel"):
            ts.separate(x, rate=RATE, **options)
    assert si_sdr(separated(x, saying="nothing to separate"), mono[None]) > 50


def test_a_refusal_names_the_channel_that_was_left_out():
    for x, options in (
        (in_a_room().x, {"solver": ts.IVA()}),
        (like_an_eeg().x, {"transform": None}),
    ):
        with pytest.raises(ValueError, match="2nd channel, which is dead"):
            ts.separate(with_channel(x, 1, 0 * x[0]), n_sources=len(x) + 1, **options)


@pytest.mark.parametrize(("talkers", "least"), [(2, 22), (3, 15)])
def test_a_far_quieter_talker_does_not_split_a_loud_one(talkers, least):
    images = in_a_room(talkers, talkers).truth
    images[-1] *= 1e-3
    with warnings.catch_warnings(action="ignore"):
        found = ts.separate(x := images.sum(0), rate=RATE)
    assert si_sdr(found, images[:-1, 0]).min() > least
    assert ts.metrics.snr(found.sum(0, keepdim=True), x[:1]) > 30
    assert (found.norm(dim=1).diff() < 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("decibels", [-30, -60])
def test_a_far_quieter_voice_spoils_no_other(data_dir, decibels):
    for mixing, sources in panned_voices(data_dir / "speech/train", 3):
        sources = sources - sources.mean(1, keepdim=True)
        even = si_sdr(ts.separate(mixing @ sources, mixing), sources)[:2]
        sources[2] *= 10 ** (decibels / 20)
        assert (si_sdr(ts.separate(mixing @ sources, n_sources=3), sources[:2]) > even - 3).all()
    dry = voices(data_dir / "speech/train", 2, 96_000, np.random.default_rng(0))
    dry[1] *= 10 ** (decibels / 20)
    room = room_problems.measured(data_dir, dry, (-30, 30))
    found = separated(room.x, saying="no separate source for the 2nd output", rate=16_000)
    assert si_sdr(found[:1], room.sources[:1]) > 25


def test_channels_that_do_not_belong_together_are_announced():
    x = torch.stack([in_a_room().x[0], in_a_room().x[1]])
    separated(x, saying="share no sound")


def test_more_sources_than_outputs_are_announced():
    separated(THREE @ babble(3), saying="probably failed")
    separated(in_a_room(3, 3).x, saying="probably failed", n_sources=2)
    separated(torch.randn(3, 3) @ babble(3), saying="probably failed", n_sources=2)
    with pytest.warns(UserWarning, match="more sources than n_sources"):
        ts.estimate_mixing(THREE.double() @ sparse_sources(3, 4000, activity=0.1), 2)


def test_a_channel_that_contradicts_the_matrix_is_left_out_or_named():
    sources = babble(2, 8000)
    for gain in (0, 0.003, 0.5, -1, 30):
        x = TALL @ sources * torch.tensor([[1], [1], [gain], [1]])
        torch.testing.assert_close(separated(x, TALL, saying="left out the 3rd"), sources)
    separated(TALL[[1, 0, 2]] @ sources, TALL[:3], saying="check their order")
    separated(SQUARE @ sources * torch.tensor([[1], [0.003]]), SQUARE, saying="2nd channel.*quiet")
    separated(sources[[0, 0]], THREE[:, ::2], saying="cannot explain the 2nd channel")
    # A silent source explains a silent channel, and a single source a repeated one.
    sources[1] = 0
    for mixing in (torch.eye(2), SQUARE):
        torch.testing.assert_close(ts.separate(mixing @ sources, mixing), sources)


def overwritten(x, value, count=20):
    x = x.clone()
    x[1, torch.randint(x.shape[1], (count,))] = value
    return x


@pytest.mark.parametrize(
    ("spoil", "saying", "gain"),
    [
        (lambda x: overwritten(x, 1.5), "wild", 20),
        (lambda x: overwritten(x, 1e6, 100), "wild", 100),
        (lambda x: overwritten(x, 0, 100), "dropouts", 5),
        (lambda x: overwritten(x, torch.inf), "NaN or Inf", 5),
        (lambda x: x.clamp(-0.3, 0.3), "clipped", 0),
    ],
)
def test_faulty_samples_are_filled_in_and_no_others(spoil, saying, gain):
    x, mender = in_a_room().x, Mender(sound=True)
    spoiled = spoil(x)
    mended = mender(spoiled)
    assert saying in mender.notes()[0]
    before, after = ((y.nan_to_num(0, 0) - x).norm() for y in (spoiled, mended))
    assert 20 * (before / after).log10() > gain
    assert (mended != spoiled).sum() <= 3 * (spoiled != x).sum()


def test_too_many_missing_samples_are_refused_and_a_few_keep_gradients_finite():
    x = SQUARE @ babble(2, 4000)
    with pytest.raises(ValueError, match="x contains NaN"):
        ts.separate(overwritten(x, torch.nan, 1000))
    x = overwritten(x, torch.nan).requires_grad_()
    with pytest.warns(UserWarning, match="missing samples"):
        ts.separate(x, SQUARE).square().sum().backward()
    assert x.grad.isfinite().all()
    assert x.grad.any()


@pytest.mark.parametrize("length", [300, 5000, 40_000])
def test_spikes_plateaus_and_zeros_of_sources_are_no_faults(length):
    square_waves = (torch.arange(length) * torch.tensor([[0.01], [0.023], [0.05]])).sin().sign()
    for sources in (
        *(sparse_sources(3, length, activity=share).float() for share in (0.3, 0.02)),
        torch.randn(3, length) ** 3,
        torch.randn(3, length) / torch.randn(3, length),
        torch.randn(3, length).sign(),
        waveforms(length)[:3].float(),
        square_waves,
    ):
        for mixing in (torch.rand(3, 3) + 0.5 * torch.eye(3) + 0.3, torch.randn(3, 3).svd().U):
            seen = looking.look(Recording(mixing @ sources, torch.device("cpu")), None)
            assert not any([seen.notes(), seen.faults(), seen.strangers, seen.tone])


def test_a_real_eeg_and_real_speech_need_no_repair(data_dir):
    eeg = np.fromfile(data_dir / "eeg/eeglab_data.fdt", "<f4").reshape(-1, 32).T.copy()
    array = soundfile.read(data_dir / "rooms/array/ami_one_talker.flac", dtype="float32")[0].T
    pairs = [mixing @ sources for mixing, sources in panned_voices(data_dir / "speech/train", 20)]
    for x, rate in ((eeg, None), (eeg, 128), (array, 16_000), *((x, 16_000) for x in pairs)):
        seen = looking.look(Recording(torch.as_tensor(x), torch.device("cpu")), rate)
        assert not any([seen.notes(), seen.faults(), seen.strangers, seen.tone])


def test_excerpts_come_from_the_spans_alone():
    x = Recording(torch.arange(1000.0)[None], torch.device("cpu"), spans=[(10, 50), (700, 900)])
    assert x.excerpts(240, 30)[0].tolist() == [*range(10, 50), *range(700, 900)]
    assert x.excerpts(100, 50)[0].tolist() == [*range(10, 50), *range(700, 710), *range(850, 900)]


def test_the_command_streams_a_long_imperfect_room_and_reports(torchsep, monkeypatch):
    monkeypatch.setattr(looking, "_SAMPLE_VALUES", 1)
    monkeypatch.setattr(applying, "_BLOCK_VALUES", 1)
    scene, talk = in_a_room(), slice(300_000, 332_000)
    x = 0.03 * scene.x.std() * torch.randn(2, 800_000)
    x[:, talk] = scene.x
    x = with_channel(x * torch.tensor([[1], [0.01]]) + 0.02, 0, 3e-5 * torch.randn(800_000))
    x[1, 310_000] = 5
    soundfile.write("room.wav", x.T, RATE, "FLOAT")
    with warnings.catch_warnings(action="always"):
        printed = torchsep("separate room.wav --out out")
    report = json.loads(Path("out/report.json").read_text())
    assert (report["channels"], report["left_out"], report["room"]) == (3, [1], True)
    for word in ("hiss", "offset", "gain", "room tone", "wild"):
        assert all(
            word in text for text in (printed, str(report["notes"]), str(report["warnings"]))
        )
    found = np.stack([soundfile.read(f"out/source_{number}.wav")[0] for number in (1, 2)])
    assert si_sdr(found[:, talk], scene.truth[:, 0]).min() > 20


@pytest.mark.parametrize("count", [2, 3])
def test_the_written_matrix_has_a_row_for_every_channel(torchsep, count):
    x = THREE[:, :count] @ babble(count, 16_000) * torch.tensor([[1], [0.01]])
    x = torch.stack([0 * x[0], x[0], x[1], -0.5 * x[0]])
    soundfile.write("mix.wav", x.T, RATE, "FLOAT")
    with warnings.catch_warnings(action="ignore"):
        torchsep(f"separate mix.wav --out out --sources {count}")
    mixing = np.genfromtxt("out/mixing.csv", delimiter=",", skip_header=1)[:, -count:]
    found = np.stack([soundfile.read(path)[0] for path in sorted(Path("out").glob("*.wav"))])
    assert not mixing[0].any()
    assert ts.metrics.snr(mixing[1:] @ found, x[1:]).min() > 30


def test_each_item_of_a_batch_is_screened_by_itself():
    x = in_a_room(2, 3).x
    toned = torch.cat([x[:, :16_000], 1e-3 * torch.randn(3, 16_000)], 1)
    hissing = with_channel(x[1:], 0, 1e-4 * torch.randn(32_000))
    items = [x, x * torch.tensor([[1], [0.003], [1]]), toned, hissing, overwritten(x, 30.0, 3)]
    spectra = torch.stack([STFT(1024).analyse(item.double()) for item in items])
    together = ts.IVA(2).solve(spectra)
    for item, found in zip(spectra, together.value, strict=True):
        torch.testing.assert_close(found, ts.IVA(2).solve(item).value, rtol=1e-6, atol=1e-6)
    assert "clicks" in together.cautions[0]
    assert not ts.IVA(2).solve(spectra[:4]).cautions

    sources = sparse_sources(3, 3, 4000, activity=0.1) + 1e-3 * torch.randn(3, 3, 4000)
    sources[1, 2] *= 1e-3
    x = THREE.double() @ sources + torch.tensor([0, 0, 5])[:, None, None]
    for item, found in zip(x, ts.estimate_mixing(x, 3), strict=True):
        torch.testing.assert_close(found, ts.estimate_mixing(item, 3))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["speech-room", "speech-panned", "ICA"])
def test_tf32_and_autocast_change_nothing_that_matters(data_dir, name):
    if name == "speech-room":
        _, x, sources = room_problems.recorded(data_dir)
    else:
        count = 2 if name == "ICA" else 3
        mixing, sources = next(panned_voices(data_dir / "speech/test", 1, count))
        x = mixing @ sources
    solver = None if name == "ICA" else ts.pretrained(name)

    @torch.no_grad()
    def quality():
        found = ts.separate(x, rate=16_000, solver=solver, n_sources=len(sources))
        return si_sdr(found, sources).clamp(max=60)

    exact = quality()
    torch.set_float32_matmul_precision("high")
    try:
        with LikeCuda(), torch.autocast("cpu"):
            torch.testing.assert_close(quality(), exact, rtol=0, atol=0.3)
    finally:
        torch.set_float32_matmul_precision("highest")
