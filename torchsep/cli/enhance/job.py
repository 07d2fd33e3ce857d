"""`torchsep enhance`: from the input files to the output folder."""

import json
import math
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.cli import progress, say
from torchsep.cli.devices import available_device
from torchsep.io import outputs
from torchsep.io.common import Choices, split_names
from torchsep.io.formats.sound import Sound
from torchsep.io.inputs import read_sound
from torchsep.signals.meetings.enhancement import Enhancement, estimated
from torchsep.signals.meetings.turns import Turns
from torchsep.signals.recording import Recording


@torch.no_grad()
def enhance_files(options: Namespace) -> list[str]:
    """Returns the names of the files written."""
    device = available_device(options.device)
    notes: list[str] = []
    with ExitStack() as stack:
        with progress.waiting("reading"):
            choices = Choices(columns=split_names(options.columns), masked=True)
            sound = read_sound(options.inputs, choices, notes, stack)
        with progress.waiting("listening"):
            enhancement = estimated(Recording(sound, device), sound.rate, options.sources)
        if (
            (count := enhancement.talkers)
            and not options.sources
            and len(enhancement.look.kept) > 1
        ):
            notes.append(f"counted {count} talker{'s' * (count > 1)}; see --sources")
        for note in notes:
            say(f"note: {note}")
        written = _write(options, sound, enhancement, notes)
    for warning in enhancement.warnings():
        say(f"warning: {warning}")
    return written


def _write(
    options: Namespace, sound: Sound, enhancement: Enhancement, notes: list[str]
) -> list[str]:
    length, turns, columns = sound.shape[1], Turns(sound.rate), []
    if options.plot:
        from torchsep.cli import figures

    def blocks() -> Iterator[Tensor]:
        done = 0
        with progress.counting("enhancing", length, "sample") as bar:
            for block in enhancement.blocks():
                if not block.isfinite().all():
                    raise ValueError("the filters diverged on this input; please report it")
                turns.add(block)
                if options.plot:
                    heard = enhancement.look.recording.read(done, done + block.shape[1])[:1]
                    shown = torch.cat([heard, block]).cpu().numpy()
                    columns.append(figures.spectrogram(shown, length))
                done += block.shape[1]
                bar.update(block.shape[1])
                yield block

    with outputs.Folder(options.out) as folder:
        report_path = folder.file("report.json")
        gain = outputs.write_sound(folder, sound, blocks(), enhancement.talkers)
        if columns:
            names = ["recording", *(f"talker {n + 1}" for n in range(enhancement.talkers))]
            path, powers = folder.file("sources.png"), np.concatenate(columns, 1)
            figures.draw_spectrograms(path, powers, length / sound.rate, sound.rate, names)
        files = [*folder.names[1:], folder.names[0]]
        report = _found(enhancement, sound) | {"counted": options.sources is None, "gain": gain}
        if filled := outputs.of_sound(sound, notes):
            say(f"note: {notes[-1]}")
        report, spans = report | filled, turns.spans()
        report["talking_seconds"] = [round(sum(b - a for a, b in own), 1) for own in spans]
        report |= {"inputs": options.inputs, "notes": notes, "warnings": enhancement.warnings()}
        report |= {"files": files, "turns": spans}
        report_path.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    return files


def _found(enhancement: Enhancement, sound: Sound) -> dict[str, Any]:
    def decibels(share: float) -> float | None:
        return round(10 * math.log10(share), 1) if share > 0 else None

    (channels, length), stages = sound.shape, enhancement.stages
    return {
        "sources": enhancement.talkers,
        "channels": channels,
        "left_out": [index + 1 for index in range(channels) if index not in enhancement.look.kept],
        "sample_rate": sound.rate,
        "seconds": round(length / sound.rate, 2),
        "method": stages and stages.parting.method,
        "dereverberated": stages is not None and stages.drying.filters is not None,
        "echo_db": stages and decibels(stages.drying.echo),
        "noise_db": decibels(enhancement.noise),
    }
