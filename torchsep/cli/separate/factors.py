"""`torchsep separate` by a factorisation, which takes the whole input as one matrix."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.blind.factors.dictionary import DictionaryLearning
from torchsep.blind.factors.nmf import NMF
from torchsep.blind.factors.robust_pca import RobustPCA
from torchsep.cli import progress, say
from torchsep.core import checks, safe
from torchsep.core.solution import Status, count_statuses
from torchsep.core.solver import warn_unconverged
from torchsep.io import outputs, registry
from torchsep.io.formats.sound import Sound
from torchsep.io.inputs import Mixtures
from torchsep.signals.choosing import usual_frame
from torchsep.signals.transforms import STFT

Factorisation = NMF | DictionaryLearning | RobustPCA
_PARTS = ["low_rank", "outliers"]


def factorise(
    options: Namespace, solver: Factorisation, mixtures: Mixtures, notes: list[str]
) -> list[str]:
    """Returns the names of the files written."""
    x = mixtures.x
    _check(options, solver, sound=isinstance(x, Sound))
    if isinstance(x, Sound):
        frame = checks.integer("--frame", options.frame or usual_frame(x.rate), least=4)
        spectra = STFT(frame).analyse(x[:, :].to(options.device))
        powers = safe.squared(spectra).mean(0)
        matrix = powers if getattr(solver, "loss", "") == "itakura-saito" else powers.sqrt()
    else:
        matrix = x.flatten(1)[:, _measured(mixtures)].to(options.device)
    seen = matrix.isfinite()
    if gaps := int((~seen).sum()):
        notes.append(f"left out {gaps:,} entries that are NaN or Inf")
    with progress.waiting("factorising"):
        solution: Any = solver.solve(matrix, seen if gaps else None)
    status = Status(int(solution.status))
    if status == Status.DIVERGED:
        raise ValueError("the solver diverged on this input; try another --method")
    notes += solution.cautions

    robust = isinstance(solver, RobustPCA)
    names = _PARTS if robust else outputs.source_names(len(solution.value))
    with outputs.Folder(options.out) as folder, progress.waiting("writing"):
        report_path = folder.file("report.json")
        if isinstance(x, Sound):
            details = _write_sound(folder, x, STFT(frame), spectra[0], solution, options.plot)
        elif robust:
            details = _write_parts(folder, options, mixtures, matrix, solution, notes)
        else:
            details = _write_factors(folder, options, solver, mixtures, solution, notes)
        for note in notes:
            say(f"note: {note}")
        report = {
            "method": type(solver).__name__,
            "options": registry.describe(solver, strict=False)[1],
            "transform": "stft" if isinstance(x, Sound) else "none",
            "channels": x.shape[0],
            "sources": len(names),
            "iterations": int(solution.iterations),
            "status": status.name.lower(),
            "status_counts": {status.name.lower(): 1},
            **({"rank": int(solution.rank)} if robust else {"cost": float(solution.cost)}),
            **details,
            "source_names": names,
            **outputs.of_channels(mixtures),
            "inputs": options.inputs,
            "notes": notes,
            "files": (files := [*folder.names[1:], folder.names[0]]),
        }
        report_path.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    warn_unconverged(solver, count_statuses(solution.status), stacklevel=1)
    return files


def _check(options: Namespace, solver: Factorisation, sound: bool) -> None:
    name = type(solver).__name__
    if options.mixing or options.room:
        raise ValueError(f"{name} is blind, and takes neither --mixing nor --room")
    if options.transform not in (None, "stft" if sound else "none"):
        raise ValueError(f"{name} takes sound as a spectrogram, and other data as they are")
    if sound and isinstance(solver, DictionaryLearning):
        raise ValueError("a dictionary is not learned from sound; try --method nmf")
    if options.frame and not sound:
        raise ValueError("--frame is the window of a spectrogram, and so only for sound")


def _measured(mixtures: Mixtures) -> Tensor:
    """The samples that have a value in some channel, and are not marked as spoilt."""
    assert isinstance(mixtures.x, Tensor)
    assert mixtures.first is not None
    measured, rejected = ~mixtures.x.flatten(1).isnan().all(0), mixtures.first.rejected
    return measured if rejected is None else measured & ~torch.from_numpy(rejected)


def _in_place(mixtures: Mixtures, rows: Tensor) -> np.ndarray:
    """In the shape of the input's channels, with NaN at the samples that were left out."""
    measured = _measured(mixtures)
    placed = torch.full((len(rows), len(measured)), torch.nan, dtype=rows.dtype)
    placed[:, measured] = rows.cpu()
    return placed.reshape(len(rows), *mixtures.shape).numpy()


def _write_sound(
    folder: outputs.Folder, sound: Sound, stft: STFT, first: Tensor, solution: Any, plot: bool
) -> dict[str, Any]:
    """Each source gets its share of each entry of the first channel's spectrogram."""
    if hasattr(solution, "sparse"):
        parts = [solution.value.relu(), solution.sparse.relu()]
        shares = (safe.divide(part, parts[0] + parts[1], 0.5) for part in parts)
    else:
        whole, pairs = (
            solution.mixing @ solution.value,
            zip(solution.mixing.T, solution.value, strict=True),
        )
        shares = (safe.divide(torch.outer(*pair), whole, 1 / len(solution.value)) for pair in pairs)
    sources = torch.cat([stft.synthesise((s * first)[None], sound.shape[1:]) for s in shares])
    gain = outputs.write_sound(folder, sound, [sources], len(sources))
    if plot:
        from torchsep.cli import figures

        powers = figures.spectrogram(sources.cpu().numpy(), sound.shape[1])
        seconds = sound.shape[1] / sound.rate
        figures.draw_spectrograms(folder.file("sources.png"), powers, seconds, sound.rate)
    return {"sample_rate": sound.rate, "gain": gain}


def _write_factors(
    folder: outputs.Folder,
    options: Namespace,
    solver: Factorisation,
    mixtures: Mixtures,
    solution: Any,
    notes: list[str],
) -> dict[str, Any]:
    sources = _in_place(mixtures, solution.value)
    names, mixing = outputs.source_names(len(sources)), solution.mixing.cpu().numpy()
    details = outputs.write_whole(folder, mixtures, sources, names, _wishes(options), notes)
    outputs.write_mixing(folder, solution.mixing, mixtures)
    if options.plot:
        from torchsep.cli import factor_figures, figures

        path = folder.file("sources.png")
        if isinstance(solver, NMF):
            figures.draw_abundances(path, sources, mixing, mixtures.wavelengths, names)
        else:
            factor_figures.draw_atoms(path, mixing)
    return details


def _write_parts(
    folder: outputs.Folder,
    options: Namespace,
    mixtures: Mixtures,
    matrix: Tensor,
    solution: Any,
    notes: list[str],
) -> dict[str, Any]:
    """Both parts have the input's channels, so each gets a folder."""
    matrices = matrix, solution.value, solution.sparse
    x, *parts = (_in_place(mixtures, each) for each in matrices)
    names = mixtures.names or outputs.source_names(len(x))
    details = {}
    for name, part in zip(_PARTS, parts, strict=True):
        details[name] = outputs.write_whole(
            _Inside(folder, name), mixtures, part, names, _wishes(options), notes
        )
    if options.plot:
        from torchsep.cli import factor_figures

        factor_figures.draw_split(folder.file("sources.png"), x, *parts)
    return {name: own for name, own in details.items() if own}


def _wishes(options: Namespace) -> outputs.Wishes:
    return outputs.Wishes(True, options.keep_time)


class _Inside(outputs.Folder):
    """A folder whose files appear together with its parent's."""

    def __init__(self, parent: outputs.Folder, name: str) -> None:
        super().__init__(parent.path / name)
        self._parent = parent

    def file(self, name: str) -> Path:
        return self._parent.file(f"{self.path.name}/{name}")
