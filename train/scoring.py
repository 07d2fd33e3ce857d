"""Scoring a solver on a config's data, as its card and the tests do."""

import torch

import torchsep as ts
from torchsep import training
from torchsep.io.configs import read_config


def batches(name, split, count=None, **changes):
    """The config's fixed batches. Training draws from neither "val" nor "test"."""
    section = read_config(name)["data"]
    data = getattr(training, section["class_path"])(**{**section["init_args"], **changes})
    return [data.draw(split, number) for number in range(count or data.evaluation_batches)]


def classical(name, **options):
    model = read_config(name)["model"]
    return getattr(ts, model["solver"])(**model.get("options", {}), **options)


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
