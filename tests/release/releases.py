"""Reading the folders that `record.py` wrote: v1 on commit e8667be, and v2 on ed5425a."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import safetensors
import torch

import torchsep as ts
from tests.release import problems
from tests.release.objectives import objective

RELEASES = sorted(Path(__file__).parent.glob("v[0-9]*"))


def files(pattern):
    return [path for release in RELEASES for path in sorted(release.glob(pattern))]


def label(value):
    """A test's id: a path from the release's folder on, or the value itself."""
    return value.relative_to(Path(__file__).parent).as_posix() if isinstance(value, Path) else value


def entries(name):
    """The release, key and value of each entry in the JSON files of this name."""
    return [
        (path.parent, *item)
        for path in files(name)
        for item in json.loads(path.read_text()).items()
    ]


def metadata(path):
    with safetensors.safe_open(path, "pt") as file:
        return file.metadata()


@cache
def tensors(release):
    with np.load(release / "answers.npz") as arrays:
        return {key: torch.from_numpy(array) for key, array in arrays.items()}


def recorded(prefix):
    """Each release with each of its `kind/name/problem` under this prefix."""
    return [
        (release, key.removeprefix(prefix))
        for release in RELEASES
        for key in sorted(tensors(release))
        if key.startswith(prefix)
    ]


def is_classical(case):
    return case.startswith("separate/") or "-classical/" in case


def arguments(release, problem):
    if problems.is_large(problem):
        return problems.draw_large_problem(problem)[0]
    stored = tensors(release)
    return [stored[key].clone() for key in sorted(stored) if key.startswith(f"input/{problem}/")]


def truth(release, problem):
    if problems.is_large(problem):
        return problems.draw_large_problem(problem)[1]
    return tensors(release.with_name("v2") if release.name == "v1" else release)[f"truth/{problem}"]


def present_answer(release, case):
    kind, name, problem = case.split("/")
    solver = {
        "solvers": lambda: ts.load(release / "solvers" / f"{name}.safetensors"),
        "pretrained": lambda: ts.pretrained(name),
        "training": lambda: ts.training.load_checkpoint(release / "training.ckpt"),
        "separate": lambda: None,
    }[kind]()
    return problems.answer(solver, problem, arguments(release, problem))


def objective_of(release, case):
    kind, name, problem = case.split("/")
    stored = {"class": None, "options": "{}"}
    if kind == "solvers":
        stored = metadata(release / "solvers" / f"{name}.safetensors")
    given = arguments(release, problem), truth(release, problem)
    return objective(stored["class"], json.loads(stored["options"]), problem, *given)
