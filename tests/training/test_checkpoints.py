"""The shipped weights do what their cards say, and meet their targets."""

import re
from functools import cache

import pytest

import torchsep as ts
from benchmarks import room_problems
from train import speech_panned, speech_room, vamp_clustered
from train.rebuild import CARDS, CHECKPOINTS
from train.scoring import Scorer, batches, classical

# The most that each network's error may be, in dB: a number, or a margin on a row of its card.
TARGETS = {
    "emmap-spiky": ("Oracle", 3),
    "irls-spiky": (None, -26),
    "alista-spiky": (None, -80),
    "vamp-correlated": ("Tuned", 0),
    "ista-nonnegative": ("Tuned", -3),
    "relative-newton-spiky": (None, -65),
    "nonnegative-ica": ("Classical", 0),
    "lm-peaks": ("Tuned", 0),
}


def test_every_checkpoint_has_a_config_a_card_and_a_target():
    assert (
        set(ts.list_pretrained())
        == set(CARDS)
        == {
            *TARGETS,
            "image-general",
            "speech-panned",
            "speech-room",
            "unmix-spectra",
            "vamp-clustered",
        }
    )
    with pytest.raises(ValueError, match="emmap-spiky"):
        ts.pretrained("emmap")


@pytest.mark.parametrize("name", TARGETS)
def test_a_checkpoint_matches_its_card(name):
    card = (CHECKPOINTS / f"{name}.md").read_text(encoding="utf-8")
    rows = {
        word: float(value)
        for word, value in re.findall(r"^\| (\w+)[^|]*\| (\S+) \|$", card, re.M)
        if value[-1].isdigit()
    }
    net, test, score = ts.pretrained(name), batches(name, "test"), Scorer(name)
    assert (
        repr(net).split("schedule")[0]
        == repr(classical(name).unroll(net.max_iter)).split("schedule")[0]
    )
    measured = score(net, test)
    # Another processor rounds otherwise, which shows most where the error is smallest.
    assert measured == pytest.approx(rows["Trained"], rel=0.02)
    row, margin = TARGETS[name]
    assert measured <= rows.get(row, 0) + margin


def figures(name, label):
    """The numbers in the first row of a card that has that label."""
    card = (CHECKPOINTS / f"{name}.md").read_text(encoding="utf-8")
    row = next(line for line in card.splitlines() if line.startswith(f"| {label} |"))
    return [float(cell) for cell in row.split("|")[2:-1]]


@cache
def speech_panned_and_default(blind):
    cases = speech_panned.problems()
    return [speech_panned.score(s, cases, blind) for s in (ts.pretrained("speech-panned"), None)]


@pytest.mark.parametrize("blind", [False, True])
def test_speech_panned_matches_its_card(blind, data_dir):
    measured, _ = speech_panned_and_default(blind)
    assert measured == pytest.approx(figures("speech-panned", "Trained network")[blind], abs=0.15)


@pytest.mark.parametrize("blind", [False, True])
def test_speech_panned_gains_6_db(blind, data_dir):
    measured, default = speech_panned_and_default(blind)
    assert measured > default + 6


@pytest.mark.parametrize("label", vamp_clustered.CLUSTERED | vamp_clustered.INDEPENDENT)
def test_vamp_clustered_gains_6_db_on_runs_and_loses_under_1_without(label):
    net, runs = ts.pretrained("vamp-clustered"), label in vamp_clustered.CLUSTERED
    test = vamp_clustered.problems((vamp_clustered.CLUSTERED | vamp_clustered.INDEPENDENT)[label])
    measured, rival = (
        vamp_clustered.error(lambda batch, s=solver: batch.solve(s).value, test)
        for solver in (net, ts.VAMP() if runs else ts.VAMP(max_iter=net.max_iter, tol=0))
    )
    assert measured == pytest.approx(figures("vamp-clustered", label)[0], abs=0.3)
    assert measured < rival + (-6 if runs else 1)


def test_speech_room_matches_its_card_and_beats_classical_iva(data_dir):
    rooms = list(room_problems.rooms(data_dir))
    learned, plain = (speech_room.gains(s, rooms) for s in (ts.pretrained("speech-room"), ts.IVA()))
    assert learned.mean() == pytest.approx(figures("speech-room", "Trained network")[0], abs=0.3)
    assert learned.mean() > plain.mean() + 1
    assert min(plain.min(), learned.min()) > 3
