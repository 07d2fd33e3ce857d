"""Install torchsep from a wheel and from a git URL, outside the checkout, and use each.

The new environments borrow this one's other packages, so that torch is not installed three times.
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
USE = """
import sys, torch, torchsep as ts
assert ts.__file__.startswith(sys.prefix), ts.__file__
assert len([ts.pretrained(name) for name in ts.list_pretrained()]) == int(sys.argv[1])
assert ts.pretrained("alista-spiky")(torch.ones(4), torch.eye(4, 8)).isfinite().all()
"""
MIX = """
import numpy as np, soundfile
t = np.arange(16_000) / 16_000
sweeps = np.sin(2 * np.pi * np.outer(t * (1 + t), [300, 900, 2000]))
soundfile.write("mix.wav", 0.3 * sweeps @ [[0.97, 0.26], [0.71, 0.71], [0.26, 0.97]], 16_000)
"""


def check(requirement, folder):
    def run(*command):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        subprocess.run(command, cwd=folder, env=environment, check=True)

    venv.create(folder / "venv")
    python, torchsep = folder / "venv/bin/python", folder / "venv/bin/torchsep"
    run(*PIP, "--python", python, "install", "--no-deps", requirement)
    (packages,) = folder.glob("venv/lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run(python, "-c", USE, str(len(list(ROOT.glob("checkpoints/*.safetensors")))))
    run(torchsep, "demo")
    run(python, "-c", MIX)
    run(torchsep, "separate", "mix.wav", "--sources=3", "--weights=speech-panned", "--out=out")
    assert (folder / "out/source_3.wav").exists()
    brief = ["--trainer.max_steps=3", "--trainer.enable_progress_bar=false"]
    run(torchsep, "fit", "--config", "configs/alista-spiky.yaml", *brief)
    assert (folder / "torchsep-demo.png").exists()
    assert (folder / "runs/alista-spiky/version_0/weights.safetensors").exists()


with tempfile.TemporaryDirectory() as name:
    scratch = Path(name)
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", scratch, ROOT], check=True)
    sources = {"wheel": next(scratch.glob("*.whl")), "git": f"git+{ROOT.as_uri()}"}
    for kind, requirement in sources.items():
        (scratch / kind).mkdir()
        check(requirement, scratch / kind)
        print(f"The package works when installed from {kind}.", flush=True)
