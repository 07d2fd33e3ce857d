"""`torchsep separate`: from the input files to a separation."""

import json
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsep.blind.factors.archetypes import ArchetypalAnalysis
from torchsep.cli import progress, say
from torchsep.cli.devices import available_device
from torchsep.cli.separate.factors import Factorisation, factorise
from torchsep.cli.separate.output import write
from torchsep.core.solver import Solver
from torchsep.io import fitting, formats, matrices, registry
from torchsep.io.common import Choices, existing, split_names
from torchsep.io.formats.sound import Sound
from torchsep.io.inputs import Mixtures, read_mixtures
from torchsep.io.shipped import load_named, pretrained
from torchsep.signals import spectra
from torchsep.signals.choosing import FOR_ROOMS, Plan, Request
from torchsep.signals.preparing import are_channels, may_be_mended
from torchsep.signals.recording import Recording
from torchsep.signals.recording_gaps import Gaps, find_gaps
from torchsep.signals.separation import estimated


def check_options(options: Namespace, class_name: str | None) -> Solver | None:
    """Refuse a device or a solver that no file could be separated with, before any is read.

    It returns that solver, whose class and size a file may still change unless it has weights.
    """
    available_device(options.device)
    return _solver(options, class_name, count=lambda: 1)


@torch.no_grad()
def separate_files(options: Namespace, class_name: str | None) -> list[str]:
    """Returns the names of the files written."""
    solver = check_options(options, class_name)
    device = torch.device(options.device)
    notes: list[str] = []
    with ExitStack() as stack:
        with progress.waiting("reading"):
            mixtures, matrix = _read(options, notes, stack, isinstance(solver, Factorisation))
        _check_obeyed(options, mixtures)
        if isinstance(solver, Factorisation):
            return factorise(options, solver.to(device), mixtures, notes)
        gaps = _gaps(mixtures)
        if not options.weights:
            class_name = class_name or _for_spectra(options, mixtures, gaps, notes)
            solver = _solver(options, class_name, partial(_count_materials, gaps, notes))
        solver = None if solver is None else solver.to(device)
        if isinstance(mixtures.x, Sound) and isinstance(solver, ArchetypalAnalysis):
            raise ValueError("archetypes are for non-negative spectra, not for sound")
        request = _request(options, mixtures, matrix, solver, device)
        if isinstance(mixtures.x, Sound):
            mixtures.x.masked = are_channels(mixtures.x.shape, request) and may_be_mended(request)
        with progress.waiting("estimating the mixture"):
            recording = gaps.recording(device) if gaps else Recording(mixtures.x, device)
            separation = estimated(recording, request)
        if options.frame and separation.plan.transform.name != "stft":
            raise ValueError("--frame is the window of --transform stft, which is not in use here")
        notes += _plan_notes(separation.plan, request)
        channels, count = mixtures.x.shape[0], separation.mixture.sources
        counted = options.sources or isinstance(solver, ArchetypalAnalysis)
        if count < channels and matrix is None and not counted:
            notes.append(
                f"the {channels} channels have rank {count}, so that is the number of sources"
            )
        for note in notes:
            say(f"note: {note}")
        names = matrix.sources if matrix else []
        written = write(options, mixtures, gaps, separation, request.mixing, names, notes)
    separation.warn(stacklevel=1)
    return written


def _read(
    options: Namespace, notes: list[str], stack: ExitStack, factorising: bool
) -> tuple[Mixtures, matrices.Matrix | None]:
    shared = Choices(decimal=options.decimal, encoding=options.encoding, masked=True)
    of_data = shared._replace(
        variable=options.variable,
        columns=split_names(options.columns),
        channel_axis=options.channel_axis,
        as_table=options.as_table,
        factorising=factorising,
    )
    if not options.mixing:
        return read_mixtures(options.inputs, of_data, notes, stack), None

    def read_matrix(channels: int | None, notes: list[str]) -> matrices.Matrix:
        choices = shared._replace(
            variable=options.mixing_variable,
            columns=split_names(options.mixing_columns),
            channels=channels,
        )
        return matrices.read_matrix(options.mixing, choices, notes, options.sources)

    # The matrix shows which axis holds the channels, and their number settles the matrix's header.
    rows = len(read_matrix(None, []).values)
    mixtures = read_mixtures(options.inputs, of_data._replace(channels=rows), notes, stack)
    matrix = read_matrix(mixtures.x.shape[0], notes)
    matrix, mixtures = fitting.fitted(matrix, mixtures, options.mixing, notes)
    return mixtures, matrix


def _check_obeyed(options: Namespace, mixtures: Mixtures) -> None:
    """Refuse the options that these files give nothing to apply to."""
    first, readers = mixtures.first, {mixtures.reader}
    if options.keep_time and not (first and (first.along or first.rate)):
        raise ValueError(f"--keep-time finds no time or index column in {options.inputs[0]}")
    if options.mixing:
        readers.add(formats.identify(existing(options.mixing), Choices())[0])
    if options.each or "table" in readers:  # with --each they may be meant for other files
        return
    if options.decimal:
        raise ValueError("--decimal is for tables, and none is read here")
    texts = "envi" in readers or getattr(first and first.origin, "suffix", "") in (".edf", ".bdf")
    if options.encoding and not texts:
        raise ValueError("--encoding is for tables, ENVI headers and EDF, and none is read here")


def _gaps(mixtures: Mixtures) -> Gaps | None:
    """None for sound, which is mended as it is read."""
    if isinstance(mixtures.x, Sound) or mixtures.first is None:
        return None
    rejected = mixtures.first.rejected
    spoilt = None if rejected is None else torch.from_numpy(rejected)
    return find_gaps(mixtures.x, spoilt)


def _for_spectra(
    options: Namespace, mixtures: Mixtures, gaps: Gaps | None, notes: list[str]
) -> str | None:
    """The class of the default solver, if the format is a spectral one."""
    if options.method or gaps is None:
        return None
    spectral = mixtures.kind == "cube" or Path(options.inputs[0]).suffix.lower() == ".lsm"
    if spectral and options.transform in (None, "none"):
        return "NNLS" if options.mixing else "ArchetypalAnalysis"
    if spectra.look_like_spectra(gaps.usable()):
        method = "nnls" if options.mixing else "archetypes"
        notes.append(f"the data look like spectra, for which --method {method} is usually better")
    return None


def _count_materials(gaps: Gaps | None, notes: list[str]) -> int:
    if gaps is None or gaps.x.is_complex():
        return 1  # these are refused further on, with the reason
    count = spectra.count_materials(gaps.usable())
    notes.append(f"guessed that there are {count} materials; see --sources")
    return count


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
    # Neighbouring pixels of a spectral cube need not be alike.
    transformed = sound or (len(x.shape) > 2 and mixtures.kind != "cube")
    name = options.transform or ("auto" if transformed else "none")
    if any(isinstance(t, Tensor) and t.is_complex() for t in (x, mixing)) and name != "none":
        raise ValueError("complex numbers can only be separated in arrays, with --transform none")
    if (options.room or isinstance(solver, FOR_ROOMS)) and not sound:
        raise ValueError("only a sound file can be separated as a room")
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


def _solver(options: Namespace, class_name: str | None, count: Callable[[], int]) -> Solver | None:
    """`count` gives the number of archetypes, if the options do not."""

    def value(text: str) -> Any:
        try:
            return json.loads({"none": "null"}.get(text.lower(), text.lower()))
        except ValueError:
            return text

    if options.weights:
        return load_named(options.weights)
    pairs = [setting.partition("=") for setting in options.option]
    settings = {name: value(text) for name, _, text in pairs}
    if (
        class_name in ("ArchetypalAnalysis", "NMF", "DictionaryLearning")
        and "n_components" not in settings
    ):
        settings["n_components"] = options.sources or count()
    if class_name == "RobustPCA":
        settings.setdefault("rank", options.sources)
    return registry.build_solver(class_name, settings) if class_name else None
