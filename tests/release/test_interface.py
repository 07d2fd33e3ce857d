"""Programs and command lines that were written for a release keep working."""

import pytest

from tests.release.interface import attributes, flags, parameters, public_object
from tests.release.releases import entries, files, label

# A default that has become None, which stands for the old value in every released call.
NOW_NONE = {"separate": "frame"}
SLOW_PAGES = ("priors", "images")


def each_entry(file):
    cases = [pytest.param(k, v, id=f"{release.name}-{k}") for release, k, v in entries(file)]
    return pytest.mark.parametrize(("name", "released"), cases)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] if page.stem in SLOW_PAGES else [])
        for page in files("manual/*")
    ],
    ids=label,
)
def test_the_released_manual_still_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    exec(compile(page.read_text("utf-8"), page.name, "exec"), names)
    assert "torch" in names or "ts" in names


@each_entry("signatures.json")
def test_released_arguments_keep_their_names_places_and_defaults(name, released):
    released, present = (
        [p for p in listed if not p[0].startswith("_")]
        for listed in (released, parameters(public_object(name)))
    )
    released = [[n, kind, "None" if NOW_NONE.get(name) == n else d] for n, kind, d in released]
    positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert present[: len(positional)] == positional
    assert all(parameter in present for parameter in released)
    added = [p for p in present if p not in released and not p[1].startswith("VAR")]
    assert all("_empty" not in default for _, _, default in added)


@each_entry("fields.json")
def test_a_result_keeps_its_fields(name, released):
    assert set(released) <= set(attributes(public_object(name)))


@each_entry("codes.json")
def test_a_status_keeps_its_code(name, released):
    assert public_object(name) == released


@each_entry("imports.json")
def test_a_released_import_gives_the_public_object(name, released):
    names = {}
    exec(released, names)
    assert names[name.rpartition(".")[2]] is public_object(name.removeprefix("torchsep."))


@each_entry("flags.json")
def test_a_command_keeps_its_flags(name, released):
    assert set(released) <= set(flags(name))
