"""The shipped weights do what their cards say, and meet their targets."""

import re

import pytest

import torchsep as ts
from train.cards import OUTSIDE
from train.rebuild import CHECKPOINTS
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
    assert set(ts.list_pretrained()) == set(OUTSIDE) == set(TARGETS)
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
