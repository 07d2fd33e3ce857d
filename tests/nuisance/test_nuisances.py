"""What should not matter does not: quality is kept to 3 dB, or the cause is named."""

import functools
import re
import warnings
from importlib import import_module
from pathlib import Path

import pytest
import torch

import torchsep as ts
from tests.nuisance import channels

FILES = [
    import_module(f"tests.nuisance.{path.stem}")
    for path in sorted(Path(__file__).parent.glob("subjects_*.py"))
]
SUBJECTS = [subject for file in FILES for subject in file.SUBJECTS]
NUISANCES = [n for file in (channels, *FILES) for n in getattr(file, "NUISANCES", ())]
PAIRS = [(s, n) for s in SUBJECTS for n in NUISANCES if s.kind == n.kind]
FRONT_DOORS = [ts.separate, ts.enhance, ts.restore]


def outcome(subject, scene):
    """The quality, or -inf for a refusal, and everything that the user was told."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            quality, refusal = float(subject.quality(scene)), []
        except ValueError as error:
            quality, refusal = -torch.inf, [str(error)]
    return quality, [*(str(warning.message) for warning in caught), *refusal]


@functools.cache
def clean(subject):
    torch.manual_seed(0)
    scene = subject.draw()
    return scene, *outcome(subject, scene)


@pytest.mark.parametrize("subject", SUBJECTS, ids=lambda subject: subject.name)
def test_clean_data_are_solved_without_a_word(subject):
    _, quality, told = clean(subject)
    assert not told
    assert quality >= subject.least


@pytest.mark.parametrize(("subject", "nuisance"), PAIRS, ids=lambda part: part.name)
def test_a_nuisance_is_repaired_or_named(subject, nuisance):
    scene, expected, _ = clean(subject)
    torch.manual_seed(1)
    quality, told = outcome(subject, nuisance.spoil(scene))
    named = nuisance.name in subject.tells and re.search(nuisance.cause, " ".join(told))
    assert named or quality >= min(expected - 3, subject.enough), told


def test_every_solver_and_front_door_is_a_subject():
    public = [getattr(ts, name) for name in ts.__all__]
    solvers = [kind for kind in public if isinstance(kind, type) and issubclass(kind, ts.Solver)]
    covered = [ts.Solver, *(subject.covers for subject, _ in PAIRS)]
    assert not [each for each in (*solvers, *FRONT_DOORS) if each not in covered]


def test_a_subject_tells_only_of_nuisances_that_exist():
    for subject in SUBJECTS:
        assert set(subject.tells) <= {n.name for n in NUISANCES if n.kind == subject.kind}
