"""`torchsep separate`: from a separation to the output folder."""

import json
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.cli import progress, say
from torchsep.io import outputs, registry
from torchsep.io.formats.sound import Sound
from torchsep.io.inputs import Mixtures
from torchsep.signals.choosing import SPECTRAL
from torchsep.signals.meetings.hearing import MASK_NETWORK
from torchsep.signals.recording_gaps import Gaps
from torchsep.signals.separation import Separation


def write(
    options: Namespace,
    mixtures: Mixtures,
    gaps: Gaps | None,
    separation: Separation,
    given: Tensor | None,
    names: list[str],
    notes: list[str],
) -> list[str]:
    """`names` are the sources', if the `given` matrix has any. Returns the names of the files."""
    x, mixture, outlines = mixtures.x, separation.mixture, []
    names = _distinct(names) or outputs.source_names(mixture.sources)
    in_room = isinstance(x, Sound) and separation.plan.room
    spectral = isinstance(separation.plan.solver, SPECTRAL) and not isinstance(x, Sound)
    if options.plot:
        from torchsep.cli import figures

    def blocks() -> Iterator[Tensor]:
        with progress.counting("separating", x.shape[1], "sample") as bar:
            for block in separation.blocks():
                if not block.isfinite().all():
                    raise ValueError("the solver diverged on this input; try another --method")
                if options.plot and gaps is None:
                    summarise = figures.spectrogram if in_room else figures.outline
                    outlines.append(summarise(block.cpu().numpy(), x.shape[1]))
                bar.update(block.shape[1])
                yield block

    with outputs.Folder(options.out) as folder:
        report_path, gain, said = folder.file("report.json"), 1.0, len(notes)
        if isinstance(x, Sound):
            gain = outputs.write_sound(folder, x, blocks(), mixture.sources)
            details = {"sample_rate": x.rate, "gain": gain, "room": in_room}
            details |= outputs.of_sound(x, notes)
        else:
            assert gaps is not None
            wishes = outputs.Wishes(not options.mixing, options.keep_time)
            with progress.waiting("separating and writing"):
                sources = gaps.sources(separation, blocks()).numpy()
                if options.plot and not spectral:
                    outlines.append(figures.outline(sources, x.shape[1]))
                sources = sources.reshape(len(sources), *mixtures.shape)
                details = outputs.write_whole(folder, mixtures, sources, names, wishes, notes)
            details["invalid_samples"] = int((gaps.missing | gaps.spoilt).sum())
        for note in notes[said:]:
            say(f"note: {note}")
        if mixture.mixing is not None:
            mixing = separation.look.as_recorded(mixture.mixing) if given is None else given
            outputs.write_mixing(folder, mixing / gain, mixtures)
        if options.plot and spectral:
            assert mixture.mixing is not None
            path, spectra = folder.file("sources.png"), mixture.mixing.cpu().numpy()
            figures.draw_abundances(path, sources, spectra, mixtures.wavelengths, names)
        elif options.plot:
            rate = details.get("sample_rate")
            _draw_signals(folder.file("sources.png"), outlines, x.shape[1], rate, in_room)
        files = [*folder.names[1:], folder.names[0]]
        report = _report(separation) | details
        report |= {"source_names": names} | outputs.of_channels(mixtures)
        report |= {"inputs": options.inputs, "notes": notes + separation.warnings(), "files": files}
        report_path.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    return files


def _draw_signals(
    path: Path, outlines: list[np.ndarray], length: int, rate: float | None, in_room: bool
) -> None:
    from torchsep.cli import figures

    extent = (length / rate, "seconds") if rate else (length, "samples")
    if in_room:
        figures.draw_spectrograms(path, np.concatenate(outlines, 1), extent[0], rate or 1)
    else:
        figures.draw_sources(path, np.concatenate(outlines, 1), *extent)


def _distinct(names: list[str]) -> list[str]:
    """With a number after each name that several sources share."""
    totals, seen, distinct = Counter(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        distinct.append(f"{name} {seen[name]}" if totals[name] > 1 else name)
    return distinct * all(names)


def _report(separation: Separation) -> dict[str, Any]:
    look, plan, mixture, tally = separation
    channels, mean = look.recording.signals.shape[0], mixture.mean
    if mean is not None and len(mean) < channels:
        mean = look.sample.mean(1).index_copy(0, torch.tensor(look.kept, device=mean.device), mean)
    statuses = {status.name.lower(): n for status, n in sorted(tally.statuses.items())}
    solver, method = (
        (None, "beamformer") if plan.network == MASK_NETWORK else (plan.solver, "lstsq")
    )
    return {
        "method": method if solver is None else type(solver).__name__,
        "options": {} if solver is None else registry.describe(solver, strict=False)[1],
        "transform": plan.transform.name,
        "channels": channels,
        "left_out": [index + 1 for index in range(channels) if index not in look.kept],
        "sources": mixture.sources,
        "iterations": tally.iterations,
        "status": next(reversed(statuses), "converged"),
        "status_counts": statuses,
        "mean": None if mean is None else mean.tolist(),
        "warnings": separation.warnings(),
    }
