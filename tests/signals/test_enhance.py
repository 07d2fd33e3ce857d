import warnings

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import resample_poly

import torchsep as ts
from benchmarks import meetings_problems as problems
from benchmarks.room_problems import RATE, sdr_gain
from tests.contract.cuda import LikeCuda
from tests.nuisance.subjects_sound import in_a_room
from tests.problems import si_sdr, voices
from torchsep.signals.meetings import enhancement, surveying
from torchsep.signals.meetings.turns import Turns

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def meeting(data_dir):
    def make(talkers, microphones, rt60=0.25, snr=None, seconds=5):
        random = np.random.default_rng(7)
        dry = voices(data_dir / "speech/test", talkers, seconds * RATE, random)
        noise = None if snr is None else problems.kitchen(data_dir)
        seating = problems.simulated(random, talkers, microphones, rt60)
        return problems.meeting(dry, seating, random, noise, snr)

    return make


@pytest.mark.parametrize(
    ("talkers", "microphones", "rt60", "snr", "least"),
    [
        (2, 4, 0.4, 10, 10),
        (1, 4, 0.25, 5, 6),
        pytest.param(2, 2, 0.6, None, 9, marks=pytest.mark.slow),
        pytest.param(3, 8, 0.3, 20, 15, marks=pytest.mark.slow),
        pytest.param(3, 2, 0.2, None, 8, marks=pytest.mark.slow),
    ],
)
def test_it_counts_and_cleans_the_talkers(talkers, microphones, rt60, snr, least, meeting):
    room = meeting(talkers, microphones, rt60, snr, seconds=8)
    found = ts.enhance(room.x, RATE)
    assert found.shape == room.sources.shape
    assert sdr_gain(room, found) > least


@pytest.mark.parametrize("rate", [8000, 44_100])
def test_other_rates_serve_as_well(rate, meeting):
    room = meeting(2, 2, seconds=4)
    found = ts.enhance(resample_poly(room.x, rate, RATE, axis=1), rate, 2)
    assert sdr_gain(room, resample_poly(found, RATE, rate, axis=1)) > 8


def test_one_microphone_cleans_one_talker_and_says_that_it_cannot_separate(meeting):
    room = meeting(1, 2, snr=5)
    with pytest.warns(UserWarning, match="one microphone cannot separate") as caught:
        found = ts.enhance(room.x[0], RATE)
    assert caught[0].filename == __file__
    assert sdr_gain(room, found) > 3
    assert torch.equal(found, ts.enhance(room.x[:1], RATE, 1))
    with pytest.raises(ValueError, match=r"repeats the 1st.*one microphone cannot separate"):
        ts.enhance(room.x[[0, 0]], RATE, 2)


@pytest.mark.parametrize("microphones", [1, 4])
def test_a_clean_dry_recording_is_not_harmed(microphones, data_dir):
    voice = voices(data_dir / "speech/test", 1, 5 * RATE, np.random.default_rng(3))
    x = torch.cat([voice.roll(delay, 1) for delay in range(microphones)])
    found = ts.enhance(x + 1e-4 * torch.randn_like(x), RATE, 1 if microphones == 1 else None)
    assert len(found) == 1
    assert ts.metrics.snr(found, voice) > (22 if microphones == 1 else 40)


@pytest.mark.parametrize("channels", [1, 4])
def test_silence_and_steady_noise_hold_no_talkers(channels):
    hum = (torch.arange(24_000) * (2 * torch.pi * 100 / 8000)).sin()
    noise = torch.randn(channels, 24_000)
    for x, said in [(0 * noise, "silent"), (noise, "no speech"), (hum + 0.1 * noise, "no speech")]:
        with pytest.warns(UserWarning, match=said) as caught:
            assert ts.enhance(x, 8000).shape == (0, 24_000)
        assert len(caught) == 1


def test_a_kitchen_holds_no_talkers(data_dir):
    places, random = 0.05 * np.eye(3), np.random.default_rng(0)
    x = problems.diffuse(problems.kitchen(data_dir), places, 20 * RATE, random)
    with pytest.warns(UserWarning, match="no speech"):
        assert len(ts.enhance(x, RATE)) == 0


def test_separate_gives_a_lone_talker_in_noise_with_the_rooms_sound(data_dir, torchsep):
    random = np.random.default_rng(2)
    dry = voices(data_dir / "speech/test", 1, 4 * RATE, random)
    seating, noise = problems.simulated(random, 1, 4, 0.3), problems.kitchen(data_dir)
    room = problems.meeting(dry, seating, random, noise, 5, early=RATE)
    soundfile.write("array.wav", room.x.T, RATE, "FLOAT")
    assert "speech-mask" in torchsep("separate array.wav --sources 1 --out one")
    assert sdr_gain(room, soundfile.read("one/source_1.wav")[0][None]) > 2


def test_a_count_that_is_too_high_is_doubted(meeting):
    with pytest.warns(UserWarning, match="fewer than 2 talkers"):
        assert len(ts.enhance(meeting(1, 3).x, RATE, 2)) == 2


@pytest.mark.parametrize(("count", "least"), [(2, 50), pytest.param(3, 40, marks=pytest.mark.slow)])
def test_blocks_leave_no_seams(count, least, monkeypatch):
    """For three talkers there are no fixed filters, and the prior sees its whole block."""
    x = in_a_room(count, 2, 20 * 8000).x
    monkeypatch.setattr(surveying, "_SAMPLE_SECONDS", 12)
    whole = ts.enhance(x, 8000, count)
    monkeypatch.setattr(enhancement, "_BLOCK_VALUES", 1)
    monkeypatch.setattr(enhancement, "_LEAST_BLOCK_MARGINS", 3)
    assert ts.metrics.snr(ts.enhance(x, 8000, count), whole).min() > least


@pytest.mark.slow
def test_a_talker_who_speaks_once_is_found_and_all_keep_their_outputs(data_dir, monkeypatch):
    def clips(*sizes):
        return voices(data_dir / "speech/test", *sizes)

    room = problems.long_meeting(clips, problems.kitchen(data_dir), minutes=3, seed=1)
    monkeypatch.setattr(surveying, "_SAMPLE_SECONDS", 36)
    found = ts.enhance(room.x, RATE)
    assert len(found) == 3
    assert si_sdr(found, room.sources).min() > 3


@pytest.mark.slow
def test_units_precision_and_tf32_do_not_matter(tf32):
    x = in_a_room(2, 3, 24_000).x
    expected = ts.enhance(x, 8000, 2)
    with LikeCuda():
        rough = ts.enhance(x, 8000, 2)
    double = ts.enhance(1e6 * x.double().numpy(), 8000, 2)
    assert double.dtype == torch.float64
    for found in (rough, 1e-6 * double.float(), 1e6 * ts.enhance(1e-6 * x, 8000, 2)):
        assert ts.metrics.snr(found, expected).min() > 25


@pytest.mark.parametrize(
    ("shape", "arguments", "error"),
    [
        ((2, 4000), (8000,), "lasts 0.5 s"),
        ((2, 9000), (4000,), "sample rate"),
        ((2, 9000), (8000, 0), "n_sources"),
        ((2, 9000), (8000, 9), "8 is the most"),
        ((1, 2, 9000), (8000,), "shape"),
        ((9000, 2), (8000,), "transpose"),
    ],
)
def test_bad_arguments_are_refused_with_the_reason(shape, arguments, error):
    with pytest.raises(ValueError, match=error):
        ts.enhance(torch.randn(shape), *arguments)


@pytest.mark.slow
def test_the_real_array_holds_one_talker_with_quieter_pauses(data_dir):
    def contrast(sound):
        levels = sound[: 7 * RATE].view(-1, 800).square().mean(1).log10()
        return 10 * (levels.quantile(0.95) - levels.quantile(0.1))

    x = torch.tensor(soundfile.read(data_dir / "rooms/array/ami_one_talker.flac")[0].T)
    with warnings.catch_warnings(action="ignore"):
        (found,) = ts.enhance(x, RATE)
    assert contrast(found) > contrast(x[0]) + 6


def test_turns_bridge_short_pauses_and_ignore_crosstalk():
    gains = torch.zeros(2, 100)
    gains[0, 10:20] = gains[0, 25:40] = gains[0, 90:] = gains[1, 35:70] = 1
    turns = Turns(1000)
    for block in ((gains + 0.1 * gains.flip(0)).repeat_interleave(100, 1)).split(777, 1):
        turns.add(block)
    assert turns.spans() == [[(1.0, 4.0), (9.0, 10.0)], [(3.5, 7.0)]]
