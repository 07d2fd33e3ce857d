"""Record what a release stores and answers, for test_release.py to hold later ones to.

Run it with the released checkout first on the path, into a new folder:

    PYTHONPATH=RELEASED_CHECKOUT python tests/release/record.py tests/release/vN

A folder is written once, by its release, and never again.
"""

import hashlib
import inspect
import json
import re
import shutil
import subprocess
import sys
import tempfile
from functools import reduce
from pathlib import Path

import numpy as np
import torch

import torchsep as ts

# A name for the file: the class, its options, and the problems that it answers.
SOLVERS = {
    "emmap": ("EMMAP", {}, ["wide", "complex"]),
    "emmap-given": ("EMMAP", {"activity": 0.1, "source_std": 1, "noise_std": 0.01}, ["wide"]),
    "exhaustive-map": ("ExhaustiveMAP", {"noise_std": 0.01}, ["few"]),
    "iht": ("IHT", {"sparsity": 3}, ["wide", "convolution"]),
    "iht-lstsq": ("IHT", {"sparsity": 3, "init": "lstsq"}, ["complex"]),
    "irls": ("IRLS", {}, ["wide", "complex", "convolution"]),
    "irls-noise": ("IRLS", {"p": 0.5, "noise_std": 0.01, "loading": 0.05}, ["wide", "tall"]),
    "irls-sparsity": ("IRLS", {"sparsity": 3}, ["wide"]),
    "irls-regularized": ("IRLS", {"method": "regularized"}, ["wide"]),
    "ista": ("ISTA", {}, ["wide", "tall", "complex", "convolution"]),
    "ista-plain": ("ISTA", {"penalty": 0.02, "momentum": False, "continuation": False}, ["wide"]),
    "ista-nonnegative": ("ISTA", {"nonnegative": True, "step": 0.9}, ["nonnegative"]),
    "ista-groups": ("ISTA", {"groups": 2}, ["wide", "complex"]),
    "ista-labels": ("ISTA", {"groups": [7, 7, 1, 1, 1, 3, 3, 7], "nonnegative": True}, ["few"]),
    "ista-analytic": ("ISTA", {"matrix": "analytic"}, ["wide", "complex"]),
    "ista-analytic-plain": ("ISTA", {"matrix": "analytic", "momentum": False}, ["wide"]),
    "ista-learned": ("ISTA", {"matrix": "learned", "shape": [24, 36]}, ["wide"]),
    "vamp": ("VAMP", {}, ["wide", "tall", "complex"]),
    "vamp-given": ("VAMP", {"activity": 0.1, "source_std": 1, "noise_std": 0.01}, ["wide"]),
    "vamp-nonnegative": ("VAMP", {"nonnegative": True, "damping": 0.8}, ["nonnegative"]),
    "relative-newton": ("RelativeNewtonICA", {}, ["peaked"]),
    "relative-newton-early": ("RelativeNewtonICA", {"warm_up": 1}, ["peaked"]),
    "relative-newton-logcosh": (
        "RelativeNewtonICA",
        {"density": "logcosh", "n_components": 2, "warm_up": 1},
        ["peaked"],
    ),
    "relative-newton-modulus": (
        "RelativeNewtonICA",
        {"density": "modulus", "smoothing": 0.1, "memory": 0, "warm_up": 0},
        ["peaked"],
    ),
    "relative-newton-blocks": ("RelativeNewtonICA", {"block_size": 2}, ["peaked"]),
    "nonnegative-ica": ("NonNegativeICA", {}, ["exponential"]),
    "nonnegative-ica-geodesic": (
        "NonNegativeICA",
        {"method": "geodesic", "momentum": False},
        ["exponential"],
    ),
    "gradient-descent": ("GradientDescent", {}, ["decay"]),
    "newton": ("Newton", {}, ["decay"]),
    "gauss-newton": ("GaussNewton", {}, ["decay"]),
    "levenberg-marquardt": ("LevenbergMarquardt", {}, ["decay"]),
    "levenberg-marquardt-huber": (
        "LevenbergMarquardt",
        {"loss": "huber", "loss_scale": 0.02, "damping": 1, "up": 2, "down": 0.8},
        ["decay"],
    ),
}
SHIPPED = {
    "emmap-spiky": ["wide"],
    "irls-spiky": ["wide"],
    "alista-spiky": ["wide"],
    "vamp-correlated": ["wide"],
    "ista-nonnegative": ["nonnegative"],
    "relative-newton-spiky": ["peaked"],
    "nonnegative-ica": ["exponential"],
    "lm-peaks": ["decay"],
}
CONFIG = """\
model:
  solver: ISTA
  layers: 3
  options: {matrix: learned, shape: [8, 12]}
  loss: all
data:
  class_path: SparseData
  init_args: {observations: 8, sources: 12, activity: 0.2, batch_size: 8, steps_per_epoch: 5}
trainer:
  accelerator: cpu
  max_epochs: 1
  enable_progress_bar: false
"""


def draw_problems():
    def sparse(n, m, dtype=torch.float64, nonnegative=False):
        matrix = torch.randn(n, m, dtype=dtype) * (0.5 + torch.rand(m)) / n**0.5
        sources = torch.randn(2, m, dtype=dtype) * (torch.rand(2, m).argsort(1) < 3)
        clean = (sources.abs() if nonnegative else sources) @ matrix.T
        return clean + 0.01 * torch.randn_like(clean), matrix

    def mixed(sources):
        return ((torch.randn(3, 3) + 2 * torch.eye(3)).double() @ sources,)

    logs = torch.rand(2, 3, 200).double().log()
    t = torch.linspace(0, 3, 12).double().repeat(2, 1)
    truth = 1 + torch.rand(2, 2).double()
    y = truth[:, :1] * torch.exp(-truth[:, 1:] * t) + 0.02 * torch.randn_like(t)
    kernels = torch.randn(2, 3, 5).double()
    spikes = torch.randn(2, 3, 20).double() * (torch.rand(2, 60).argsort(1) < 3).view(2, 3, 20)
    notes = torch.randn(3, 6).double().repeat_interleave(100, 1)
    tones = (torch.tensor([[0.3], [1.1], [2.0]]).double() * torch.arange(600)).sin() * notes
    panning = torch.tensor([[0.97, 0.71, 0.26], [0.26, 0.71, 0.97]]).double()
    return {
        "wide": sparse(24, 36),
        "tall": sparse(30, 12),
        "few": sparse(6, 8),
        "small": sparse(8, 12),
        "complex": sparse(24, 36, torch.complex128),
        "nonnegative": sparse(24, 36, nonnegative=True),
        "convolution": (ts.Convolution(kernels)(spikes), kernels),
        "peaked": mixed(logs[0] ** 2 * torch.randn(3, 200).sign()),
        "exponential": mixed(-logs[1]),
        "decay": (truth * torch.tensor([0.7, 1.4]), t, y),
        "panned": (panning @ tones, panning),
    }


def answer(solver, problem, tensors):
    """What a solver, or `ts.separate` for None, gives on a recorded problem."""
    arguments = [tensors[key] for key in sorted(tensors) if key.startswith(f"input/{problem}/")]
    if solver is None:
        return ts.separate(*arguments, frame=64)
    if problem == "convolution":
        arguments[1] = ts.Convolution(arguments[1])
    if problem == "decay":
        arguments.insert(0, lambda p, t, y: p[0] * torch.exp(-p[1] * t) - y)
    return solver.solve(*arguments).value.detach()


def public_object(name):
    return reduce(getattr, name.split("."), ts)


def parameters(function):
    """Each argument's name, kind and default, as text."""
    return [
        [p.name, p.kind.name, repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures(root):
    names = re.findall(r"::: torchsep\.(\S+)", (root / "docs/api.md").read_text("utf-8"))
    names += [f"metrics.{name}" for name in ts.metrics.__all__]
    methods = ("solve", "unroll", "from_solver", "draw", "transform", "inverse_transform")
    names += [f"{n}.{m}" for n in names for m in methods if hasattr(public_object(n), m)]
    skipped = ("metrics", "Status", "ConvergenceWarning")
    return {name: parameters(public_object(name)) for name in names if name not in skipped}


def record_training(folder):
    """A checkpoint after one epoch, and the weights to which a second epoch leads."""
    (folder / "training.yaml").write_text(CONFIG)
    with tempfile.TemporaryDirectory() as scratch:
        fit = [sys.executable, "-m", "torchsep", "fit", "--config", "training.yaml"]
        shutil.copy(folder / "training.yaml", scratch)
        subprocess.run(fit, cwd=scratch, check=True)
        resume = ["--ckpt_path", "last", "--trainer.max_epochs", "2"]
        subprocess.run([*fit, *resume], cwd=scratch, check=True)
        shutil.copy(f"{scratch}/runs/version_0/last.ckpt", folder / "training.ckpt")
        shutil.copy(f"{scratch}/runs/version_1/weights.safetensors", folder / "resumed.safetensors")


def record(folder):
    root = Path(ts.__file__).parents[1]
    (folder / "solvers").mkdir(parents=True)
    torch.manual_seed(0)
    tensors = {
        f"input/{problem}/{position}": argument
        for problem, arguments in draw_problems().items()
        for position, argument in enumerate(arguments)
    }

    def keep(label, solver, problems):
        for problem in problems:
            tensors[f"output/{label}/{problem}"] = answer(solver, problem, tensors)

    for name, (kind, options, problems) in SOLVERS.items():
        ways = {"classical": getattr(ts, kind)(**options)}
        if kind != "ExhaustiveMAP":
            # Some solvers change their kind of step after 6 or 16 of them.
            layers = {"ista": 20, "relative-newton": 10}.get(name, 4)
            ways["unrolled"] = ways["classical"].unroll(layers, checkpoint=name == "iht")
            for parameter in ways["unrolled"].parameters():
                parameter.data += 0.1 * torch.randn_like(parameter)
        for way, solver in ways.items():
            ts.save(solver, folder / "solvers" / f"{name}-{way}.safetensors")
            keep(f"solvers/{name}-{way}", solver, problems)
    for name, problems in SHIPPED.items():
        keep(f"pretrained/{name}", ts.pretrained(name), problems)
    record_training(folder)
    keep("training/checkpoint", ts.training.load_checkpoint(folder / "training.ckpt"), ["small"])
    keep("separate/default", None, ["panned"])
    np.savez_compressed(folder / "answers.npz", **{k: v.numpy() for k, v in tensors.items()})

    (folder / "manual").mkdir()
    for page in (root / "README.md", *root.glob("docs/*.md")):
        if snippets := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            (folder / "manual" / f"{page.stem}.txt").write_text("\n".join(snippets), "utf-8")
    digests = {
        name: hashlib.sha256((root / f"checkpoints/{name}.safetensors").read_bytes()).hexdigest()
        for name in SHIPPED
    }
    lines = [f" {json.dumps(k)}: {json.dumps(v)}" for k, v in signatures(root).items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "pretrained.json").write_text(json.dumps(digests, indent=1) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
