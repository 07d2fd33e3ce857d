import re
from pathlib import Path

import pytest

import torchsep as ts
from torchsep import training

ROOT = Path(__file__).parents[1]
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in p.read_text("utf-8")
]
SLOW = {"tutorial.md": pytest.mark.slow}


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=SLOW.get(page.name, ())) for page in PAGES]
)
def test_the_snippets_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for snippet in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(snippet, page.name, "exec"), names)
    assert "torch" in names or "ts" in names


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"::: torchsep\.(\S+)", (ROOT / "docs/api.md").read_text("utf-8")))
    assert listed >= {*ts.__all__, *(f"training.{name}" for name in training.__all__)}
    helpers = set(ts.extend.__all__) - {"RUNNING", "Solution", "Status"}
    assert listed >= {f"extend.{name}" for name in helpers}
