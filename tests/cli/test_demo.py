import re
import sys
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from torchsep.cli import demo_scenes


@pytest.mark.slow
def test_the_demo_shows_real_gains_and_keeps_an_earlier_figure(torchsep):
    Path("torchsep-demo.png").write_text("earlier")
    printed = torchsep("demo")

    def figure(label):
        return float(re.search(rf"{label} +(-?\d+\.\d)", printed)[1])

    assert figure("image-general, trained") > figure("PlugAndPlay, classical") + 0.3
    assert figure("counts 2 talkers") > figure("first microphone") + 10
    assert figure("EMMAP") > figure("support") - 3
    assert figure("training steps") < figure("untrained") - 3
    assert figure("separated") > 60
    assert Path("torchsep-demo.png").read_text() == "earlier"
    assert Path("torchsep-demo-2.png").read_bytes().startswith(b"\x89PNG")


def test_without_scikit_image_the_photographs_are_skipped(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "skimage", None)
    demo_scenes._separate_photographs(Figure())
    assert "[images] extra" in capsys.readouterr().out
