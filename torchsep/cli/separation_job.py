"""`torchsep separate`: from the input files to a separation."""

import json
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsep.blind.archetypes import ArchetypalAnalysis
from torchsep.blind.iva import IVA
from torchsep.cli import progress, say
from torchsep.cli.separation_output import write
from torchsep.core.solver import Solver
from torchsep.io import matrices, registry
from torchsep.io.common import Choices
from torchsep.io.formats.sound import Sound
from torchsep.io.inputs import Mixtures, read_mixtures
from torchsep.io.shipped import load_named, pretrained
from torchsep.signals import spectra
from torchsep.signals.choosing import Plan, Request
from torchsep.signals.recording import Recording
from torchsep.signals.separation import estimated, plan_for
from torchsep.sparse.nnls import NNLS

# Stands for the number of archetypes until the data have been read.
_UNCOUNTED = 1


@torch.no_grad()
def separate_files(options: Namespace, class_name: str | None) -> list[str]:
    """Returns the names of the files written."""
    device = _device(options.device)
    if options.weights:
        solver: Solver | None = load_named(options.weights).to(device)
    else:
        solver = _build(class_name, options.option)
    notes: list[str] = []
    with ExitStack() as stack:
        with progress.waiting("reading"):
            mixtures, matrix = _read(options, notes, stack)
        solver = _for_spectra(options, mixtures, solver, notes)
        request = _request(options, mixtures, matrix, solver, device)
        recording = Recording(mixtures.x, device)
        plan = plan_for(recording, request)
        notes += _plan_notes(plan, request)
        with progress.waiting("estimating the mixture"):
            separation = estimated(recording, plan, request)
        channels, count = recording.shape[0], separation.mixture.sources
        counted = options.sources or isinstance(solver, ArchetypalAnalysis)
        if count < channels and matrix is None and not counted:
            notes.append(
                f"the {channels} channels have rank {count}, so that is the number of sources"
            )
        for note in notes:
            say(f"note: {note}")
        written = write(options, mixtures, separation, matrix.sources if matrix else [], notes)
    separation.warn(stacklevel=1)
    return written


def _read(
    options: Namespace, notes: list[str], stack: ExitStack
) -> tuple[Mixtures, matrices.Matrix | None]:
    def split(names: str | None) -> list[str] | None:
        return [name.strip() for name in names.split(",")] if names else None

    shared = Choices(decimal=options.decimal, encoding=options.encoding)
    of_data = shared._replace(
        variable=options.variable,
        columns=split(options.columns),
        channel_axis=options.channel_axis,
        as_table=options.as_table,
    )
    if not options.mixing:
        return read_mixtures(options.inputs, of_data, notes, stack), None

    def read_matrix(channels: int | None, notes: list[str]) -> matrices.Matrix:
        choices = shared._replace(
            variable=options.mixing_variable,
            columns=split(options.mixing_columns),
            channels=channels,
        )
        return matrices.read_matrix(options.mixing, choices, notes, options.sources)

    # The matrix shows which axis holds the channels, and their number settles the matrix's header.
    rows = len(read_matrix(None, []).values)
    mixtures = read_mixtures(options.inputs, of_data._replace(channels=rows), notes, stack)
    matrix = read_matrix(mixtures.x.shape[0], notes)
    return mixtures, matrices.fitted(matrix, mixtures, options.mixing, notes)


def _for_spectra(
    options: Namespace, mixtures: Mixtures, solver: Solver | None, notes: list[str]
) -> Solver | None:
    """The default solver of the spectral formats, and the number of archetypes."""
    x, open_choice = mixtures.x, not (options.method or options.weights)
    if isinstance(x, Sound):
        if isinstance(solver, ArchetypalAnalysis):
            raise ValueError("archetypes are for non-negative spectra, not for sound")
        return solver
    spectral = mixtures.kind == "cube" or Path(options.inputs[0]).suffix.lower() == ".lsm"
    if open_choice and spectral and options.transform in (None, "none"):
        solver = NNLS() if options.mixing else ArchetypalAnalysis(_UNCOUNTED)
    elif open_choice and spectra.look_like_spectra(x):
        method = "nnls" if options.mixing else "archetypes"
        notes.append(f"the data look like spectra, for which --method {method} is usually better")
    stated = options.sources or options.weights or any("n_components=" in o for o in options.option)
    if isinstance(solver, ArchetypalAnalysis) and not (stated or options.mixing or x.is_complex()):
        solver.n_components = spectra.count_materials(x)
        notes.append(f"guessed that there are {solver.n_components} materials; see --sources")
    return solver


def _request(
    options: Namespace,
    mixtures: Mixtures,
    matrix: matrices.Matrix | None,
    solver: Solver | None,
    device: torch.device,
) -> Request:
    x, mixing = mixtures.x, None
    if matrix is not None:
        mixing = torch.from_numpy(matrix.values)
        dtype = torch.float32 if isinstance(x, Sound) else x.dtype.to_real()
        mixing = mixing.to(device, dtype.to_complex() if mixing.is_complex() else dtype)
    sound = isinstance(x, Sound)
    # Neighbouring pixels of a spectral cube need not be alike, and some may be missing.
    transformed = sound or (len(x.shape) > 2 and mixtures.kind != "cube")
    name = options.transform or ("auto" if transformed else "none")
    if any(isinstance(t, Tensor) and t.is_complex() for t in (x, mixing)) and name != "none":
        raise ValueError("complex numbers can only be separated in arrays, with --transform none")
    if (options.room or isinstance(solver, IVA)) and not sound:
        raise ValueError("only a sound file can be separated as a room")
    first = mixtures.first
    if options.keep_time and not (first and (first.along or first.rate)):
        raise ValueError(f"--keep-time finds no time or index column in {options.inputs[0]}")
    return Request(
        mixing,
        None if name == "none" else name,
        solver,
        options.sources,
        options.frame or None,
        x.rate if isinstance(x, Sound) else None,
        options.room if sound else False,
        linear=options.method == "lstsq",
        networks=(lambda name: pretrained(name).to(device)) if sound else None,
    )


def _plan_notes(plan: Plan, request: Request) -> list[str]:
    if request.rate is None:
        return []
    kind = "is from a room: its channels differ by delays" if plan.room else "is instantaneous"
    if request.room is not None or request.mixing is not None or plan.ignores_delays:
        kind = "was taken to be " + ("from a room" if plan.room else "instantaneous")
    return [f"the mixture {kind}" + f"; separating it with {plan.network}" * bool(plan.network)]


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
    if class_name == "ArchetypalAnalysis":
        options.setdefault("n_components", _UNCOUNTED)
    return registry.build_solver(class_name, options) if class_name else None
