"""The shipped weights do what their cards say, and meet their targets."""

import re
from functools import cache

import pytest

import torchsep as ts
from benchmarks import crowds, image_problems, room_problems
from tests.contract.cases import pretrained
from train import general, grid, speech_panned, speech_room, unmix_spectra, vamp_clustered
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


def test_every_checkpoint_has_a_card_that_begins_with_when_to_use_it():
    assert set(ts.list_pretrained()) == set(CARDS)
    for name in CARDS:
        card = (CHECKPOINTS / f"{name}.md").read_text(encoding="utf-8")
        assert card.startswith(f"# {name}\n\nUse it ")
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
    net, test, score = pretrained(name), batches(name, "test"), Scorer(name)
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
    return [speech_panned.score(s, cases, blind) for s in (pretrained("speech-panned"), None)]


@pytest.mark.slow
@pytest.mark.parametrize("blind", [False, True])
def test_speech_panned_matches_its_card(blind, data_dir):
    measured, _ = speech_panned_and_default(blind)
    assert measured == pytest.approx(figures("speech-panned", "Trained network")[blind], abs=0.15)


@pytest.mark.parametrize("blind", [False, True])
def test_speech_panned_gains_6_db(blind, data_dir):
    measured, default = speech_panned_and_default(blind)
    assert measured > default + 6


@pytest.mark.slow
@pytest.mark.parametrize("label", vamp_clustered.CLUSTERED | vamp_clustered.INDEPENDENT)
def test_vamp_clustered_gains_6_db_on_runs_and_loses_under_1_without(label):
    net, runs = pretrained("vamp-clustered"), label in vamp_clustered.CLUSTERED
    test = vamp_clustered.problems((vamp_clustered.CLUSTERED | vamp_clustered.INDEPENDENT)[label])
    measured, rival = (
        vamp_clustered.error(lambda batch, s=solver: batch.solve(s).value, test)
        for solver in (net, ts.VAMP() if runs else ts.VAMP(max_iter=net.max_iter, tol=0))
    )
    assert measured == pytest.approx(figures("vamp-clustered", label)[0], abs=0.3)
    assert measured < rival + (-6 if runs else 1)


@pytest.mark.slow
def test_speech_room_matches_its_card_and_beats_classical_iva(data_dir):
    rooms = list(room_problems.rooms(data_dir))
    learned, plain = (speech_room.gains(s, rooms) for s in (pretrained("speech-room"), ts.IVA()))
    assert learned.mean() == pytest.approx(figures("speech-room", "Trained network")[0], abs=0.3)
    assert learned.mean() > plain.mean() + 1
    assert min(plain.min(), learned.min()) > 3


@pytest.mark.slow
def test_speech_crowd_matches_its_card_and_beats_classical_fca(data_dir):
    rooms = list(crowds.crowds(data_dir))
    net = ts.pretrained("speech-crowd")
    learned, plain = (speech_room.gains(solver, rooms) for solver in (net, ts.FCA()))
    assert learned.mean() == pytest.approx(figures("speech-crowd", "Trained network")[0], abs=0.3)
    assert plain.mean() > 11.5
    assert learned.mean() > plain.mean() + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "target"), list(zip(image_problems.NAMES, (27.3, 32.8, 37.8, 32.0), strict=True))
)
def test_image_general_matches_its_card_and_meets_its_target(problem, target, data_dir):
    measured = image_problems.score(
        pretrained("image-general"), image_problems.published(data_dir, problem)
    )
    column = image_problems.NAMES.index(problem)
    assert measured == pytest.approx(figures("image-general", "Trained network")[column], abs=0.03)
    assert measured >= target


@pytest.mark.slow
@pytest.mark.parametrize(("column", "problem"), list(enumerate(image_problems.NAMES)))
def test_image_general_2_matches_its_card_and_beats_the_first(column, problem, data_dir):
    name = "image-general-2"
    measured = image_problems.score(pretrained(name), image_problems.published(data_dir, problem))
    assert measured == pytest.approx(figures(name, "Trained network")[column], abs=0.03)
    assert measured > figures("image-general", "Trained network")[column]


@pytest.mark.parametrize("problem", ["2x downsampling", "Radon, 30 views, noise 0.2"])
def test_image_general_keeps_up_on_operators_that_it_never_saw(problem):
    problems = [image_problems.unseen()[problem]]
    learned, plain = (
        image_problems.score(s, problems) for s in (pretrained("image-general"), ts.PlugAndPlay())
    )
    assert learned > plain - 0.5


@pytest.mark.parametrize("snr", [30, 40])
def test_unmix_spectra_gains_1_db_on_unseen_spectra(snr, data_dir):
    learned, exact = (
        unmix_spectra.score(solver, unmix_spectra.unseen_library(), 5, snr)
        for solver in (pretrained("unmix-spectra"), ts.NNLS(sum_to_one=True))
    )
    column = unmix_spectra.SNRS.index(snr)
    assert learned == pytest.approx(figures("unmix-spectra", "Trained network")[column], abs=0.1)
    assert learned > exact + 1


@pytest.mark.parametrize(
    ("setting", "target"),
    list(zip(general.PROBLEMS["alista-general"][1], (-44, -110, -22, -38, -36.5), strict=True)),
    ids=str,
)
def test_alista_general_meets_its_targets(setting, target):
    assert general.error(pretrained("alista-general"), general.problems(*setting)) <= target


@pytest.mark.slow
@pytest.mark.parametrize("name", general.PROBLEMS)
def test_a_general_network_is_never_much_worse_than_its_untrained_solver(name):
    net, cells = pretrained(name), list(grid.sparse_cells(grid.SIZES[:2]))
    trained, plain = (grid.figures(s, cells) for s in (net, classical(name).unroll(net.max_iter)))
    assert max(trained[cell] - plain[cell] for cell in plain) <= 0.5


def test_irls_general_keeps_up_with_irls_spiky_on_that_networks_own_problem():
    test = batches("irls-spiky", "test")
    assert general.error(pretrained("irls-general"), test) <= general.error(
        pretrained("irls-spiky"), test
    )
