"""`torchsep separate`: from the input files to the output folder."""

import json
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchsep.cli import say
from torchsep.core.solver import Solver, warn_unconverged
from torchsep.io import outputs, registry
from torchsep.io.audio import Sound
from torchsep.io.common import Choices
from torchsep.io.inputs import Mixtures, read_matrix, read_mixtures
from torchsep.io.shipped import load_named
from torchsep.signals.applying import apply
from torchsep.signals.choosing import Plan, Request, choose
from torchsep.signals.estimating import Mixture, estimate
from torchsep.signals.recording import Recording, Tally


class _Separation(NamedTuple):
    recording: Recording
    plan: Plan
    mixture: Mixture
    tally: Tally


@torch.no_grad()
def separate_files(options: Namespace, class_name: str | None) -> list[str]:
    """Returns the names of the files written."""
    device = _device(options.device)
    solver = (
        load_named(options.weights).to(device)
        if options.weights
        else _build(class_name, options.option)
    )
    columns = options.columns and [name.strip() for name in options.columns.split(",")]
    choices = Choices(options.variable, columns, options.decimal, options.encoding)
    notes: list[str] = []
    with ExitStack() as stack:
        mixtures, mixing = read_mixtures(options.inputs, choices, notes, stack), None
        x = mixtures.x
        if options.mixing:
            choices = choices._replace(variable=options.mixing_variable, columns=None)
            mixing = read_matrix(options.mixing, choices, notes, x.shape[0])
            dtype = torch.float32 if isinstance(x, Sound) else x.dtype.to_real()
            mixing = mixing.to(device, dtype.to_complex() if mixing.is_complex() else dtype)
        for note in notes:
            say(f"note: {note}")

        name = options.transform or (
            "none" if mixtures.kind != "sound" and len(x.shape) == 2 else "auto"
        )
        if any(isinstance(t, Tensor) and t.is_complex() for t in (x, mixing)) and name != "none":
            raise ValueError(
                "complex numbers can only be separated in arrays, with --transform none"
            )
        request = Request(
            mixing,
            None if name == "none" else name,
            solver,
            options.sources,
            options.frame or None,
            x.rate if isinstance(x, Sound) else None,
            linear=options.method == "lstsq",
        )
        recording, plan, tally = Recording(x, device), choose(x.shape, request), Tally()
        separation = _Separation(recording, plan, estimate(recording, plan, mixing, tally), tally)
        if (rank := separation.mixture.mixing.shape[1]) < x.shape[0] and not (
            mixing is not None or options.sources
        ):
            notes.append(
                f"the {x.shape[0]} channels have rank {rank}, so that is the number of sources"
            )
            say(f"note: {notes[-1]}")
        written = _write(options, mixtures, separation, notes)
    if plan.solver is not None:
        warn_unconverged(plan.solver, tally.statuses, stacklevel=1)
    return written


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(
            f"--device {name}: torch finds no such GPU or device here; use cpu"
        ) from None
    return device


def _build(class_name: str | None, settings: list[str]) -> Solver | None:
    def value(text: str) -> Any:
        try:
            return json.loads({"none": "null"}.get(text.lower(), text.lower()))
        except ValueError:
            return text

    pairs = [setting.partition("=") for setting in settings]
    options = {name: value(text) for name, _, text in pairs}
    return registry.build_solver(class_name, options) if class_name else None


def _write(
    options: Namespace, mixtures: Mixtures, separation: _Separation, notes: list[str]
) -> list[str]:
    x, outlines = mixtures.x, []
    if options.plot:
        from torchsep.cli import figures

    def blocks() -> Iterator[Tensor]:
        with tqdm(total=x.shape[1], unit="sample", unit_scale=True, delay=1, leave=False) as bar:
            for block in apply(*separation):
                if not block.isfinite().all():
                    raise ValueError("the solver diverged on this input; try another --method")
                if options.plot:
                    outlines.append(figures.outline(block.cpu().numpy(), x.shape[1]))
                bar.update(block.shape[1])
                yield block

    with outputs.Folder(options.out) as folder:
        report_path, mixing = folder.file("report.json"), separation.mixture.mixing
        if isinstance(x, Sound):
            gain = outputs.write_sound(folder, x, blocks(), mixing.shape[1])
            details, mixing = {"sample_rate": x.rate, "gain": gain}, mixing / gain
        else:
            suffix = Path(options.inputs[0]).suffix.lower()
            details = outputs.write_whole(folder, mixtures, blocks(), suffix, not options.mixing)
        outputs.write_mixing(folder, mixing, mixtures.names)
        if options.plot:
            extent = (
                (x.shape[1] / x.rate, "seconds")
                if isinstance(x, Sound)
                else (x.shape[1], "samples")
            )
            figures.draw_sources(folder.file("sources.png"), np.concatenate(outlines, 1), *extent)
        names = [*folder.names[1:], folder.names[0]]
        report = (
            _report(separation)
            | details
            | {"inputs": options.inputs, "notes": notes, "files": names}
        )
        report_path.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    return names


def _report(separation: _Separation) -> dict[str, Any]:
    solver = separation.plan.solver
    statuses = {status.name.lower(): n for status, n in sorted(separation.tally.statuses.items())}
    return {
        "method": "lstsq" if solver is None else type(solver).__name__,
        "options": {} if solver is None else registry.describe(solver, strict=False)[1],
        "transform": separation.plan.transform.name,
        "channels": separation.mixture.mixing.shape[0],
        "sources": separation.mixture.mixing.shape[1],
        "iterations": separation.tally.iterations,
        "status": next(reversed(statuses), "converged"),
        "status_counts": statuses,
        "mean": None if separation.mixture.mean is None else separation.mixture.mean.tolist(),
    }
