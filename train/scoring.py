"""Scoring a solver on a config's data, as its card and the tests do."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import torch

from benchmarks.harness import data_dir
from benchmarks.spectra_problems import USGS_HALF, usgs
from torchsep import training
from torchsep.io import registry
from torchsep.io.configs import read_config


def data_folder():
    if (folder := data_dir()) is None:
        raise SystemExit("This network needs the public data that docs/benchmarks.md lists.")
    return folder


def local_arguments(name):
    """The config's data arguments that name a folder or a file of the public data."""
    arguments = read_config(name)["data"]["init_args"]
    if "dictionary" in arguments:
        return {"dictionary": str(Path(_training_library().name, "library.npy"))}
    return {"folder": str(data_folder() / arguments["folder"])} if "folder" in arguments else {}


@cache
def _training_library():
    """A folder with the first half of the USGS library; the second half is for testing."""
    folder = tempfile.TemporaryDirectory()
    np.save(Path(folder.name, "library.npy"), usgs(data_folder())[:, :USGS_HALF].numpy())
    return folder


def batches(name, split, count=None, **changes):
    """The config's fixed batches. Training draws from neither "val" nor "test"."""
    section = read_config(name)["data"]
    arguments = section["init_args"] | local_arguments(name) | changes
    data = getattr(training, section["class_path"])(**arguments)
    return [data.draw(split, number) for number in range(count or data.evaluation_batches)]


def classical(name, **options):
    """The config's solver with its default prior."""
    model = read_config(name)["model"]
    own = {key: value for key, value in model.get("options", {}).items() if key != "prior"}
    return registry.build_solver(model["solver"], own | options)


def untrained(name):
    return training.UnrolledModule(**read_config(name)["model"]).net


class Scorer:
    """The error in dB, averaged as the config's training loss is; lower is better."""

    def __init__(self, name):
        self.typical = read_config(name)["model"].get("average") == "decibels"

    def of_errors(self, errors):
        errors = torch.cat(errors, -1).double().nan_to_num(1.0).clamp(min=1e-16)
        return 10 * (errors.log10().mean(-1) if self.typical else errors.mean(-1).log10())

    @torch.no_grad()
    def __call__(self, solver, batches):
        return float(self.of_errors([b.errors(b.solve(solver).value) for b in batches]))

    @torch.no_grad()
    def by_step(self, solver, batches):
        return self.of_errors([b.errors(b.solve(solver, history=True).history) for b in batches])
